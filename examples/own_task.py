"""A regression task: ELPV's defect probability. Run it to train, or with images to rate them."""

import sys
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import optax

import pvjax


class DefectProbability(pvjax.SimpleTask):
    outputs = ("defect_probability",)
    losses = ("mae", "rmse")

    @staticmethod
    def samples(files: Any, config: Any) -> Iterator[pvjax.Sample]:
        with files.open("labels.csv") as table:
            for path, probability, _ in map(bytes.split, table):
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

if __name__ == "__main__" and sys.argv[1:]:
    for result in pvjax.load("runs/defects").predict(sys.argv[1:]):
        print(result.path, result.outputs)
elif __name__ == "__main__":
    experiment = {"task": "defect_probability", "model.name": "vgg11_small", "train.epochs": 4}
    print(pvjax.run(experiment | {"name": "defects"}, data="elpv", workdir="runs/defects"))
