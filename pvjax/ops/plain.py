"""The definition of each operation, in the form that an accelerator runs.

These forms have derivatives of any order, in forward and in reverse mode. A function marked
`@dispatched` is replaced on a single CPU by the function of the same name in `pvjax.ops.cpu`.
"""

import functools
import math

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from einops import rearrange
from jax import lax
from jax.typing import DTypeLike

from pvjax.ops import products
from pvjax.ops.cpu.windows import Axes, Padding, Pair, Windows
from pvjax.ops.dispatch import dispatched, is_stock, is_vmapped_on_a_gpu, platform

TPU_LANES = 128
"""A TPU pads the last axis of an array to a multiple of this."""


def _is_tuned_for_tpu() -> bool:
    """Tell whether code is traced for a TPU, outside a `stock` block."""
    return platform() == "tpu" and not is_stock()


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
@dispatched
def conv(
    x: jax.Array, kernel: jax.Array, strides: Pair, padding: Padding, groups: int
) -> jax.Array:
    """Convolve in 2-D: y[p, o] = Σₜ Σ꜀ x[strides·p + t, c]·kernel[t, c, o].

    Args:
        x: A map [N, H, W, C].
        kernel: [height, width, C / groups, O].
        strides: The steps down and across.
        padding: The zeros to add before and after the map, down and across.
        groups: The number of channel groups. With `groups == C`, the convolution is depthwise.

    Returns:
        A map [N, H′, W′, O].
    """
    if is_vmapped_on_a_gpu() and groups == 1 and products.suits(kernel.shape, strides):
        return products.conv(x, kernel, strides, padding)
    layout = ("NHWC", "HWIO", "NHWC")
    return lax.conv_general_dilated(x, kernel, strides, padding, None, None, layout, groups)


@dispatched
def matmul(x: jax.Array, weights: jax.Array) -> jax.Array:
    """Multiply x [..., C] by weights [C, O]."""
    return x @ weights


@dispatched
def astype(x: jax.Array, dtype: DTypeLike) -> jax.Array:
    """Convert an array that several operations will read, so that a CPU converts it only once."""
    return x.astype(dtype)


@dispatched
def gelu(x: jax.Array) -> jax.Array:
    """Compute the exact GELU, x·Φ(x), as PyTorch does by default."""
    return jax.nn.gelu(x, approximate=False)


@dispatched
def swish(x: jax.Array) -> jax.Array:
    """Compute x·σ(x), which is also called SiLU."""
    return jax.nn.swish(x)


def attention(q: jax.Array, k: jax.Array, v: jax.Array, bias: jax.Array | None = None) -> jax.Array:
    """Compute softmax(QKᵀ/√d + bias)·V, with the softmax in float32.

    Args:
        q: Queries [N, tokens, heads, d].
        k: Keys, of the same shape.
        v: Values, of the same shape.
        bias: Anything that broadcasts to [N, heads, tokens, tokens].

    Returns:
        An array of the queries' shape.
    """
    if is_stock():
        return jax.nn.dot_product_attention(q, k, v, bias)
    q, k, v = (rearrange(array, "n t h d -> n h t d") for array in (q, k, v))
    scores = (q * q.shape[-1] ** -0.5 @ k.swapaxes(2, 3)).astype(jnp.float32)
    weights = jax.nn.softmax(scores if bias is None else scores + bias).astype(v.dtype)
    return rearrange(weights @ v, "n h t d -> n t h d")


def spatial_mean(x: jax.Array) -> jax.Array:
    """Average a map [N, H, W, C] over its pixels, which gives [N, C]."""
    return rearrange(x, "n h w c -> n (h w) c").mean(1)


@functools.partial(jax.jit, static_argnums=3)
def layer_norm(x: jax.Array, scale: jax.Array, bias: jax.Array, epsilon: float) -> jax.Array:
    """Compute scale·(x − μ)/√(σ² + ε) + bias, with μ and σ² taken over the last axis."""
    y, _, _ = _normalise(x, scale, bias, epsilon, False)
    return y


