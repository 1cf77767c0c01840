"""Sweep the width of a stock Flax model on ELPV, and then classify images with it.

python examples/own_model.py              # Train, and print the report.
python examples/own_model.py IMAGE ...    # Label images with the trained model.
"""

import sys

import flax.linen as nn
import jax

import pvjax.runtime


class Net(nn.Module):
    """Three strided convolutions and a linear head. pvjax sets `classes` from the data."""

    classes: int
    width: int = 16

    @nn.compact
    def __call__(self, x: jax.Array, train: bool = False) -> jax.Array:
        for width in (self.width, 2 * self.width, 4 * self.width):
            x = nn.Conv(width, (3, 3), strides=2)(x)
            x = nn.relu(nn.BatchNorm(use_running_average=not train)(x))
        return nn.Dense(self.classes)(x.mean((1, 2)))


# Loading a trained model needs the class too, so it is registered in both uses.
pvjax.register_model("mine", Net)

EXPERIMENT = {"model.name": "mine", "train.epochs": 6, "grid": {"model.options.width": [8, 16]}}

if __name__ == "__main__":
    pvjax.runtime.configure()  # Optional: it gives the command line's speed and compile cache.
    images = sys.argv[1:]
    if images:
        for prediction in pvjax.load("runs/widths/width=16_seed0").predict(images):
            print(prediction.path, prediction.label)
    else:
        print(pvjax.run(EXPERIMENT, data="elpv", workdir="runs/widths"))
