"""`pvjax predict` as an ONNX Runtime script: the exported network, behind pvjax's own decoder.

    python benchmarks/onnx_predict.py MODEL.onnx FOLDER INDEX COUNT

This is process INDEX of COUNT, which share the cores and the images. It prints labels as JSON.
"""

import json
import os
import sys

import numpy as np
import onnxruntime

from pvjax.data.images import Preprocessing, decode, fit
from pvjax.data.sources.listing import find_images

# pvjax takes these many images at a time, which suits ONNX Runtime too.
IMAGES_PER_READ, IMAGES_PER_CALL = 64, 8


def main(model: str, folder: str, index: int, count: int) -> None:
    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = len(os.sched_getaffinity(0)) // count
    session = onnxruntime.InferenceSession(model, options, ["CPUExecutionProvider"])
    metadata = {k: json.loads(v) for k, v in session.get_modelmeta().custom_metadata_map.items()}
    shape, paths = Preprocessing(**metadata["preprocessing"]), find_images([folder])[index::count]
    rows = []
    for start in range(0, len(paths), IMAGES_PER_READ):
        batch = paths[start : start + IMAGES_PER_READ]
        images = np.stack([fit(decode(path), shape) for path in batch])
        pieces = np.split(images, range(IMAGES_PER_CALL, len(images), IMAGES_PER_CALL))
        outputs = [session.run(None, {"images": piece})[0] for piece in pieces]
        probabilities = np.concatenate(outputs)
        labels = (metadata["classes"][number] for number in probabilities.argmax(1))
        rows += [{"path": str(p), "label": label} for p, label in zip(batch, labels, strict=True)]
    print(json.dumps(rows))


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], *map(int, sys.argv[3:]))
