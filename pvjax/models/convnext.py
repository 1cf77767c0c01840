"""ConvNeXt (Liu et al., "A ConvNet for the 2020s")."""

from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from pvjax import ops
from pvjax.layers.basic import Conv, Dense, LayerNorm, drop_path, tap
from pvjax.layers.encoder import Mlp
from pvjax.layers.stage import Stage


class ConvNeXtBlock(nn.Module):
    """y = x + γ·MLP(LN(depthwise₇ₓ₇ x)).

    Attributes:
        layer_scale: The initial value of γ.
        drop_path: The chance that training drops the branch for an image.
    """

    layer_scale: float
    drop_path: float

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        """Return a map of the same shape `[N, H, W, C]` as `x`."""
        channels = x.shape[-1]
        y = Conv(channels, 7, groups=channels, name="depthwise")(x)
        y = Mlp(name="mlp")(LayerNorm(name="norm")(y))
        gamma = self.param("gamma", nn.initializers.constant(self.layer_scale), (channels,))
        return x + drop_path(self, y * gamma.astype(y.dtype), self.drop_path, train)


class Downsample(nn.Module):
    """y = conv₂ₓ₂(LN x), with stride 2.

    Attributes:
        features: The output channels.
    """

    features: int

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        """Map `[N, H, W, C]` to `[N, H // 2, W // 2, features]`. A side of 1 stays 1."""
        x = _padded_to(LayerNorm(name="norm")(x), 2)
        return Conv(self.features, 2, 2, "VALID", name="conv")(x)


class ConvNeXt(nn.Module):
    """4×4 patches, then stages of blocks, and logits = W·LN(mean x).

    Attributes:
        classes: The number of logits.
        blocks: The number of blocks in each stage.
        width: The first stage's channels. They double from stage to stage.
        layer_scale: The initial gain of each block's branch.
        drop_path: Stochastic depth, which rises from 0 to this over the blocks.
    """

    classes: int = 6
    blocks: tuple[int, ...] = (3, 3, 9, 3)
    width: int = 96
    layer_scale: float = 1e-6
    drop_path: float = 0.1

    @nn.compact
    def __call__(self, images: jax.Array, train: bool = False) -> jax.Array:
        """Return the logits `[N, classes]` of normalised images `[N, H, W, C]`."""
        x = Conv(self.width, 4, 4, "VALID", name="stem")(_padded_to(images, 4))
        x = LayerNorm(name="stem_norm")(x)
        rates = iter(np.linspace(0, self.drop_path, sum(self.blocks)).tolist())
        for i, count in enumerate(self.blocks):
            if i:
                x = Downsample(self.width * 2**i, name=f"stage{i + 1}_downsample")(x)
            blocks = [partial(ConvNeXtBlock, self.layer_scale, next(rates)) for _ in range(count)]
            x = tap(self, f"map{i + 1}", Stage(blocks, name=f"stage{i + 1}")(x, train))
        return Dense(self.classes, name="head")(LayerNorm(name="head_norm")(ops.spatial_mean(x)))


def _padded_to(x: jax.Array, side: int) -> jax.Array:
    """Add zeros below and to the right of a map that is too small for one window of this side."""
    below, right = max(0, side - x.shape[1]), max(0, side - x.shape[2])
    return jnp.pad(x, [(0, 0), (0, below), (0, right), (0, 0)]) if below or right else x


SIZES = {
    "convnext_tiny": ConvNeXt(),
    "convnext_small": ConvNeXt(blocks=(3, 3, 27, 3), drop_path=0.4),
    "convnext_base": ConvNeXt(blocks=(3, 3, 27, 3), width=128, drop_path=0.5),
}
SMALL_SIZES = {
    "convnext_tiny_small": ConvNeXt(blocks=(1, 1, 2), width=24, layer_scale=1.0, drop_path=0.0)
}
