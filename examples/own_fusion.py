"""Compare a fusion module of your own with CTFNet's fixed ratios.

    python examples/own_fusion.py [KEY=VALUE ...]

The arguments are settings for every variant, such as `train.epochs=4`.
"""

import sys

import flax.linen as nn
import jax

import pvjax.runtime


class Gate(nn.Module):
    """Computes cnn + sigmoid(W·(cnn + vit) + bias)·vit, for two maps of shape `[N, H, W, C]`."""

    bias: float = 0.0

    @nn.compact
    def __call__(self, cnn: jax.Array, vit: jax.Array, train: bool) -> jax.Array:
        gate = nn.sigmoid(nn.Dense(cnn.shape[-1])(cnn + vit) + self.bias)
        return cnn + gate * vit


EXPERIMENT = {
    "name": "own_fusion",
    "extends": "recipes/ctfnet_ablation",
    "reference": "rising",
    "variants": {
        "rising": {"model.options.ratios": [1 / 8, 1 / 4, 1 / 2, 1]},
        "falling": {"model.options.ratios": [1, 1 / 2, 1 / 4, 1 / 8]},
        "no_vit": {"model.options.ratios": [0, 0, 0, 0]},
        "gate": {"model.options.fusion": Gate, "model.options.fusion_options.bias": -1.0},
    },
}

if __name__ == "__main__":
    pvjax.runtime.configure()  # Optional: it gives the command line's speed and compile cache.
    overrides = dict(argument.split("=") for argument in sys.argv[1:])
    print(pvjax.run(EXPERIMENT, overrides=overrides))
