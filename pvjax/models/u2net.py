"""U²-Net (Qin et al., 2020): a U-Net whose every stage is a U-Net."""

from typing import Annotated, ClassVar, Literal

import flax.linen as nn
import jax
import jax.numpy as jnp
from einops import rearrange
from pydantic import Field

from pvjax import ops
from pvjax.layers.basic import Conv
from pvjax.layers.nested import ResidualU, halved, joined

Stage = tuple[Annotated[int, Field(ge=2)], int, int]
"""A block's depth, and its middle and output channels."""


class U2Net(nn.Module):
    """An encoder and a decoder of residual U-blocks, with a prediction from each level.

    Attributes:
        classes: The number of masks.
        encoder: Its stages, from fine to coarse.
        decoder: Its stages, from fine to coarse. It has one fewer.
        flat_from: The blocks of this level and coarser ones dilate, and do not pool.
        patch: Fold squares of this side into channels first, to save time. The paper does not.
    """

    task: ClassVar = "segment"

    classes: int = 1
    encoder: tuple[Stage, ...] = (
        *((7, 32, 64), (6, 32, 128), (5, 64, 256)),
        *((4, 128, 512), (4, 256, 512), (4, 256, 512)),
    )
    decoder: tuple[Stage, ...] = (
        *((7, 16, 64), (6, 32, 64), (5, 64, 128)),
        *((4, 128, 256), (4, 256, 512)),
    )
    flat_from: int = 4
    patch: Literal[1, 2, 4] = 1

    @nn.compact
    def __call__(self, images: jax.Array, train: bool = False) -> jax.Array:
        """Return logits `[N, H, W, maps, classes]`: the fused map, and then each level's."""
        if len(self.decoder) != len(self.encoder) - 1:
            raise ValueError("the decoder needs one stage fewer than the encoder")

        # Fold each patch's pixels into channels.
        _, height, width, _ = images.shape
        p = self.patch
        x = jnp.pad(images, ((0, 0), (0, -height % p), (0, -width % p), (0, 0)))
        padded = x.shape[1], x.shape[2]
        x = rearrange(x, "n (h a) (w b) c -> n h w (a b c)", a=p, b=p)

        maps = []
        for level, stage in enumerate(self.encoder):
            block = ResidualU(*stage, level >= self.flat_from, name=f"encoder{level}")
            x = block(halved(x) if level else x, train)
            maps.append(x)
        for level, stage in reversed(list(enumerate(self.decoder))):
            block = ResidualU(*stage, level >= self.flat_from, name=f"decoder{level}")
            maps[level] = x = block(joined(x, maps[level]), train)

        # Each level predicts a mask, and a 1×1 convolution fuses those.
        sides = [Conv(self.classes, 3, name=f"head{level}")(x) for level, x in enumerate(maps)]
        sides = [ops.resize(side, padded)[:, :height, :width] for side in sides]
        fused = Conv(self.classes, name="head")(jnp.concatenate(sides, axis=-1))
        return jnp.stack([fused, *sides], axis=3)


_LIGHT = tuple((depth, 16, 64) for depth in (7, 6, 5, 4, 4, 4))
_SMALL = ((4, 16, 32), (3, 16, 32), (3, 32, 32))

SIZES = {"u2net": U2Net(), "u2netp": U2Net(encoder=_LIGHT, decoder=_LIGHT[:-1])}
SMALL_SIZES = {
    "u2net_small": U2Net(encoder=_SMALL, decoder=((2, 16, 16), (2, 16, 32)), flat_from=2, patch=4)
}
