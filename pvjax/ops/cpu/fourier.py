"""Convolution with a large kernel on a small map, as a product at each spatial frequency.

The transforms are matrix products, with real and imaginary parts side by side and the batch last.
A 7×7 kernel then takes about 2.5 multiplications for each pair of channels, in place of 49.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from einops import rearrange

from pvjax.ops.cpu.linear import left_multiply
from pvjax.ops.cpu.loops import unfused_copy
from pvjax.ops.cpu.windows import Pair


def fourier(x: jax.Array, kernel: jax.Array, stride: int) -> jax.Array:
    """Compute the convolution y = F⁻¹(F(x)·conj F(kernel)) in float32.

    Args:
        x: A map [N, H, W, C] whose sides are multiples of the stride.
        kernel: [k, k, C, O] with k odd. The map is padded with k // 2 zeros on each side.
        stride: The stride along both axes.

    Returns:
        A map [N, H / stride, W / stride, O].
    """
    # The pixels of each stride-sized block become channels, which leaves a kernel of stride 1.
    radius, block = len(kernel) // 2, {"a": stride, "b": stride}
    padding = -radius % stride, -(radius + 1) % stride
    kernel = jnp.pad(kernel, (padding, padding, (0, 0), (0, 0)))
    kernel = rearrange(kernel, "(i a) (j b) c o -> i j (a b c) o", **block)
    # The batch moves in two steps: in one, each value that is read would miss the cache.
    x = _rearranged(x, "n (y a) (x b) c -> y x (a b) n c", **block)
    x = _rearranged(x, "y x p n c -> y x (p c) n")

    # Each period is half a kernel longer than the map, so that only zeros wrap round.
    height, width, _, images = x.shape
    periods = height + len(kernel) // 2, width + kernel.shape[1] // 2
    down, across = _transforms((height, width), periods)
    # Real input needs half of the vertical frequencies. In the inverse, most count twice.
    kept = periods[0] // 2 + 1
    multiplicity = np.where(2 * np.arange(kept) % periods[0], 2, 1).repeat(2)
    inverse_down = (down.T * multiplicity / np.prod(periods)).astype(np.float32)

    # Transform the map, mix its channels at each frequency, and transform it back.
    x = (down @ x.reshape(height, -1)).reshape(kept, 2 * width, -1)
    x = left_multiply(across, x).reshape(kept * periods[1], 2, -1, images)
    y = _mix_channels(x, kernel, periods).reshape(kept, 2 * periods[1], -1)
    y = inverse_down @ left_multiply(across.T, y).reshape(2 * kept, -1)
    y = _rearranged(y.reshape(height, width, -1, images), "y x c n -> y x n c")
    return _rearranged(y, "y x n c -> n y x c")


def _waves(frequencies: int, positions: np.ndarray, period: int) -> np.ndarray:
    """Return the complex DFT matrix [frequencies, positions] for this period."""
    return np.exp(-2j * np.pi * np.outer(np.arange(frequencies), positions) / period)


def _as_real(z: np.ndarray) -> np.ndarray:
    """Write the multiplication by complex z as a real 2×2 matrix, on two new leading axes."""
    return np.array([[z.real, -z.imag], [z.imag, z.real]], np.float32)


def _transforms(size: Pair, periods: Pair) -> tuple[np.ndarray, np.ndarray]:
    """Return real matrices for the DFT down the columns (of real values), and along the rows."""
    down = _as_real(_waves(periods[0] // 2 + 1, np.arange(size[0]), periods[0]))[:, 0]
    across = _as_real(_waves(periods[1], np.arange(size[1]), periods[1]))
    return rearrange(down, "r u y -> (u r) y"), rearrange(across, "s r v x -> (v s) (r x)")


def _mix_channels(x: jax.Array, kernel: jax.Array, periods: Pair) -> jax.Array:
    """Multiply the spectrum x [frequency, real or imaginary, C, N] by conj F(kernel)."""
    frequencies, (rows, columns) = len(x), periods
    offsets_down, offsets_across = (np.arange(side) - side // 2 for side in kernel.shape[:2])
    waves = np.kron(
        _waves(rows // 2 + 1, offsets_down, rows), _waves(columns, offsets_across, columns)
    )
    to_spectrum = rearrange(_as_real(waves.conj())[:, 0], "r f t -> (f r) t")
    spectrum = to_spectrum @ rearrange(kernel, "i j c o -> (i j) (o c)")
    spectrum = spectrum.reshape(frequencies, -1, kernel.shape[2])

    # Both parts of the kernel's spectrum times each part of x make one complex product.
    times_real = (spectrum @ x[:, 0]).reshape(frequencies, 2, -1)
    times_imaginary = (spectrum @ x[:, 1]).reshape(frequencies, 2, -1)
    real = times_real[:, 0] - times_imaginary[:, 1]
    imaginary = times_real[:, 1] + times_imaginary[:, 0]
    return jnp.stack([real, imaginary], axis=1)


def _rearranged(x: jax.Array, pattern: str, **sizes: int) -> jax.Array:
    """Apply an einops pattern as a copy that is not fused with its neighbours."""
    return unfused_copy(functools.partial(rearrange, pattern=pattern, **sizes), x)
