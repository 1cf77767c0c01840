"""`pvjax predict` as an ONNX Runtime script: the exported network, behind pvjax's own decoder.

    python benchmarks/onnx_predict.py MODEL.onnx FOLDER PART PARTS

One of PARTS processes, which share the cores and the images. It prints each image's label as JSON.
"""

import json
import os
import sys

import numpy as np
import onnxruntime

from pvjax.data.images import Preprocessing, decode, fit
from pvjax.data.sources.listing import find_images

READ, RUN = 64, 8  # Images at a time, as pvjax takes them, which suits ONNX Runtime too.


def main(model: str, folder: str, part: int, parts: int) -> None:
    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = len(os.sched_getaffinity(0)) // parts
    session = onnxruntime.InferenceSession(model, options, ["CPUExecutionProvider"])
    facts = {k: json.loads(v) for k, v in session.get_modelmeta().custom_metadata_map.items()}
    shape, paths = Preprocessing(**facts["preprocessing"]), find_images([folder])[part::parts]
    rows = []
    for start in range(0, len(paths), READ):
        batch = paths[start : start + READ]
        images = np.stack([fit(decode(path), shape) for path in batch])
        pieces = np.split(images, range(RUN, len(images), RUN))
        chances = np.concatenate([session.run(None, {"images": piece})[0] for piece in pieces])
        labels = (facts["classes"][number] for number in chances.argmax(1))
        rows += [{"path": str(p), "label": label} for p, label in zip(batch, labels, strict=True)]
    print(json.dumps(rows))


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], *map(int, sys.argv[3:]))
