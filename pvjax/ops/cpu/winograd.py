"""3×3 convolution by Winograd's minimal filtering (Lavin and Gray), as matrix products.

A 4×4 tile of outputs takes 36 multiplications for each pair of channels, in place of 144.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from einops import rearrange

from pvjax.ops.cpu.loops import added, unfused
from pvjax.ops.cpu.windows import Pair, Windows

# Interpolation points near ±1 keep the float32 error close to that of a direct sum.
POINTS = {
    3: (0, 1, -1, 0.5),
    4: (0, 0.625, -0.625, 1.5, -1.5),
    5: (0, -0.4375, 0.75, -1, 1.25, -2.5),
}
MACS_FOR_A_VALUE = 40


def cheapest_tile(shape: tuple[int, ...], features: int) -> Pair:
    """The tile that costs least: in multiplications, and in values that the transforms move."""
    n, height, width, channels = shape

    def cost(tile: Pair) -> int:
        rows, columns = tile
        points, tiles = (rows + 2) * (columns + 2), n * -(-height // rows) * -(-width // columns)
        moved = tiles * (channels + features) + channels * features
        return points * (tiles * channels * features + MACS_FOR_A_VALUE * moved)

    return min(((a, b) for a in POINTS for b in POINTS), key=cost)


def _evaluation(tile: int, terms: int) -> np.ndarray:
    """Takes a polynomial's coefficients to its values at the points and at infinity."""
    return np.vstack([np.vander(POINTS[tile], terms, increasing=True), np.eye(terms)[-1]])


def _for_inputs(tile: int) -> np.ndarray:
    return np.linalg.inv(_evaluation(tile, tile + 2)).T


def _for_outputs(tile: int) -> np.ndarray:
    return _evaluation(tile, tile).T


def _combined(matrix: np.ndarray, x: jax.Array, part: Callable, axis: int) -> jax.Array:
    """Σⱼ matrix[i, j]·part(x, j), with i as a new `axis`.

    As one loop it writes in order. A matrix product would scatter over as many streams as points.
    """

    def total(x: jax.Array, matrix: jax.Array) -> jax.Array:
        parts = [jnp.expand_dims(part(x, j), axis) for j in range(matrix.shape[1])]
        columns = matrix.T.reshape(-1, len(matrix), *[1] * (parts[0].ndim - axis - 1))
        return added(p * column for p, column in zip(parts, columns, strict=True))

    return unfused(total, x, matrix.astype(np.float32))


def _on_both_axes(matrices: list[np.ndarray], x: jax.Array) -> jax.Array:
    x = _combined(matrices[0], x, lambda x, i: x[i], 0)
    return _combined(matrices[1], x, lambda x, j: x[:, j], 1)


def _tiles(size: tuple[int, ...], tile: Pair, halo: int) -> Windows:
    padding = tuple((halo, halo + -n % m) for n, m in zip(size, tile, strict=True))
    return Windows((size[0], size[1]), (tile[0] + 2 * halo, tile[1] + 2 * halo), tile, padding)


def _at_points(x: jax.Array, tile: Pair, halo: int) -> jax.Array:
    """The map's transformed tiles, by point, then tile, then channel."""
    tiles = _tiles(x.shape[1:3], tile, halo)
    (rows, columns), (a, b) = tiles.grid, tile
    down, across = (_for_inputs(m) if halo else _for_outputs(m).T for m in tile)
    x = _combined(down, tiles.pad(x), lambda x, i: x[:, i : i + a * (rows - 1) + 1 : a], 0)
    x = _combined(across, x, lambda x, j: x[..., j : j + b * (columns - 1) + 1 : b, :], 1)
    return x.reshape(len(down) * len(across), -1, x.shape[-1])


def _join(products: jax.Array, like: jax.Array, tile: Pair) -> jax.Array:
    n, height, width, _ = like.shape
    y = rearrange(products, "(a b) tiles c -> a b tiles c", a=tile[0] + 2)
    y = _combined(_for_outputs(tile[1]), y, lambda y, j: y[:, j], 2)
    y = rearrange(y, "a (rows x) b c -> a rows (x b c)", x=-(-width // tile[1]))
    y = _combined(_for_outputs(tile[0]), y, lambda y, i: y[i], 1)
    return y.reshape(n, -(-height // tile[0]) * tile[0], -1, products.shape[2])[:, :height, :width]


def _convolved(inputs: jax.Array, kernel: jax.Array, like: jax.Array, tile: Pair) -> jax.Array:
    kernels = _on_both_axes([_evaluation(m, 3) for m in tile], kernel.reshape(3, 3, -1))
    return _join(inputs @ kernels.reshape(-1, *kernel.shape[2:]), like, tile)


def _forward(x: jax.Array, kernel: jax.Array, tile: Pair) -> tuple[jax.Array, tuple]:
    return _convolved(_at_points(x, tile, halo=1), kernel, x, tile), (x, kernel)


def _backward(tile: Pair, saved: tuple, g: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Both gradients are convolutions of g, so they share its transform."""
    x, kernel = saved
    inputs = _at_points(g, tile, halo=1)
    dx = _convolved(inputs, kernel[::-1, ::-1].swapaxes(2, 3), x, tile)
    products = jnp.einsum("ptc,pto->pco", _at_points(x, tile, halo=0), inputs)
    products = products.reshape(tile[0] + 2, tile[1] + 2, -1)
    d_kernel = _on_both_axes([_evaluation(m, 3).T[::-1] for m in tile], products)
    return dx, d_kernel.reshape(kernel.shape)


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def winograd(x: jax.Array, kernel: jax.Array, tile: Pair) -> jax.Array:
    """Y = Aᵀ[(G·k·Gᵀ) ⊙ (Bᵀ·x·B)]A for each tile: stride 1, one pixel of padding, float32."""
    # Without gradients, kernels take a product: XLA can fold that, and not a loop of its own.
    kernels = np.kron(*(_evaluation(m, 3) for m in tile)).astype("f") @ kernel.reshape(9, -1)
    return _join(_at_points(x, tile, halo=1) @ kernels.reshape(-1, *kernel.shape[2:]), x, tile)


winograd.defvjp(_forward, _backward)
