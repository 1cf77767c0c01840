"""VGG (Simonyan and Zisserman)."""

from functools import partial

import flax.linen as nn
import jax
from einops import rearrange

from pvjax.layers.basic import Conv, ConvNorm, Dense, dropout, he_uniform, max_pool, tap
from pvjax.layers.stage import Stage


class VggBlock(nn.Module):
    """ReLU(conv₃ x), with BatchNorm before the ReLU if `batch_norm` is set."""

    features: int
    batch_norm: bool

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        """Map `[N, H, W, C]` to `[N, H, W, features]`."""
        if self.batch_norm:
            return nn.relu(ConvNorm(self.features, 3, name="conv")(x, train))
        return nn.relu(Conv(self.features, 3, kernel_init=he_uniform, name="conv")(x))


class VGG(nn.Module):
    """Stages of 3×3 convolutions and a max pool, then two hidden layers on the flattened map.

    Attributes:
        classes: The number of logits.
        blocks: The number of convolutions in each stage.
        width: The first stage's channels. They double with each stage, up to 8 times this.
        hidden: The width of the hidden layers.
        batch_norm: Add BatchNorm to each convolution.
        dropout: The rate after each hidden layer.
    """

    classes: int = 6
    blocks: tuple[int, ...] = (2, 2, 3, 3, 3)
    width: int = 64
    hidden: int = 4096
    batch_norm: bool = False
    dropout: float = 0.5

    @nn.compact
    def __call__(self, images: jax.Array, train: bool = False) -> jax.Array:
        """Return the logits `[N, classes]` of normalised images `[N, H, W, C]`."""
        x = images
        for i, count in enumerate(self.blocks):
            block = partial(VggBlock, self.width * min(2**i, 8), self.batch_norm)
            x = tap(self, f"map{i + 1}", Stage([block] * count, name=f"stage{i + 1}")(x, train))
            x = max_pool(x, 2, 2, "SAME")
        x = rearrange(x, "n h w c -> n (c h w)")
        for name in ("hidden1", "hidden2"):
            x = nn.relu(Dense(self.hidden, kernel_init=he_uniform, name=name)(x))
            x = dropout(self, x, self.dropout, train)
        return Dense(self.classes, name="head")(x)


SIZES = {
    "vgg11": VGG(blocks=(1, 1, 2, 2, 2)),
    "vgg13": VGG(blocks=(2, 2, 2, 2, 2)),
    "vgg16": VGG(),
    "vgg19": VGG(blocks=(2, 2, 4, 4, 4)),
}
SMALL_SIZES = {
    "vgg11_small": VGG(blocks=(1, 1, 1, 1, 1), width=12, hidden=128, batch_norm=True, dropout=0.1)
}
