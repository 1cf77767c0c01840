"""2-D convolution, by the rewrite that suits the shapes."""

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
from pvjax.ops.cpu.loops import moved, unfused
from pvjax.ops.cpu.windows import Padding, Pair, Windows
from pvjax.ops.cpu.winograd import cheapest_tile, winograd

FULL_WIDTH = 32
MACS_WORTH_HALVING, TERMS_WORTH_HALVING = 30_000_000, 320
CACHED_VALUES = 2**19


def _native(x: jax.Array, kernel: jax.Array, windows: Windows, groups: int = 1) -> jax.Array:
    layout = ("NHWC", "HWIO", "NHWC")
    return lax.conv_general_dilated(x, kernel, *windows[2:], None, None, layout, groups)


def conv(
    x: jax.Array, kernel: jax.Array, strides: Pair, padding: Padding, groups: int
) -> jax.Array:
    windows = Windows((x.shape[1], x.shape[2]), (len(kernel), kernel.shape[1]), strides, padding)
    channels, features = x.shape[3], kernel.shape[3]
    tile = _winograd_tile(x, kernel, windows) if groups == 1 else None
    if tile:
        return winograd(x, kernel, tile)
    if groups == 1 and _suits_fourier(x, kernel, windows):
        return fourier(x, kernel, windows.strides[0])
    kernel, windows = _without_idle_taps(kernel, windows)
    if groups == channels == features:
        return depthwise(x, kernel[:, :, 0], windows)
    if groups > 1:
        return _native(x, kernel, windows, groups)
    if windows.shape == (1, 1) != windows.strides and not any(map(any, windows.padding)):
        return matmul(_subsampled(x, windows), kernel[0, 0])
    if windows.shape == windows.strides:
        return _blockwise(x, kernel, windows)
    if _overlaps_little(windows):
        return _general(x, kernel, windows)
    if features == 1:
        return _to_one_channel(x, kernel, windows)
    return _widened(_general, x, kernel, windows)


