"""A gated fusion in CTFNet, against the paper's ratios. Arguments are settings: train.epochs=4."""

import sys

import flax.linen as nn
import jax

import pvjax.runtime


class Gate(nn.Module):
    bias: float = 0.0

    @nn.compact
    def __call__(self, cnn: jax.Array, vit: jax.Array, train: bool) -> jax.Array:
        return cnn + nn.sigmoid(nn.Dense(cnn.shape[-1])(cnn + vit) + self.bias) * vit


experiment = {"name": "own_fusion", "extends": "recipes/ctfnet_ablation", "reference": "rising"}
experiment["variants"] = {
    "rising": {"model.options.ratios": [1 / 8, 1 / 4, 1 / 2, 1]},
    "falling": {"model.options.ratios": [1, 1 / 2, 1 / 4, 1 / 8]},
    "no_vit": {"model.options.ratios": [0, 0, 0, 0]},
    "gate": {"model.options.fusion": Gate, "model.options.fusion_options.bias": -1.0},
}

if __name__ == "__main__":
    pvjax.runtime.configure()  # Optional: compiles faster, and keeps compiled code on disk.
    print(pvjax.run(experiment, overrides=dict(word.split("=") for word in sys.argv[1:])))
