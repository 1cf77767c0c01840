"""Resizing, and a convolution of an enlarged map."""

import jax
import jax.numpy as jnp
import numpy as np
from einops import rearrange

from pvjax.ops.cpu.linear import matmul, with_each
from pvjax.ops.cpu.loops import moved

FEW_PIXELS = 16


def resized(x: jax.Array, down: np.ndarray, across: np.ndarray) -> jax.Array:
    """Products that transpose nothing. From few pixels, one takes both axes at once."""
    n, height, width, channels = x.shape
    if height * width <= FEW_PIXELS:
        y = with_each(np.kron(down, across).astype(x.dtype), x.reshape(n, -1, channels))
    else:
        rows = with_each(across.astype(x.dtype), x.reshape(-1, width, channels))
        y = with_each(down.astype(x.dtype), rows.reshape(n, height, -1))
    return y.reshape(n, len(down), len(across), channels)


def enlarged_conv(x: jax.Array, kernel: jax.Array, *shifts: np.ndarray) -> jax.Array:
    """Three matrix products, in an order that needs one transposition, of whole pixels."""
    down, across = (jnp.asarray(matrix, x.dtype) for matrix in shifts)
    rows = with_each(across, rearrange(matmul(x, kernel), "n h w (j m) -> (n h) (w j) m", j=3))
    rows = moved(lambda r: r.swapaxes(1, 2), rearrange(rows, "r x (i o) -> r x i o", i=3))
    y = with_each(down, rearrange(rows, "(n h) i x o -> n (h i) (x o)", n=len(x)))
    return moved(lambda y: rearrange(y, "n y (x o) -> n y x o", x=len(across)), y)
