"""Sweep the dropout of a Flax NNX model. Arguments are settings, as `train.epochs=4`."""

import sys

import jax
from flax import nnx

import pvjax.runtime


class Net(nnx.Module):
    """Three strided convolutions and a linear head. pvjax supplies all arguments but `dropout`."""

    def __init__(
        self, classes: int, in_channels: int, rngs: nnx.Rngs, dropout: float = 0.1
    ) -> None:
        layers = []
        for inputs, outputs in [(in_channels, 16), (16, 32), (32, 64)]:
            conv = nnx.Conv(inputs, outputs, (3, 3), strides=2, rngs=rngs)
            layers += [conv, nnx.BatchNorm(outputs, momentum=0.9, rngs=rngs), nnx.relu]
        self.body = nnx.Sequential(*layers)
        self.dropout = nnx.Dropout(dropout, rngs=rngs)
        self.head = nnx.Linear(64, classes, rngs=rngs)

    def __call__(self, images: jax.Array) -> jax.Array:
        return self.head(self.dropout(self.body(images).mean((1, 2))))


EXPERIMENT = {"name": "nnx", "model.name": Net, "grid": {"model.options.dropout": [0.1, 0.5]}}

if __name__ == "__main__":
    pvjax.runtime.configure()  # Optional: it gives the command line's speed and compile cache.
    print(pvjax.run(EXPERIMENT, overrides=dict(word.split("=") for word in sys.argv[1:])))
