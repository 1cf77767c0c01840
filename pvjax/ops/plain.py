"""The operations as an accelerator runs them. All have derivatives of any order, in either mode."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from einops import rearrange
from jax import lax
from jax.typing import DTypeLike

from pvjax.ops.cpu.windows import Axes, Padding, Pair
from pvjax.ops.dispatch import dispatched, is_stock, platform


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
@dispatched
def conv(
    x: jax.Array, kernel: jax.Array, strides: Pair, padding: Padding, groups: int
) -> jax.Array:
    """y[p, o] = Σₜ Σ꜀ x[strides·p + t, c]·kernel[t, c, o], over x padded with zeros."""
    layout = ("NHWC", "HWIO", "NHWC")
    return lax.conv_general_dilated(x, kernel, strides, padding, None, None, layout, groups)


@dispatched
def matmul(x: jax.Array, weights: jax.Array) -> jax.Array:
    return x @ weights


@dispatched
def astype(x: jax.Array, dtype: DTypeLike) -> jax.Array:
    return x.astype(dtype)


@dispatched
def gelu(x: jax.Array) -> jax.Array:
    return jax.nn.gelu(x, approximate=False)


@dispatched
def swish(x: jax.Array) -> jax.Array:
    return jax.nn.swish(x)


def attention(q: jax.Array, k: jax.Array, v: jax.Array, bias: jax.Array | None = None) -> jax.Array:
    """softmax(QKᵀ/√d + bias)·V on (image, token, head, feature), with the softmax in float32."""
    if is_stock():
        return jax.nn.dot_product_attention(q, k, v, bias)
    q, k, v = (rearrange(a, "n t h d -> n h t d") for a in (q, k, v))
    scores = (q * q.shape[-1] ** -0.5 @ k.swapaxes(2, 3)).astype(jnp.float32)
    weights = jax.nn.softmax(scores if bias is None else scores + bias).astype(v.dtype)
    return rearrange(weights @ v, "n h t d -> n t h d")


def spatial_mean(x: jax.Array) -> jax.Array:
    return rearrange(x, "n h w c -> n (h w) c").mean(1)


@functools.partial(jax.jit, static_argnums=3)
def layer_norm(x: jax.Array, scale: jax.Array, bias: jax.Array, epsilon: float) -> jax.Array:
    """scale·(x − μ)/√(σ² + ε) + bias, over the last axis."""
    return _normalise(x, scale, bias, epsilon, False)[0]


@functools.partial(jax.jit, static_argnums=3)
def batch_norm(x: jax.Array, scale: jax.Array, bias: jax.Array, epsilon: float) -> tuple:
    """The same over all axes but the last. Returns μ and σ² too, which carry no gradient."""
    y, *statistics = _normalise(x, scale, bias, epsilon, True)
    return y, *(lax.stop_gradient(s.reshape(-1)) for s in statistics)


@dispatched
def _normalise(
    x: jax.Array, scale: jax.Array, bias: jax.Array, epsilon: float, by_batch: bool
) -> tuple:
    rows, axis = x.reshape(-1, x.shape[-1]).astype(jnp.float32), 0 if by_batch else 1
    count = float(rows.shape[axis])  # Over many devices, it may be more than an int32 holds.
    mean = rows.sum(axis, keepdims=True) / count
    var = jax.nn.relu((rows * rows).sum(axis, keepdims=True) / count - jnp.square(mean))
    y = (rows - mean) * lax.rsqrt(var + epsilon) * scale + bias
    return y.astype(x.dtype).reshape(x.shape), mean, var


@functools.partial(jax.jit, static_argnums=1)
@dispatched
def avg_pool(x: jax.Array, side: int) -> jax.Array:
    """The means of squares that tile the map. One that juts out counts its own pixels alone."""
    return nn.avg_pool(x, (side, side), (side, side), "SAME", False).astype(x.dtype)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
@dispatched
def max_pool(x: jax.Array, window: Pair, strides: Pair, padding: Padding) -> jax.Array:
    """The stock gradient is a scatter, which a deterministic GPU program turns into a sort."""
    if is_stock() or platform() != "gpu":
        return nn.max_pool(x, window, strides, padding)
    x = jnp.pad(x, ((0, 0), *padding, (0, 0)), constant_values=-jnp.inf)
    (rows, columns), (sy, sx) = np.subtract(x.shape[1:3], window) + 1, strides
    taps = (x[:, i : i + rows : sy, j : j + columns : sx] for i, j in np.ndindex(window))
    return functools.reduce(lambda top, tap: jnp.where(tap > top, tap, top), taps)


@dispatched
def maximum(x: jax.Array, axis: int | Axes) -> jax.Array:
    """`x.max(axis)`, with a gradient that is never lost.

    JAX's own looks for x == max. XLA may compute x twice, in two fusions that round differently,
    and then finds no such place: the gradient is NaN.
    """
    return _by_index(x, axis)


_by_index = jax.custom_jvp(lambda x, axis: x.max(axis), nondiff_argnums=(1,))


@_by_index.defjvp
def _at_first_maximum(axis: int | Axes, primals: tuple, tangents: tuple) -> tuple:
    top, last = _by_index(*primals, axis), range(-np.size(axis), 0)
    x, dx = (jnp.moveaxis(a, axis, last).reshape(*top.shape, -1) for a in primals + tangents)
    return top, jnp.where(jnp.arange(x.shape[-1]) == x.argmax(-1, keepdims=True), dx, 0).sum(-1)


def resize(x: jax.Array, size: Pair) -> jax.Array:
    """Bilinear, between pixel centres, without antialiasing."""
    if is_stock() or platform() == "tpu" or x.shape[1:3] == size:
        return jax.image.resize(x, (len(x), *size, x.shape[3]), "bilinear", antialias=False)
    return _resized(x, *(r[:, 1] for r in map(_shifted_resizes, x.shape[1:3], size)))


@dispatched
def _resized(x: jax.Array, down: np.ndarray, across: np.ndarray) -> jax.Array:
    rows = rearrange(_times_each(across, x), "n h x c -> n h (x c)")
    return rearrange(_times_each(down, rows), "n y (x c) -> n y x c", x=len(across))


@functools.partial(jax.jit, static_argnums=2)
def resized_conv(x: jax.Array, kernel: jax.Array, size: Pair) -> jax.Array:
    """conv₃ₓ₃(resize(x)). Both are linear, so when enlarging, channels are mixed first.

    Each tap is projected on the small grid, then resized and shifted. From 14×14 to 56×56 that
    is a sixteenth of the projections, on every platform.
    """
    _, height, width, _ = x.shape
    if is_stock() or size[0] * size[1] <= height * width:
        return conv(resize(x, size), kernel, (1, 1), ((1, 1), (1, 1)), 1)
    shifts = (rearrange(r, "p t s -> p (s t)") for r in map(_shifted_resizes, x.shape[1:3], size))
    return _enlarged_conv(x, rearrange(kernel, "i j c o -> c (j i o)"), *shifts)


@dispatched
def _enlarged_conv(
    x: jax.Array, kernel: jax.Array, down: np.ndarray, across: np.ndarray
) -> jax.Array:
    """The batch axis stays whole and first, so devices that share a batch exchange nothing."""
    rows = _times_each(across, rearrange(x @ kernel, "n h w (j m) -> n h (w j) m", j=3))
    y = _times_each(down, rearrange(rows, "n h x (i o) -> n (h i) (x o)", i=3))
    return rearrange(y, "n y (x o) -> n y x o", x=len(across))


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


@dispatched
def orthogonalise(x: jax.Array, rows: Axes, columns: Axes) -> jax.Array:
    """Nearly UVᵀ, where UΣVᵀ is x as a matrix with these axes for its rows and its columns."""
    import optax  # Prediction does without it.

    axes = optax.contrib.MuonDimensionNumbers(rows, columns)
    muon = optax.contrib.scale_by_muon(
        beta=0, eps=1e-12, nesterov=False, weight_dimension_numbers=axes
    )
    return jnp.asarray(muon.update(x, muon.init(x))[0])
