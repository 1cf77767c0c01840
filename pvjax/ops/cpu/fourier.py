"""Convolution with a large kernel on a small map, as a product at each spatial frequency.

The transforms are matrix products, with real and imaginary parts side by side and the batch last.
A 7×7 kernel then takes about 2.5 multiplications for each pair of channels, in place of 49.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from einops import rearrange

from pvjax.ops.cpu.linear import with_each
from pvjax.ops.cpu.loops import moved
from pvjax.ops.cpu.windows import Pair


def _waves(frequencies: int, places: np.ndarray, period: int) -> np.ndarray:
    return np.exp(-2j * np.pi * np.outer(np.arange(frequencies), places) / period)


def _as_real(z: np.ndarray) -> np.ndarray:
    """Multiplication by z, as a 2×2 matrix on two new first axes."""
    return np.array([[z.real, -z.imag], [z.imag, z.real]], np.float32)


def _transforms(size: Pair, periods: Pair) -> tuple[np.ndarray, np.ndarray]:
    """Down the columns, from real values to half of the frequencies; then along the rows."""
    down = _as_real(_waves(periods[0] // 2 + 1, np.arange(size[0]), periods[0]))[:, 0]
    across = _as_real(_waves(periods[1], np.arange(size[1]), periods[1]))
    return rearrange(down, "r u y -> (u r) y"), rearrange(across, "s r v x -> (v s) (r x)")


def _mixed(x: jax.Array, kernel: jax.Array, periods: Pair) -> jax.Array:
    """conj F(kernel)·x at each frequency, on (frequency, real or imaginary, channel, image)."""
    down, across = (np.arange(k) - k // 2 for k in kernel.shape[:2])
    rows, columns = periods
    waves = np.kron(_waves(rows // 2 + 1, down, rows), _waves(columns, across, columns))
    to_spectrum = rearrange(_as_real(waves.conj())[:, 0], "r f t -> (f r) t")
    spectrum = to_spectrum @ rearrange(kernel, "i j c o -> (i j) (o c)")
    spectrum = spectrum.reshape(len(x), -1, kernel.shape[2])
    p, q = ((spectrum @ x[:, part]).reshape(len(x), 2, -1) for part in (0, 1))
    return jnp.stack([p[:, 0] - q[:, 1], p[:, 1] + q[:, 0]], axis=1)


def _rearranged(x: jax.Array, pattern: str, **sizes: int) -> jax.Array:
    return moved(functools.partial(rearrange, pattern=pattern, **sizes), x)


def fourier(x: jax.Array, kernel: jax.Array, stride: int) -> jax.Array:
    """y = F⁻¹(F(x)·conj F(kernel)): an odd and centred kernel, float32.

    The pixels of each stride-sized block become channels, which leaves a smaller kernel at stride
    1. Each period is half a kernel longer than the map, so that only zeros wrap round.
    """
    half_kernel, block = len(kernel) // 2, {"a": stride, "b": stride}
    margin = -half_kernel % stride, -(half_kernel + 1) % stride
    kernel = jnp.pad(kernel, (margin, margin, (0, 0), (0, 0)))
    kernel = rearrange(kernel, "(i a) (j b) c o -> i j (a b c) o", **block)
    # The batch moves in two steps: in one, each value that is read would miss the cache.
    x = _rearranged(x, "n (y a) (x b) c -> y x (a b) n c", **block)
    x = _rearranged(x, "y x p n c -> y x (p c) n")

    height, width, _, n = x.shape
    periods = height + len(kernel) // 2, width + kernel.shape[1] // 2
    half = periods[0] // 2 + 1
    down, across = _transforms((height, width), periods)
    mirrored = np.where(2 * np.arange(half) % periods[0], 2, 1).repeat(2)
    up = (down.T * mirrored / np.prod(periods)).astype(np.float32)

    x = with_each(across, (down @ x.reshape(height, -1)).reshape(half, 2 * width, -1))
    y = _mixed(x.reshape(half * periods[1], 2, -1, n), kernel, periods)
    y = up @ with_each(across.T, y.reshape(half, 2 * periods[1], -1)).reshape(2 * half, -1)
    y = _rearranged(y.reshape(height, width, -1, n), "y x c n -> y x n c")
    return _rearranged(y, "y x n c -> n y x c")
