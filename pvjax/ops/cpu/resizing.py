"""Bilinear resizing, and the convolution of an enlarged map, as matrix products."""

import jax
import jax.numpy as jnp
import numpy as np
from einops import rearrange

from pvjax.ops.cpu.linear import left_multiply, matmul
from pvjax.ops.cpu.loops import unfused_copy

MAX_PIXELS_FOR_ONE_PRODUCT = 16


def resized(x: jax.Array, down: np.ndarray, across: np.ndarray) -> jax.Array:
    """Resize x [N, h, w, C] to [N, H, W, C] with the weights `down` [H, h] and `across` [W, w]."""
    n, height, width, channels = x.shape
    if height * width <= MAX_PIXELS_FOR_ONE_PRODUCT:
        y = left_multiply(np.kron(down, across).astype(x.dtype), x.reshape(n, -1, channels))
    else:
        rows = left_multiply(across.astype(x.dtype), x.reshape(-1, width, channels))
        y = left_multiply(down.astype(x.dtype), rows.reshape(n, height, -1))
    return y.reshape(n, len(down), len(across), channels)


def enlarged_conv(
    x: jax.Array, kernel: jax.Array, down: np.ndarray, across: np.ndarray
) -> jax.Array:
    """Compute `plain._enlarged_conv` with only one transposition, which moves whole pixels."""
    taps = rearrange(matmul(x, kernel), "n h w (j m) -> (n h) (w j) m", j=3)
    rows = left_multiply(jnp.asarray(across, x.dtype), taps)

    rows = rearrange(rows, "r x (i o) -> r x i o", i=3)
    rows = unfused_copy(lambda rows: rows.swapaxes(1, 2), rows)
    rows = rearrange(rows, "(n h) i x o -> n (h i) (x o)", n=len(x))

    y = left_multiply(jnp.asarray(down, x.dtype), rows)
    return unfused_copy(lambda y: rearrange(y, "n y (x o) -> n y x o", x=len(across)), y)
