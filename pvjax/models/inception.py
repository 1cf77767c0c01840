"""Inception-v1 (Szegedy et al., "GoogLeNet"), with BatchNorm and without auxiliary classifiers."""

from functools import partial
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp

from pvjax import ops
from pvjax.layers.basic import ConvNorm, Dense, dropout, max_pool, tap
from pvjax.layers.stage import Stage


class Widths(NamedTuple):
    """The channels of each convolution in one block, as in a row of the paper's table 1."""

    conv1: int
    reduce3: int
    conv3: int
    reduce5: int
    conv5: int
    pool: int


V1 = (
    (Widths(64, 96, 128, 16, 32, 32), Widths(128, 128, 192, 32, 96, 64)),
    (
        Widths(192, 96, 208, 16, 48, 64),
        Widths(160, 112, 224, 24, 64, 64),
        Widths(128, 128, 256, 24, 64, 64),
        Widths(112, 144, 288, 32, 64, 64),
        Widths(256, 160, 320, 32, 128, 128),
    ),
    (Widths(256, 160, 320, 32, 128, 128), Widths(384, 192, 384, 48, 128, 128)),
)


class InceptionBlock(nn.Module):
    """[conv₁ x, conv₃(conv₁ x), conv₅(conv₁ x), conv₁(maxpool₃ x)]."""

    widths: Widths

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        """Return the four branches of a map `[N, H, W, C]`, joined along the channels."""

        def conv(name: str, kernel: int, y: jax.Array) -> jax.Array:
            return nn.relu(ConvNorm(getattr(self.widths, name), kernel, name=name)(y, train))

        branches = [
            conv("conv1", 1, x),
            conv("conv3", 3, conv("reduce3", 1, x)),
            conv("conv5", 5, conv("reduce5", 1, x)),
            conv("pool", 1, max_pool(x, 3, 1, "SAME")),
        ]
        return jnp.concatenate(branches, axis=-1)


class Inception(nn.Module):
    """A stem of three convolutions, then stages that each start with a max pool.

    Attributes:
        classes: The number of logits.
        stem: The channels of the first convolution.
        stages: For each stage, the widths of each of its blocks.
        dropout: The rate before the head.
    """

    classes: int = 6
    stem: int = 64
    stages: tuple[tuple[Widths, ...], ...] = V1
    dropout: float = 0.4

    @nn.compact
    def __call__(self, images: jax.Array, train: bool = False) -> jax.Array:
        """Return the logits `[N, classes]` of normalised images `[N, H, W, C]`."""
        pool = partial(max_pool, window=3, strides=2, padding="SAME")
        x = pool(nn.relu(ConvNorm(self.stem, 7, 2, name="stem1")(images, train)))
        x = nn.relu(ConvNorm(self.stem, name="stem2")(x, train))
        x = nn.relu(ConvNorm(3 * self.stem, 3, name="stem3")(x, train))
        for i, rows in enumerate(self.stages):
            blocks = [partial(InceptionBlock, widths) for widths in rows]
            x = tap(self, f"map{i + 1}", Stage(blocks, name=f"stage{i + 1}")(pool(x), train))
        x = dropout(self, ops.spatial_mean(x), self.dropout, train)
        return Dense(self.classes, name="head")(x)


_SMALL_STAGES = ((Widths(24, 32, 48, 8, 12, 12),), (Widths(64, 48, 96, 12, 16, 16),))

SIZES = {"inception_v1": Inception()}
SMALL_SIZES = {"inception_v1_small": Inception(stem=16, stages=_SMALL_STAGES, dropout=0.1)}