def _winograd_tile(x: jax.Array, kernel: jax.Array, windows: Windows) -> Pair | None:
    """The tile size, where the saved multiplications outweigh the transforms."""
    if windows[1:] != ((3, 3), (1, 1), ((1, 1), (1, 1))) or x.dtype != jnp.float32:
        return None
    tiles = len(x) * math.prod(-(-n // 4) for n in windows.size)
    if min(kernel.shape[2:]) < 16 or math.prod(kernel.shape[2:]) < 512 or tiles < 48:
        return None
    return cheapest_tile(x.shape, kernel.shape[3])


def _suits_fourier(x: jax.Array, kernel: jax.Array, windows: Windows) -> bool:
    """The maps' transforms grow with their sides, and the kernel's must serve many pixels."""
    (height, width), stride = windows.grid, min(windows.strides[0], 2)
    wanted = (stride * height, stride * width), (7, 7), (stride, stride), ((3, 3), (3, 3))
    if windows != wanted or x.dtype != jnp.float32:
        return False
    transforms = (stride**2 * x.shape[3] + kernel.shape[3]) * (height + 2 * width)
    return len(x) >= 16 and height * width >= 60 and 2 * stride**2 * transforms < 3 * kernel.size


def _without_idle_taps(kernel: jax.Array, windows: Windows) -> tuple[jax.Array, Windows]:
    """On a map smaller than the kernel, the outer taps only ever see padding."""
    cuts, padding = [], []
    for n, k, s, (low, high), count in zip(*windows, windows.grid, strict=True):
        first, stop = max(0, low - (count - 1) * s), min(k, low + n)
        cuts.append(slice(first, stop))
        padding.append((low - first, high - (k - stop)))
    kernel = kernel[cuts[0], cuts[1]]
    return kernel, windows._replace(shape=(len(kernel), kernel.shape[1]), padding=tuple(padding))


def _blockwise(x: jax.Array, kernel: jax.Array, windows: Windows) -> jax.Array:
    """Windows that tile the map, 1×1 among them, need a reshape and one matrix product."""
    (a, b), (rows, columns) = windows.shape, windows.grid
    x = jnp.pad(x, ((0, 0), *windows.padding, (0, 0)))[:, : rows * a, : columns * b]
    if a * b > 1:
        x = rearrange(x, "n (y a) (x b) c -> n y a x (b c)", a=a, b=b)
        x = moved(lambda x: x.swapaxes(2, 3), x).reshape(len(x), rows, columns, -1)
    return matmul(x, kernel.reshape(-1, kernel.shape[3]))


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def _subsampled(x: jax.Array, windows: Windows) -> jax.Array:
    """The pixels that a strided 1×1 kernel sees."""
    return unfused(lambda x: dict(windows.taps(x))[0, 0], x)


def _scattered(windows: Windows, _: None, g: jax.Array) -> tuple[jax.Array]:
    first = np.zeros((*windows.strides, 1), g.dtype)
    first[0, 0] = 1
    return (windows.interleave(unfused(lambda g: g[:, :, None, :, None] * first[:, None], g)),)


_subsampled.defvjp(lambda x, windows: (_subsampled(x, windows), None), _scattered)


def _to_one_channel(x: jax.Array, kernel: jax.Array, windows: Windows) -> jax.Array:
    """One output channel fills no vector, so the images of the batch take the channels' place."""
    kernel = repeat(kernel, "i j c 1 -> i j (c n)", n=len(x))
    y = depthwise(rearrange(x, "n h w c -> 1 h w (c n)"), kernel, windows)
    return rearrange(y, "1 h w (c n) -> c n h w 1", n=len(x)).sum(0)


def _widened(convolve: Callable, x: jax.Array, kernel: jax.Array, windows: Windows) -> jax.Array:
    """Too few output channels fill no vector, so neighbouring pixels are computed as channels.

    The kernel becomes a band of shifted copies. That adds zeros to multiply, and still wins.
    """
    (rows, columns), (height, width), (sy, sx) = windows.grid, windows.shape, windows.strides
    run = min(-(-FULL_WIDTH // kernel.shape[3]), columns)
    if run == 1:
        return convolve(x, kernel, windows)
    shifts = [((0, 0), (j * sx, (run - 1 - j) * sx), (0, 0), (0, 0)) for j in range(run)]
    band = jnp.concatenate([jnp.pad(kernel, shift) for shift in shifts], axis=3)
    down, (left, right) = windows.padding
    padding = (down, (left, right + -columns % run * sx))
    wide = Windows(windows.size, (height, width + (run - 1) * sx), (sy, run * sx), padding)
    return convolve(x, band, wide).reshape(len(x), rows, -1, kernel.shape[3])[:, :, :columns]


def _overlaps_little(windows: Windows) -> bool:
    """As in a stem of stride 4, whose patches are few enough to be worth copying."""
    return min(windows.strides) >= 4


def _prefers_patches(x: jax.Array, kernel: jax.Array, windows: Windows) -> bool:
    """The native forward pass is fast, except with short window rows or few windows."""
    short_rows = windows.shape[1] * x.shape[3] < 12
    few = len(x) * math.prod(windows.grid) <= 4 * kernel.shape[3]
    return short_rows or few or _overlaps_little(windows)


def _product(x: jax.Array, kernel: jax.Array, windows: Windows) -> jax.Array:
    if not _prefers_patches(x, kernel, windows):
        return _native(x, kernel, windows)
    y = windows.patches(x) @ kernel.reshape(-1, kernel.shape[3])
    return y.reshape(len(x), *windows.grid, -1)


def _in_halves(x: jax.Array, kernel: jax.Array, windows: Windows) -> jax.Array:
    """The native pass often leaves a core idle, but XLA runs two of them side by side.

    Joining the halves copies each output, which only a long sum makes up for.
    """
    macs = len(x) * math.prod(windows.grid) * kernel.size
    slight = macs < MACS_WORTH_HALVING or kernel.size < TERMS_WORTH_HALVING * kernel.shape[3]
    if len(x) % 2 or slight or _prefers_patches(x, kernel, windows):
        return _product(x, kernel, windows)
    return jnp.concatenate([_native(half, kernel, windows) for half in jnp.split(x, 2)])


def _forward(x: jax.Array, kernel: jax.Array, windows: Windows) -> tuple[jax.Array, tuple]:
    return _in_halves(x, kernel, windows), (x, kernel)


def _kernel_gradient(x: jax.Array, g: jax.Array, windows: Windows) -> jax.Array:
    """patchesᵀ·g. Patches that would outgrow the cache are made a few images at a time."""

    def product(x: jax.Array, g: jax.Array) -> jax.Array:
        return transposed_product(windows.patches(x), g.reshape(-1, g.shape[3]))

    row = math.prod(windows.shape) * x.shape[3]
    fitting = max(CACHED_VALUES // row, 8 * g.shape[3]) // math.prod(windows.grid)
    few = max(d for d in range(1, max(1, fitting) + 1) if len(x) % d == 0)
    if len(x) < 4 * few:
        return product(x, g)
    pieces = [a.reshape(-1, few, *a.shape[1:]) for a in (x, g)]
    zeros = jnp.zeros((row, g.shape[3]), jnp.float32)
    total, _ = lax.scan(lambda total, piece: (total + product(*piece), None), zeros, pieces)
    return total.astype(g.dtype)


def _backward(windows: Windows, saved: tuple, g: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A forward convolution and a matrix product, where `lax` has dilated convolutions."""
    x, kernel = saved
    phases = rearrange(windows.phases(kernel), "u v a b c o -> u v o (a b c)")
    blocks = _widened(_in_halves, g, phases, windows.transposed())
    a, b = windows.strides
    dx = windows.interleave(rearrange(blocks, "n y x (a b c) -> n y a x b c", a=a, b=b))
    return dx, _kernel_gradient(x, g, windows).reshape(kernel.shape)


_general = jax.custom_vjp(_product, nondiff_argnums=(2,))
_general.defvjp(_forward, _backward)
