"""3×3 convolution by Winograd's minimal filtering (Lavin and Gray), as matrix products.

The map is cut into tiles. Each tile and the kernel are read as polynomials, and evaluated at a few
points. At each point the convolution is one matrix product over the channels, and interpolation
then gives the tile's outputs. A 4×4 tile of outputs takes 36 multiplications for each pair of
channels, in place of 144.
"""

import functools
import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from einops import rearrange

from pvjax.ops.cpu.loops import add_all, unfused
from pvjax.ops.cpu.windows import Pair, Windows

POINTS = {
    3: (0, 1, -1, 0.5),
    4: (0, 0.625, -0.625, 1.5, -1.5),
    5: (0, -0.4375, 0.75, -1, 1.25, -2.5),
}
"""The finite points for each side of a tile. Those near ±1 keep the float32 error small."""

MACS_PER_MOVED_VALUE = 40
"""What it costs a transform to read and write one value, in multiply-accumulates."""


def cheapest_tile(shape: tuple[int, ...], features: int) -> Pair:
    """Choose the tile's height and width for a map of `shape` and this many output channels."""
    images, height, width, channels = shape

    def cost(tile: Pair) -> int:
        rows, columns = tile
        points = (rows + 2) * (columns + 2)
        tiles = images * math.ceil(height / rows) * math.ceil(width / columns)
        moved_values = tiles * (channels + features) + channels * features
        return points * (tiles * channels * features + MACS_PER_MOVED_VALUE * moved_values)

    return min(itertools.product(POINTS, POINTS), key=cost)


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def winograd(x: jax.Array, kernel: jax.Array, tile: Pair) -> jax.Array:
    """Compute Y = Aᵀ[(G·kernel·Gᵀ) ⊙ (Bᵀ·x·B)]A for each tile, in float32.

    Args:
        x: A map [N, H, W, C]. It gets one pixel of zero padding, and the stride is 1.
        kernel: [3, 3, C, O].
        tile: The height and width of a tile of outputs, each a key of `POINTS`.

    Returns:
        A map [N, H, W, O].
    """
    # This body runs only without gradients. It transforms the kernel by one product, which XLA
    # can fold when the kernel is a constant. It cannot fold the loops that training uses.
    transform = np.kron(*(_evaluation(side, 3) for side in tile)).astype(np.float32)
    kernels = (transform @ kernel.reshape(9, -1)).reshape(-1, *kernel.shape[2:])
    return _interpolate(_tiles_at_points(x, tile, halo=1) @ kernels, x, tile)


def _evaluation(side: int, terms: int) -> np.ndarray:
    """Return the matrix from a polynomial's coefficients to its values at the points and at ∞."""
    return np.vstack([np.vander(POINTS[side], terms, increasing=True), np.eye(terms)[-1]])


def _input_transform(side: int) -> np.ndarray:
    """Return Bᵀ for one axis of a tile."""
    return np.linalg.inv(_evaluation(side, side + 2)).T


def _output_transform(side: int) -> np.ndarray:
    """Return Aᵀ for one axis of a tile."""
    return _evaluation(side, side).T


def _combine(matrix: np.ndarray, x: jax.Array, term: Callable, axis: int) -> jax.Array:
    """Compute Σⱼ matrix[i, j]·term(x, j), with i as a new `axis`.

    As one loop it writes in order. A matrix product would write to as many places as points.
    """

    def combine(x: jax.Array, matrix: jax.Array) -> jax.Array:
        terms = [jnp.expand_dims(term(x, j), axis) for j in range(matrix.shape[1])]
        trailing_axes = [1] * (terms[0].ndim - axis - 1)
        columns = matrix.T.reshape(-1, len(matrix), *trailing_axes)
        return add_all(term * column for term, column in zip(terms, columns, strict=True))

    return unfused(combine, x, matrix.astype(np.float32))


def _transform_both_axes(matrices: list[np.ndarray], x: jax.Array) -> jax.Array:
    """Apply one matrix to the first axis of x, and the other to its second."""
    x = _combine(matrices[0], x, lambda x, i: x[i], 0)
    return _combine(matrices[1], x, lambda x, j: x[:, j], 1)


def _tiles_at_points(x: jax.Array, tile: Pair, halo: int) -> jax.Array:
    """Cut x [N, H, W, C] into tiles and transform them, which gives [points, tiles, C].

    With a `halo` of 1, tiles overlap and are transformed as inputs. With 0, they are transformed
    as outputs, which is what the kernel's gradient needs.
    """
    (_, height, width, channels), (a, b) = x.shape, tile
    padding = (halo, halo + -height % a), (halo, halo + -width % b)
    tiles = Windows((height, width), (a + 2 * halo, b + 2 * halo), tile, padding)
    rows, columns = tiles.grid
    if halo:
        down, across = _input_transform(a), _input_transform(b)
    else:
        down, across = _output_transform(a).T, _output_transform(b).T

    x = _combine(down, tiles.pad(x), lambda x, i: x[:, i : i + a * (rows - 1) + 1 : a], 0)
    x = _combine(across, x, lambda x, j: x[..., j : j + b * (columns - 1) + 1 : b, :], 1)
    return x.reshape(len(down) * len(across), -1, channels)


def _interpolate(products: jax.Array, like: jax.Array, tile: Pair) -> jax.Array:
    """Turn products [points, tiles, O] into a map with the height and width of `like`."""
    images, height, width, _ = like.shape
    rows, columns = math.ceil(height / tile[0]), math.ceil(width / tile[1])
    y = rearrange(products, "(a b) tiles c -> a b tiles c", a=tile[0] + 2)
    y = _combine(_output_transform(tile[1]), y, lambda y, j: y[:, j], 2)
    y = rearrange(y, "a (rows x) b c -> a rows (x b c)", x=columns)
    y = _combine(_output_transform(tile[0]), y, lambda y, i: y[i], 1)
    return y.reshape(images, rows * tile[0], -1, products.shape[2])[:, :height, :width]


def _convolve(at_points: jax.Array, kernel: jax.Array, like: jax.Array, tile: Pair) -> jax.Array:
    """Convolve tiles that are already transformed, into a map of the size of `like`."""
    matrices = [_evaluation(side, 3) for side in tile]
    kernels = _transform_both_axes(matrices, kernel.reshape(3, 3, -1))
    return _interpolate(at_points @ kernels.reshape(-1, *kernel.shape[2:]), like, tile)


def _forward(x: jax.Array, kernel: jax.Array, tile: Pair) -> tuple[jax.Array, tuple]:
    """Convolve, and save the inputs for the backward pass."""
    return _convolve(_tiles_at_points(x, tile, halo=1), kernel, x, tile), (x, kernel)


def _backward(tile: Pair, saved: tuple, dy: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return both gradients. Each is a convolution of dy, so they share its transform."""
    x, kernel = saved
    dy_at_points = _tiles_at_points(dy, tile, halo=1)
    dx = _convolve(dy_at_points, kernel[::-1, ::-1].swapaxes(2, 3), x, tile)

    products = jnp.einsum("ptc,pto->pco", _tiles_at_points(x, tile, halo=0), dy_at_points)
    products = products.reshape(tile[0] + 2, tile[1] + 2, -1)
    d_kernel = _transform_both_axes([_evaluation(side, 3).T[::-1] for side in tile], products)
    return dx, d_kernel.reshape(kernel.shape)


winograd.defvjp(_forward, _backward)
