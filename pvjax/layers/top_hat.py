"""A fixed filter that brings out faint hot spots."""

import jax
import jax.numpy as jnp
from einops import reduce

from pvjax.layers.basic import max_pool
from pvjax.layers.darknet import upsample_concat

GAIN = 4.0


def with_top_hat(x: jax.Array, side: int) -> jax.Array:
    """Add channels that show how far each pixel stands above its surroundings.

    They are tanh(4·(y − opening y)), where y is the image at half the resolution, with the dark
    gaps between cells closed. A hot cell is a few grey levels above its module, which is a hundred
    above the ground. Unlike a high-pass filter, this shows the first and not the second.

    Args:
        x: Images `[N, H, W, C]`.
        side: Bright areas that fill a square of this side count as background.

    Returns:
        `[N, H, W, 2C]`: the filter's channels, and then `x`.
    """
    y = jnp.pad(x, ((0, 0), (0, x.shape[1] % 2), (0, x.shape[2] % 2), (0, 0)), "reflect")
    y = reduce(y, "n (h 2) (w 2) c -> n h w c", "mean")
    closed = _eroded(_dilated(y, 3), 3)
    window = (side // 2) | 1  # An odd number.
    opened = _dilated(_eroded(closed, window), window)
    return upsample_concat(jnp.tanh(GAIN * (closed - opened)), x)


def _eroded(x: jax.Array, window: int) -> jax.Array:
    """Return the minimum over a square window around each pixel."""
    return -_dilated(-x, window)


def _dilated(x: jax.Array, window: int) -> jax.Array:
    """Return the maximum over a square window around each pixel."""
    return max_pool(max_pool(x, (window, 1), 1, "centred"), (1, window), 1, "centred")
