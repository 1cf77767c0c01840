"""3×3 convolution by Winograd's minimal filtering (Lavin and Gray), as matrix products.

A 4×4 tile of outputs takes 36 multiplications for each pair of channels, in place of 144.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from einops import rearrange

from pvjax.ops.dispatch import unfused
from pvjax.ops.windows import Pair, Windows, runs

# Interpolation points near ±1 keep the float32 error close to that of a direct sum.
POINTS = {
    3: (0, 1, -1, 0.5),
    4: (0, 0.625, -0.625, 1.5, -1.5),
    5: (0, -0.4375, 0.75, -1, 1.25, -2.5),
}


def cheapest_tile(shape: tuple[int, ...], features: int) -> Pair:
    """The tile that takes the fewest multiplications, with those of the three transforms."""
    n, height, width, channels = shape

    def multiplications(tile: Pair) -> int:
        rows, columns = tile
        points, tiles = (rows + 2) * (columns + 2), n * -(-height // rows) * -(-width // columns)
        each = channels * points + channels * features + rows * columns * features
        return points * (tiles * each + 9 * channels * features)

    return min(((a, b) for a in POINTS for b in POINTS), key=multiplications)


def _evaluation(tile: int, terms: int) -> np.ndarray:
    """Takes a polynomial's coefficients to its values at the points and at infinity."""
    return np.vstack([np.vander(POINTS[tile], terms, increasing=True), np.eye(terms)[-1]])


@functools.cache
def _transforms(tile: Pair) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The Toom-Cook matrices for the input, the kernel and the output, over both axes at once."""
    axes = [
        (np.linalg.inv(_evaluation(m, m + 2)).T, _evaluation(m, 3), _evaluation(m, m).T)
        for m in tile
    ]
    to_input, to_kernel, to_output = (np.kron(*pair) for pair in zip(*axes, strict=True))
    return to_input.astype("f"), to_kernel.astype("f"), to_output.astype("f")


def _apply(matrix: np.ndarray, x: jax.Array) -> jax.Array:
    return (matrix @ x.reshape(len(x), -1)).reshape(-1, *x.shape[1:])


def _tiles(size: Pair, tile: Pair, halo: int) -> Windows:
    margins = tuple((halo, halo + -n % m) for n, m in zip(size, tile, strict=True))
    return Windows(size, (tile[0] + 2 * halo, tile[1] + 2 * halo), tile, margins)


def _cut(x: jax.Array, tile: Pair, halo: int) -> jax.Array:
    """The map's tiles, by place in the tile, then tile, then channel."""
    tiles = _tiles((x.shape[1], x.shape[2]), tile, halo)
    corners, width = tiles.corners(len(x))
    places = np.add.outer(width * np.arange(tiles.shape[0]), np.arange(tiles.shape[1]))
    pixels = runs(tiles.pad(x), corners + places.reshape(-1, 1), 1)
    return pixels.reshape(places.size, len(corners), -1)


def _join(products: jax.Array, like: jax.Array, tile: Pair) -> jax.Array:
    n, height, width, _ = like.shape
    y = _apply(_transforms(tile)[2], products)
    y = rearrange(y, "(a b) (n y x) c -> a b n y x c", a=tile[0], n=n, y=-(-height // tile[0]))
    y = unfused(lambda y: rearrange(y, "a b n y x c -> n y a x b c"), y)
    return _tiles((height, width), tile, halo=0).interleave(y)


def _forward(x: jax.Array, kernel: jax.Array, tile: Pair) -> tuple[jax.Array, tuple]:
    to_input, to_kernel, _ = _transforms(tile)
    inputs = _apply(to_input, _cut(x, tile, halo=1))
    kernels = _apply(to_kernel, rearrange(kernel, "i j c o -> (i j) c o"))
    return _join(inputs @ kernels, x, tile), (inputs, kernel)


def _backward(tile: Pair, saved: tuple, g: jax.Array) -> tuple[jax.Array, jax.Array]:
    inputs, kernel = saved
    _, to_kernel, to_output = _transforms(tile)
    dx, _ = _forward(g, kernel[::-1, ::-1].swapaxes(2, 3), tile)
    outputs = _apply(to_output.T, _cut(g, tile, halo=0))
    d_kernels = jnp.einsum("ptc,pto->pco", inputs, outputs)
    return dx, _apply(to_kernel.T, d_kernels).reshape(kernel.shape)


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def winograd(x: jax.Array, kernel: jax.Array, tile: Pair) -> jax.Array:
    """Y = Aᵀ[(G·k·Gᵀ) ⊙ (Bᵀ·x·B)]A for each tile: stride 1, one pixel of padding, float32."""
    return _forward(x, kernel, tile)[0]


winograd.defvjp(_forward, _backward)
