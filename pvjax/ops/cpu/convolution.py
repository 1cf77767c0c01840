"""2-D convolution on a CPU: `conv` picks the algorithm that is fastest for the shapes.

Maps are [N, H, W, C] and kernels are [i, j, C, O]. "Native" means XLA's own convolution.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from einops import rearrange, repeat
from jax import lax

from pvjax.ops.cpu.depthwise import depthwise
from pvjax.ops.cpu.fourier import fourier
from pvjax.ops.cpu.linear import matmul, transposed_product
from pvjax.ops.cpu.loops import unfused, unfused_copy
from pvjax.ops.cpu.windows import Padding, Pair, Windows
from pvjax.ops.cpu.winograd import cheapest_tile, winograd

MIN_OUTPUT_CHANNELS = 32
"""Fewer output channels do not fill the vectors of a matrix product."""

MIN_MACS_TO_HALVE = 30_000_000
MIN_TERMS_TO_HALVE = 320
"""A batch is split in two only from this much work in all, and this many terms in each output."""

CACHE_VALUES = 2**19
"""About how many float32 values stay in a core's cache."""


def conv(
    x: jax.Array, kernel: jax.Array, strides: Pair, padding: Padding, groups: int
) -> jax.Array:
    """Compute `plain.conv` by the first algorithm that suits the shapes."""
    windows = Windows((x.shape[1], x.shape[2]), (len(kernel), kernel.shape[1]), strides, padding)
    channels, features = x.shape[3], kernel.shape[3]
    if groups == 1 and _suits_winograd(x, kernel, windows):
        return winograd(x, kernel, cheapest_tile(x.shape, features))
    if groups == 1 and _suits_fourier(x, kernel, windows):
        return fourier(x, kernel, windows.strides[0])

    kernel, windows = _without_unused_taps(kernel, windows)
    if groups == channels == features:
        return depthwise(x, kernel[:, :, 0], windows)
    if groups > 1:
        return _native(x, kernel, windows, groups)
    if windows.shape == (1, 1) and windows.strides != (1, 1) and not windows.is_padded:
        return matmul(_subsample(x, windows), kernel[0, 0])
    if windows.shape == windows.strides:
        convolve = _patch_embedding if _overlaps_little(windows) else _tiling_conv
        return convolve(x, kernel, windows)
    if _overlaps_little(windows):
        return _general(x, kernel, windows)
    if features == 1:
        return _to_one_channel(x, kernel, windows)
    return _with_pixels_as_channels(_general, x, kernel, windows)


def _native(x: jax.Array, kernel: jax.Array, windows: Windows, groups: int = 1) -> jax.Array:
    """Call XLA's own convolution."""
    layout = ("NHWC", "HWIO", "NHWC")
    return lax.conv_general_dilated(
        x, kernel, windows.strides, windows.padding, None, None, layout, groups
    )


def _suits_winograd(x: jax.Array, kernel: jax.Array, windows: Windows) -> bool:
    """Tell whether Winograd's method applies, and saves more than its transforms cost."""
    supported = Windows(windows.size, (3, 3), (1, 1), ((1, 1), (1, 1)))
    if windows != supported or x.dtype != jnp.float32:
        return False
    channels, features = kernel.shape[2:]
    tiles = len(x) * math.prod(math.ceil(side / 4) for side in windows.size)
    return min(channels, features) >= 16 and channels * features >= 512 and tiles >= 48


def _suits_fourier(x: jax.Array, kernel: jax.Array, windows: Windows) -> bool:
    """Tell whether the Fourier method applies, and saves more than its transforms cost.

    The maps' transforms grow with their sides, and the kernel's must serve many pixels.
    """
    (height, width), stride = windows.grid, min(windows.strides[0], 2)
    size = stride * height, stride * width
    supported = Windows(size, (7, 7), (stride, stride), ((3, 3), (3, 3)))
    if windows != supported or x.dtype != jnp.float32:
        return False
    transform_macs = (stride**2 * x.shape[3] + kernel.shape[3]) * (height + 2 * width)
    has_many_pixels = len(x) >= 16 and height * width >= 60
    return has_many_pixels and 2 * stride**2 * transform_macs < 3 * kernel.size


def _overlaps_little(windows: Windows) -> bool:
    """Tell whether the patches are few enough to be worth copying, as in a stem of stride 4."""
    return min(windows.strides) >= 4


