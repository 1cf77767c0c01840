"""U²-Net's residual U-block: a small U-Net in the place of one convolution."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from einops import rearrange

from pvjax import ops
from pvjax.layers.basic import BatchNorm, Conv, max_pool


class DilatedUnit(nn.Module):
    """relu(norm(conv₃ₓ₃(x))), with the kernel's taps `dilation` pixels apart.

    Such taps never leave one of the dilation² interleaved grids of a map. So the grids join the
    batch, and take the plain convolution with all its fast paths.
    """

    features: int
    dilation: int = 1

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        """Map `[N, H, W, C]` to `[N, H, W, features]`."""
        _, height, width, _ = x.shape
        d = self.dilation
        x = jnp.pad(x, ((0, 0), (0, -height % d), (0, -width % d), (0, 0)))
        x = rearrange(x, "n (h a) (w b) c -> (n a b) h w c", a=d, b=d)
        x = Conv(self.features, 3, name="conv")(x)
        x = rearrange(x, "(n a b) h w c -> n (h a) (w b) c", a=d, b=d)[:, :height, :width]
        return nn.relu(BatchNorm(name="norm")(x, train))


class ResidualU(nn.Module):
    """The paper's RSU-L block, F(x) + U(F(x)), where F is one convolution and U a U-Net.

    Attributes:
        depth: The levels of U, which is the paper's L.
        middle: The channels inside U.
        features: The output channels.
        flat: Double the dilation at each level instead of pooling (RSU-LF), for a small map.
    """

    depth: int
    middle: int
    features: int
    flat: bool = False

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        """Map `[N, H, W, C]` to `[N, H, W, features]`."""
        dilations = [2**level if self.flat else 1 for level in range(self.depth - 1)]
        x = entered = DilatedUnit(self.features, name="entry")(x, train)
        skips = []
        for level, dilation in enumerate(dilations):
            if level > 0 and not self.flat:
                x = halved(x)
            x = DilatedUnit(self.middle, dilation, name=f"down{level}")(x, train)
            skips.append(x)
        x = DilatedUnit(self.middle, 2 * dilations[-1], name="bottom")(x, train)
        for level in reversed(range(len(skips))):
            width = self.middle if level else self.features
            unit = DilatedUnit(width, dilations[level], name=f"up{level}")
            x = unit(joined(x, skips[level]), train)
        return entered + x


def halved(x: jax.Array) -> jax.Array:
    """Halve a map's resolution by max pooling."""
    return max_pool(x, 2, 2, "SAME")


def joined(coarse: jax.Array, fine: jax.Array) -> jax.Array:
    """Resize a coarse map to a fine one's size, and join the two along the channels."""
    return jnp.concatenate([ops.resize(coarse, (fine.shape[1], fine.shape[2])), fine], axis=-1)
