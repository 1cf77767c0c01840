"""U²-Net's residual U-block: a small U-Net in the place of one convolution."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from einops import rearrange

from pvjax import ops
from pvjax.layers.basic import BatchNorm, Conv, max_pool


class DilatedUnit(nn.Module):
    """relu(norm(conv₃ₓ₃(x))), with the taps `dilation` pixels apart.

    Such taps never leave one of the d² interleaved grids of a map. So the grids join the batch,
    and take the plain convolution with all its fast paths.
    """

    features: int
    dilation: int = 1

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        d, (_, height, width, _) = self.dilation, x.shape
        x = jnp.pad(x, ((0, 0), (0, -height % d), (0, -width % d), (0, 0)))
        x = rearrange(x, "n (h a) (w b) c -> (n a b) h w c", a=d, b=d)
        x = Conv(self.features, 3, name="conv")(x)
        x = rearrange(x, "(n a b) h w c -> n (h a) (w b) c", a=d, b=d)[:, :height, :width]
        return nn.relu(BatchNorm(name="norm")(x, train))


class ResidualU(nn.Module):
    """RSU-L: F(x) + U(F(x)), where U has `depth` levels of `middle` channels.

    A `flat` block (RSU-LF) doubles its dilation where the others pool: its map is already small.
    """

    depth: int
    middle: int
    features: int
    flat: bool = False

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        dilations = [2**level if self.flat else 1 for level in range(self.depth - 1)]
        x = entered = DilatedUnit(self.features, name="entry")(x, train)
        skips = []
        for level, dilation in enumerate(dilations):
            x = halved(x) if level and not self.flat else x
            skips.append(x := DilatedUnit(self.middle, dilation, name=f"down{level}")(x, train))
        x = DilatedUnit(self.middle, 2 * dilations[-1], name="bottom")(x, train)
        for level in reversed(range(len(skips))):
            width = self.middle if level else self.features
            unit = DilatedUnit(width, dilations[level], name=f"up{level}")
            x = unit(joined(x, skips[level]), train)
        return entered + x


def halved(x: jax.Array) -> jax.Array:
    return max_pool(x, 2, 2, "SAME")


def joined(coarse: jax.Array, fine: jax.Array) -> jax.Array:
    return jnp.concatenate([ops.resize(coarse, (fine.shape[1], fine.shape[2])), fine], axis=-1)