def _without_unused_taps(kernel: jax.Array, windows: Windows) -> tuple[jax.Array, Windows]:
    """Drop the outer taps that only ever see padding, on a map smaller than the kernel."""
    kept, padding = [], []
    for axis in windows.axes:
        first = max(0, axis.pad_before - (axis.count - 1) * axis.stride)
        stop = min(axis.window, axis.pad_before + axis.size)
        kept.append(slice(first, stop))
        padding.append((axis.pad_before - first, axis.pad_after - (axis.window - stop)))
    kernel = kernel[kept[0], kept[1]]
    shape = len(kernel), kernel.shape[1]
    return kernel, dataclasses.replace(windows, shape=shape, padding=tuple(padding))


def _tiling_conv(x: jax.Array, kernel: jax.Array, windows: Windows) -> jax.Array:
    """Convolve with windows that tile the map, 1×1 among them, as one matrix product."""
    (a, b), (rows, columns) = windows.shape, windows.grid

    def cover_whole_tiles(x: jax.Array) -> jax.Array:
        return jnp.pad(x, ((0, 0), *windows.padding, (0, 0)))[:, : rows * a, : columns * b]

    if windows.is_padded or windows.size != (rows * a, columns * b):
        x = unfused_copy(cover_whole_tiles, x)
    if a * b > 1:
        # The first copy only reshapes and costs nothing, but keeps the reshape out of x's loop.
        x = unfused_copy(lambda x: rearrange(x, "n (y a) (x b) c -> n y a x (b c)", a=a, b=b), x)
        x = unfused_copy(lambda x: x.swapaxes(2, 3), x).reshape(len(x), rows, columns, -1)
    return matmul(x, kernel.reshape(-1, kernel.shape[3]))


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def _patch_embedding(x: jax.Array, kernel: jax.Array, windows: Windows) -> jax.Array:
    """Compute `_tiling_conv`, but save the images for the backward pass, and not their patches.

    The trials of a stack share the images, whereas each would get its own copy of the patches.
    """
    return _tiling_conv(x, kernel, windows)


def _patch_embedding_backward(windows: Windows, saved: tuple, dy: jax.Array) -> tuple:
    """Cut the patches again, and return the gradients of the images and of the kernel."""
    _, pullback = jax.vjp(functools.partial(_tiling_conv, windows=windows), *saved)
    return pullback(dy)


_patch_embedding.defvjp(
    lambda x, kernel, windows: (_tiling_conv(x, kernel, windows), (x, kernel)),
    _patch_embedding_backward,
)


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def _subsample(x: jax.Array, windows: Windows) -> jax.Array:
    """Return the pixels that a strided 1×1 kernel sees."""
    return unfused(lambda x: dict(windows.taps(x))[0, 0], x)


def _subsample_backward(windows: Windows, _: None, dy: jax.Array) -> tuple[jax.Array]:
    """Put each gradient in the first pixel of its stride-sized block, with zeros in the others."""
    is_first = np.zeros((*windows.strides, 1), dy.dtype)
    is_first[0, 0] = 1
    blocks = unfused(lambda dy: dy[:, :, None, :, None] * is_first[:, None], dy)
    return (windows.interleave(blocks),)


_subsample.defvjp(lambda x, windows: (_subsample(x, windows), None), _subsample_backward)


def _to_one_channel(x: jax.Array, kernel: jax.Array, windows: Windows) -> jax.Array:
    """Convolve to one output channel, which fills no vector, with the images as channels."""
    kernel = repeat(kernel, "i j c 1 -> i j (c n)", n=len(x))
    y = depthwise(rearrange(x, "n h w c -> 1 h w (c n)"), kernel, windows)
    return rearrange(y, "1 h w (c n) -> c n h w 1", n=len(x)).sum(0)


