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

BATCH = 8  # As pvjax takes them, which suits ONNX Runtime too.


def main(model: str, folder: str, part: int, parts: int) -> None:
    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = len(os.sched_getaffinity(0)) // parts
    session = onnxruntime.InferenceSession(model, options, ["CPUExecutionProvider"])
    facts = {k: json.loads(v) for k, v in session.get_modelmeta().custom_metadata_map.items()}
    shape, paths = Preprocessing(**facts["preprocessing"]), find_images([folder])[part::parts]
    rows = []
    for start in range(0, len(paths), BATCH):
        batch = paths[start : start + BATCH]
        [chances] = session.run(None, {"images": np.stack([fit(decode(p), shape) for p in batch])})
        labels = (facts["classes"][number] for number in chances.argmax(1))
        rows += [{"path": str(p), "label": label} for p, label in zip(batch, labels, strict=True)]
    print(json.dumps(rows))


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], *map(int, sys.argv[3:]))
