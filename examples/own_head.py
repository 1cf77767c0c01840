"""Train a head of your own on a frozen DINOv2, whose maps are computed only once.

    python examples/own_head.py [KEY=VALUE ...]

The arguments are settings, such as `data.source=photos/`.
"""

import sys

import flax.linen as nn
import jax

import pvjax.runtime


class AttentionPooling(nn.Module):
    """Classifies a weighted mean of the backbone's last map. The weights are learnt."""

    classes: int
    backbone: str = "dinov2_s14"

    @nn.compact
    def __call__(self, images: jax.Array, train: bool = False) -> jax.Array:
        maps = pvjax.Backbone(self.backbone, name="vit")(images, train)
        x = nn.LayerNorm(name="norm")(maps[-1])
        weights = nn.softmax(nn.Dense(1, name="score")(x), axis=(1, 2))
        return nn.Dense(self.classes, name="head")((weights * x).sum((1, 2)))


pvjax.register_model("pooling", AttentionPooling)
MODEL = {"name": "pooling", "pretrained": {"vit": "hf:facebook/dinov2-small"}, "freeze": "vit"}
EXPERIMENT = {"name": "own_head", "model": MODEL, "data.size": [112, 112], "train.views": 1}

if __name__ == "__main__":
    pvjax.runtime.configure()  # Optional: it gives the command line's speed and compile cache.
    overrides = dict(argument.split("=") for argument in sys.argv[1:])
    print(pvjax.run(EXPERIMENT, overrides=overrides))
