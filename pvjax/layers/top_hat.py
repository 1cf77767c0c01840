"""A fixed filter that brings out faint hot spots."""

import jax
import jax.numpy as jnp
from einops import reduce

from pvjax.layers.basic import max_pool
from pvjax.layers.darknet import upsample_concat

GAIN = 4.0


def with_top_hat(x: jax.Array, side: int) -> jax.Array:
    """x, and tanh(4·(y − opening y)): how far it stands above what fills a square of `side`.

    A hot cell is a few grey levels above its module, which is a hundred above the ground. Unlike
    a high-pass filter, this shows the first and not the second. y is x at half the resolution,
    with the dark gaps between cells closed.
    """
    y = jnp.pad(x, ((0, 0), (0, x.shape[1] % 2), (0, x.shape[2] % 2), (0, 0)), "reflect")
    y = reduce(y, "n (h 2) (w 2) c -> n h w c", "mean")
    y = -_dilated(-_dilated(y, 3), 3)
    window = side // 2 | 1
    return upsample_concat(jnp.tanh(GAIN * (y - _dilated(-_dilated(-y, window), window))), x)


def _dilated(x: jax.Array, window: int) -> jax.Array:
    return max_pool(max_pool(x, (window, 1), 1, "centred"), (1, window), 1, "centred")
