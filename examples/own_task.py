"""Train a regression task of your own, the defect probability of ELPV's cells, and use it.

python examples/own_task.py              # Train, and print the report.
python examples/own_task.py IMAGE ...    # Rate images with the trained model.
"""

import sys
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import optax

import pvjax.runtime


class DefectProbability(pvjax.SimpleTask):
    """Predicts one number between 0 and 1 for each image."""

    outputs = ("defect_probability",)
    losses = ("mae", "rmse")  # These metrics are better when lower.

    @staticmethod
    def samples(files: Any, config: Any) -> Iterator[pvjax.Sample]:
        with files.open("labels.csv") as table:
            for line in table:
                path, probability, _cell_type = line.split()
                yield pvjax.Sample(path.decode(), float(probability))

    @staticmethod
    def loss(outputs: jax.Array, targets: jax.Array) -> jax.Array:
        return optax.sigmoid_binary_cross_entropy(outputs[:, 0], targets)

    @staticmethod
    def decode(outputs: jax.Array) -> jax.Array:
        return jax.nn.sigmoid(outputs)

    @staticmethod
    def metrics(predictions: np.ndarray, targets: np.ndarray) -> dict[str, float]:
        errors = predictions[:, 0] - targets
        return {"mae": np.mean(abs(errors)), "rmse": np.sqrt(np.mean(errors**2))}


pvjax.register_task("defect_probability", DefectProbability)

EXPERIMENT = {
    "name": "defects",
    "task": "defect_probability",
    "model.name": "vgg11_small",
    "train.epochs": 4,
}

if __name__ == "__main__":
    pvjax.runtime.configure()  # Optional: it gives the command line's speed and compile cache.
    images = sys.argv[1:]
    if images:
        for result in pvjax.load("runs/defects").predict(images):
            print(result.path, result.outputs)
    else:
        print(pvjax.run(EXPERIMENT, data="elpv", workdir="runs/defects"))
