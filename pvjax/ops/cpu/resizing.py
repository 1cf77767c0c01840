"""A convolution of an enlarged map."""

import jax
import jax.numpy as jnp
import numpy as np
from einops import rearrange

from pvjax.ops.cpu.linear import matmul, with_each
from pvjax.ops.cpu.loops import moved


def enlarged_conv(x: jax.Array, kernel: jax.Array, *shifts: np.ndarray) -> jax.Array:
    """Three matrix products, in an order that needs one transposition, of whole pixels."""
    down, across = (jnp.asarray(matrix, x.dtype) for matrix in shifts)
    rows = with_each(across, rearrange(matmul(x, kernel), "n h w (j m) -> (n h) (w j) m", j=3))
    rows = moved(lambda r: r.swapaxes(1, 2), rearrange(rows, "r x (i o) -> r x i o", i=3))
    y = with_each(down, rearrange(rows, "(n h) i x o -> n (h i) (x o)", n=len(x)))
    return moved(lambda y: rearrange(y, "n y (x o) -> n y x o", x=len(across)), y)