def _with_pixels_as_channels(
    convolve: Callable, x: jax.Array, kernel: jax.Array, windows: Windows
) -> jax.Array:
    """Call `convolve` so that it computes a run of neighbouring output pixels as channels.

    This fills the vectors when there are few output channels. The kernel becomes a band of
    shifted copies, which adds zeros to multiply and is still faster.
    """
    (rows, columns), (height, width) = windows.grid, windows.shape
    (stride_y, stride_x), features = windows.strides, kernel.shape[3]
    run = min(math.ceil(MIN_OUTPUT_CHANNELS / features), columns)
    if run == 1:
        return convolve(x, kernel, windows)

    copies = []
    for pixel in range(run):
        shift = pixel * stride_x, (run - 1 - pixel) * stride_x
        copies.append(jnp.pad(kernel, ((0, 0), shift, (0, 0), (0, 0))))
    band = jnp.concatenate(copies, axis=3)

    # More padding on the right completes the last run of each row.
    down, (left, right) = windows.padding
    padding = (down, (left, right + -columns % run * stride_x))
    shape, strides = (height, width + (run - 1) * stride_x), (stride_y, run * stride_x)
    y = convolve(x, band, Windows(windows.size, shape, strides, padding))
    # Fused into a neighbouring loop, this reshape would make that loop scalar.
    return unfused_copy(lambda y: y.reshape(len(y), rows, -1, features), y)[:, :, :columns]


def _prefers_patches(x: jax.Array, kernel: jax.Array, windows: Windows) -> bool:
    """Tell whether a product of copied patches beats the native forward pass."""
    has_short_rows = windows.shape[1] * x.shape[3] < 12
    has_few_windows = len(x) * math.prod(windows.grid) <= 4 * kernel.shape[3]
    return has_short_rows or has_few_windows or _overlaps_little(windows)


def _convolve(x: jax.Array, kernel: jax.Array, windows: Windows) -> jax.Array:
    """Convolve natively, or as a product of patches where that is faster."""
    if not _prefers_patches(x, kernel, windows):
        return _native(x, kernel, windows)
    y = windows.patches(x) @ kernel.reshape(-1, kernel.shape[3])
    return y.reshape(len(x), *windows.grid, -1)


def _convolve_in_halves(x: jax.Array, kernel: jax.Array, windows: Windows) -> jax.Array:
    """Convolve the two halves of a large batch side by side, as one pass leaves a core idle.

    Joining the halves copies each output, which only a long sum makes up for.
    """
    macs = len(x) * math.prod(windows.grid) * kernel.size
    terms = kernel.size // kernel.shape[3]
    is_small = macs < MIN_MACS_TO_HALVE or terms < MIN_TERMS_TO_HALVE
    if len(x) % 2 or is_small or _prefers_patches(x, kernel, windows):
        return _convolve(x, kernel, windows)
    return jnp.concatenate([_native(half, kernel, windows) for half in jnp.split(x, 2)])


def _kernel_gradient(x: jax.Array, dy: jax.Array, windows: Windows) -> jax.Array:
    """Compute patchesᵀ·dy. Patches that would outgrow the cache are made a few images at a time."""
    features, patch_size = dy.shape[3], math.prod(windows.shape) * x.shape[3]

    def product(x: jax.Array, dy: jax.Array) -> jax.Array:
        return transposed_product(windows.patches(x), dy.reshape(-1, features))

    images_that_fit = max(CACHE_VALUES // patch_size, 8 * features) // math.prod(windows.grid)
    chunk = max(size for size in range(1, max(1, images_that_fit) + 1) if len(x) % size == 0)
    if len(x) < 4 * chunk:
        return product(x, dy)

    chunks = [array.reshape(-1, chunk, *array.shape[1:]) for array in (x, dy)]
    zeros = jnp.zeros((patch_size, features), jnp.float32)
    total, _ = lax.scan(lambda total, pair: (total + product(*pair), None), zeros, chunks)
    return total.astype(dy.dtype)


def _forward(x: jax.Array, kernel: jax.Array, windows: Windows) -> tuple[jax.Array, tuple]:
    """Convolve, and save the inputs for the backward pass."""
    return _convolve_in_halves(x, kernel, windows), (x, kernel)


def _backward(windows: Windows, saved: tuple, dy: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return dx by a forward convolution and the kernel's gradient by a matrix product.

    JAX's own gradients are dilated convolutions, which are slow on a CPU.
    """
    x, kernel = saved
    phases = rearrange(windows.phases(kernel), "u v a b c o -> u v o (a b c)")
    blocks = _with_pixels_as_channels(_convolve_in_halves, dy, phases, windows.transposed())
    a, b = windows.strides
    dx = windows.interleave(rearrange(blocks, "n y x (a b c) -> n y a x b c", a=a, b=b))
    return dx, _kernel_gradient(x, dy, windows).reshape(kernel.shape)


_general = jax.custom_vjp(_convolve, nondiff_argnums=(2,))
"""`_convolve` with the gradients above. It takes any ungrouped convolution."""
_general.defvjp(_forward, _backward)
