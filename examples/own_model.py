"""A stock Flax model in a sweep. Run it to train, or with images to label them afterwards."""

import sys

import flax.linen as nn
import jax

import pvjax


class Net(nn.Module):
    classes: int
    width: int = 16

    @nn.compact
    def __call__(self, x: jax.Array, train: bool = False) -> jax.Array:
        for width in (self.width, 2 * self.width, 4 * self.width):
            x = nn.relu(nn.BatchNorm(not train)(nn.Conv(width, (3, 3), 2)(x)))
        return nn.Dense(self.classes)(x.mean((1, 2)))


pvjax.register_model("mine", Net)

if __name__ == "__main__" and sys.argv[1:]:
    for prediction in pvjax.load("runs/widths/width=16_seed0").predict(sys.argv[1:]):
        print(prediction.path, prediction.label)
elif __name__ == "__main__":
    widths = {"model.name": "mine", "train.epochs": 6, "grid": {"model.options.width": [8, 16]}}
    print(pvjax.run(widths, data="elpv", workdir="runs/widths"))
