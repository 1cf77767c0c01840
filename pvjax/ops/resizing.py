"""Bilinear resizing, alone and folded into the convolution that follows it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from einops import rearrange

from pvjax.ops.convolution import conv
from pvjax.ops.dispatch import by_platform, is_stock, moved, platform
from pvjax.ops.linear import matmul, with_each
from pvjax.ops.windows import Pair


def resize(x: jax.Array, size: Pair) -> jax.Array:
    """Bilinear, between pixel centres, without antialiasing."""
    if is_stock() or platform() != "gpu":
        return jax.image.resize(x, (len(x), *size, x.shape[3]), "bilinear", antialias=False)
    down, across = (r[:, 1] for r in map(_shifted_resizes, x.shape[1:3], size))
    rows = rearrange(_times_each(across, x), "n h x c -> n h (x c)")
    return rearrange(_times_each(down, rows), "n y (x c) -> n y x c", x=size[1])


def _times_each(matrix: np.ndarray, stack: jax.Array) -> jax.Array:
    """matrix·X for each X of the stack, as one batched product.

    An einsum would transpose the stack. XLA's GPU compiler fuses that into a Triton product, and
    for many sizes then finds no tiling.
    """
    shape = (*stack.shape[:-2], *matrix.shape)
    return jnp.broadcast_to(jnp.asarray(matrix, stack.dtype), shape) @ stack


def _shifted_resizes(source: int, target: int) -> np.ndarray:
    """R[p, t, s]: the weight of source pixel s in resized pixel p + t − 1, zero past the edge."""
    centres = np.clip((np.arange(target) + 0.5) * source / target - 0.5, 0, source - 1)
    weights = np.pad(np.maximum(0, 1 - abs(centres[:, None] - np.arange(source))), ((1, 1), (0, 0)))
    return np.stack([weights[t : t + target] for t in range(3)], axis=1)


@functools.partial(jax.jit, static_argnums=2)
def resized_conv(x: jax.Array, kernel: jax.Array, size: Pair) -> jax.Array:
    """conv₃ₓ₃(resize(x)). Both are linear, so when enlarging, channels are mixed first.

    Each tap is projected on the small grid, then resized and shifted. From 14×14 to 56×56 that
    is a sixteenth of the projections, on every platform.
    """
    _, height, width, _ = x.shape
    if is_stock() or size[0] * size[1] <= height * width:
        return conv(resize(x, size), kernel, (1, 1), ((1, 1), (1, 1)))
    down, across = map(_shifted_resizes, (height, width), size)
    cpu, native = (functools.partial(f, down=down, across=across) for f in (_merged, _by_image))
    return by_platform(x, kernel, cpu=cpu, native=native)


def _by_image(x: jax.Array, kernel: jax.Array, down: np.ndarray, across: np.ndarray) -> jax.Array:
    """The batch axis stays whole and first, so devices that share a batch exchange nothing."""
    left, right = (rearrange(r, "p t s -> p (s t)") for r in (down, across))
    taps = x @ rearrange(kernel, "i j c o -> c (j i o)")
    rows = _times_each(right, rearrange(taps, "n h w (j m) -> n h (w j) m", j=3))
    y = _times_each(left, rearrange(rows, "n h x (i o) -> n (h i) (x o)", i=3))
    return rearrange(y, "n y (x o) -> n y x o", x=len(across))


def _merged(x: jax.Array, kernel: jax.Array, down: np.ndarray, across: np.ndarray) -> jax.Array:
    """Three matrix products, in an order that needs one transposition, of whole pixels."""
    left, right = (jnp.asarray(rearrange(r, "p t s -> p (s t)"), x.dtype) for r in (down, across))
    taps = matmul(x, rearrange(kernel, "i j c o -> c (j i o)"))
    rows = with_each(right, rearrange(taps, "n h w (j m) -> (n h) (w j) m", j=3))
    rows = moved(lambda r: r.swapaxes(1, 2), rearrange(rows, "r x (i o) -> r x i o", i=3))
    y = with_each(left, rearrange(rows, "(n h) i x o -> n (h i) (x o)", n=len(x)))
    return moved(lambda y: rearrange(y, "n y (x o) -> n y x o", x=len(across)), y)