@functools.partial(jax.jit, static_argnums=3)
def batch_norm(
    x: jax.Array, scale: jax.Array, bias: jax.Array, epsilon: float
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Compute scale·(x − μ)/√(σ² + ε) + bias, with μ and σ² taken over all axes but the last.

    Returns:
        The normalised array, and μ and σ² with one value per channel. These two carry no gradient.
    """
    y, mean, var = _normalise(x, scale, bias, epsilon, True)
    return y, lax.stop_gradient(mean.reshape(-1)), lax.stop_gradient(var.reshape(-1))


@dispatched
def _normalise(
    x: jax.Array, scale: jax.Array, bias: jax.Array, epsilon: float, by_batch: bool
) -> tuple:
    """Return the normalised array, μ and σ², over the last axis or, if `by_batch`, the others."""
    # On a TPU, reshaping to rows would pin the channels to the lanes, and so pad them to 128.
    values = (x if _is_tuned_for_tpu() else x.reshape(-1, x.shape[-1])).astype(jnp.float32)
    axes = tuple(range(values.ndim - 1)) if by_batch else (values.ndim - 1,)
    # Over many devices, the count may be more than an int32 holds.
    count = float(math.prod(values.shape[axis] for axis in axes))
    mean = values.sum(axes, keepdims=True) / count
    var = jax.nn.relu((values * values).sum(axes, keepdims=True) / count - jnp.square(mean))
    y = (values - mean) * lax.rsqrt(var + epsilon) * scale + bias
    return y.astype(x.dtype).reshape(x.shape), mean, var


@functools.partial(jax.jit, static_argnums=1)
@dispatched
def avg_pool(x: jax.Array, side: int) -> jax.Array:
    """Average the squares that tile x [N, H, W, C]. One that juts out counts its real pixels."""
    return nn.avg_pool(x, (side, side), (side, side), "SAME", False).astype(x.dtype)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
@dispatched
def max_pool(x: jax.Array, window: Pair, strides: Pair, padding: Padding) -> jax.Array:
    """Take the maximum of each window of x [N, H, W, C]. Padding counts as −∞."""
    if is_stock() or platform() != "gpu":
        return nn.max_pool(x, window, strides, padding)

    # The stock gradient is a scatter, which a deterministic GPU program turns into a sort.
    windows = Windows((x.shape[1], x.shape[2]), window, strides, padding)
    padded = jnp.pad(x, ((0, 0), *padding, (0, 0)), constant_values=-jnp.inf)
    taps = [pixels for _, pixels in windows.taps(padded)]
    return functools.reduce(lambda top, tap: jnp.where(tap > top, tap, top), taps)


@dispatched
def maximum(x: jax.Array, axis: int | Axes) -> jax.Array:
    """Compute `x.max(axis)`, with a gradient that is never lost.

    JAX's own gradient looks for x == max. XLA may compute x twice, in two fusions that round
    differently, and then finds no such place, which makes the gradient NaN.
    """
    return _maximum_by_index(x, axis)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _maximum_by_index(x: jax.Array, axis: int | Axes) -> jax.Array:
    """Compute `x.max(axis)`, whose tangent is that of the first maximum."""
    return x.max(axis)


@_maximum_by_index.defjvp
def _tangent_at_first_maximum(axis: int | Axes, primals: tuple, tangents: tuple) -> tuple:
    """Pick the tangent by `argmax`, after merging the reduced axes into one last axis."""
    top = _maximum_by_index(primals[0], axis)
    last_axes = range(-np.size(axis), 0)
    x = jnp.moveaxis(primals[0], axis, last_axes).reshape(*top.shape, -1)
    dx = jnp.moveaxis(tangents[0], axis, last_axes).reshape(*top.shape, -1)
    is_first_maximum = jnp.arange(x.shape[-1]) == x.argmax(-1, keepdims=True)
    return top, jnp.where(is_first_maximum, dx, 0).sum(-1)


def resize(x: jax.Array, size: Pair) -> jax.Array:
    """Resize x [N, h, w, C] to [N, *size, C]: bilinear, by pixel centres, with no antialiasing."""
    _, height, width, channels = x.shape
    if is_stock() or platform() == "tpu" or (height, width) == size:
        return jax.image.resize(x, (len(x), *size, channels), "bilinear", antialias=False)
    return _resized(x, _resize_weights(height, size[0]), _resize_weights(width, size[1]))


@dispatched
def _resized(x: jax.Array, down: np.ndarray, across: np.ndarray) -> jax.Array:
    """Resize x [N, h, w, C] to [N, H, W, C] with the weights `down` [H, h] and `across` [W, w]."""
    rows = rearrange(_left_multiply(across, x), "n h x c -> n h (x c)")
    return rearrange(_left_multiply(down, rows), "n y (x c) -> n y x c", x=len(across))


@functools.partial(jax.jit, static_argnums=2)
def resized_conv(x: jax.Array, kernel: jax.Array, size: Pair) -> jax.Array:
    """Compute conv₃ₓ₃(resize(x, size)), with one pixel of zero padding.

    Both steps are linear, so when enlarging, the channels are mixed first: each of the nine taps
    is projected on the small grid, and then resized and shifted. From 14×14 to 56×56 that takes a
    sixteenth of the projections. On a TPU, that pays only for an x with many channels.

    Args:
        x: A map [N, h, w, C].
        kernel: [3, 3, C, O].
        size: The result's height and width.

    Returns:
        A map [N, *size, O].
    """
    _, height, width, channels = x.shape
    enlarges = size[0] * size[1] > height * width
    if is_stock() or not enlarges or (_is_tuned_for_tpu() and channels <= TPU_LANES):
        return conv(resize(x, size), kernel, (1, 1), ((1, 1), (1, 1)), 1)
    down, across = _shifted_resize_weights(height, size[0]), _shifted_resize_weights(width, size[1])
    return _enlarged_conv(x, rearrange(kernel, "i j c o -> c (j i o)"), down, across)


@dispatched
def _enlarged_conv(
    x: jax.Array, kernel: jax.Array, down: np.ndarray, across: np.ndarray
) -> jax.Array:
    """Project x by kernel [C, 9·O], and then resize, shift and add the taps along each axis.

    The batch axis stays whole and first, so devices that share a batch exchange nothing.
    """
    rows = _left_multiply(across, rearrange(x @ kernel, "n h w (j m) -> n h (w j) m", j=3))
    y = _left_multiply(down, rearrange(rows, "n h x (i o) -> n (h i) (x o)", i=3))
    return rearrange(y, "n y (x o) -> n y x o", x=len(across))


def _left_multiply(matrix: np.ndarray, stack: jax.Array) -> jax.Array:
    """Multiply each matrix of the stack from the left by `matrix`, as one batched product.

    An einsum would transpose the stack. XLA's GPU compiler fuses that into a Triton product, and
    for many sizes then finds no tiling.
    """
    shape = (*stack.shape[:-2], *matrix.shape)
    return jnp.broadcast_to(jnp.asarray(matrix, stack.dtype), shape) @ stack


def _resize_weights(source: int, target: int) -> np.ndarray:
    """Return the matrix [target, source] of a linear interpolation between these two lengths."""
    centres = np.clip((np.arange(target) + 0.5) * source / target - 0.5, 0, source - 1)
    return np.maximum(0, 1 - abs(centres[:, None] - np.arange(source)))


def _shifted_resize_weights(source: int, target: int) -> np.ndarray:
    """Return R[p, 3·s + t], the weight of source pixel s in the resized pixel p + t − 1.

    It is zero where that pixel lies past the edge, which is the convolution's padding.
    """
    padded = np.pad(_resize_weights(source, target), ((1, 1), (0, 0)))
    shifted = np.stack([padded[tap : tap + target] for tap in range(3)])
    return rearrange(shifted, "t p s -> p (s t)")


@dispatched
def orthogonalise(x: jax.Array, rows: Axes, columns: Axes) -> jax.Array:
    """Approximate UVᵀ by Muon's Newton-Schulz iteration, where UΣVᵀ is x as a matrix.

    Args:
        x: An array that is read as a batch of matrices.
        rows: The axes that form a matrix's rows.
        columns: The axes that form its columns. Any other axes form the batch.

    Returns:
        An array of x's shape.
    """
    import optax  # Prediction does without it.

    axes = optax.contrib.MuonDimensionNumbers(rows, columns)
    muon = optax.contrib.scale_by_muon(
        beta=0, eps=1e-12, nesterov=False, weight_dimension_numbers=axes
    )
    updates, _ = muon.update(x, muon.init(x))
    return jnp.asarray(updates)
