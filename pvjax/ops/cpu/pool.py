"""Pooling and maxima with vectorised gradients. XLA's own gradients are scalar loops on a CPU."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pvjax.ops.cpu.depthwise import depthwise
from pvjax.ops.cpu.loops import sum_of_products, unfused
from pvjax.ops.cpu.windows import Axes, Padding, Pair, Windows


def avg_pool(x: jax.Array, side: int) -> jax.Array:
    """Average the squares that tile x [N, H, W, C], as a depthwise convolution with ones."""
    size, square = (x.shape[1], x.shape[2]), (side, side)
    padding = tuple(lax.padtype_to_pads(size, square, square, "SAME"))
    windows = Windows(size, square, square, padding)

    # A square that juts out of the map is divided by the number of its real pixels.
    counts = []
    for length, pads in zip(size, padding, strict=True):
        counts.append(np.pad(np.ones(length, np.float32), pads).reshape(-1, side).sum(1))
    sums = depthwise(x.astype(jnp.float32), np.ones((*square, x.shape[3]), np.float32), windows)
    return (sums / np.outer(*counts)[..., None]).astype(x.dtype)


def max_pool(x: jax.Array, window: Pair, strides: Pair, padding: Padding) -> jax.Array:
    """Take each window's maximum in x [N, H, W, C]. The first of a tie gets the gradient."""
    return _max_pool(x, Windows((x.shape[1], x.shape[2]), window, strides, padding))


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def _max_pool(x: jax.Array, windows: Windows) -> jax.Array:
    """Take each window's maximum by comparing its taps."""
    return _max_pool_forward(x, windows)[0]


def _max_pool_forward(x: jax.Array, windows: Windows) -> tuple[jax.Array, jax.Array]:
    """Return the maxima, and the number (from 1) of the first tap that holds each."""

    def maxima(padded: jax.Array) -> jax.Array:
        return functools.reduce(jnp.maximum, [pixels for _, pixels in windows.taps(padded)])

    def winners(padded: jax.Array, y: jax.Array) -> jax.Array:
        winner = jnp.zeros(y.shape, jnp.int32)
        for number, (_, pixels) in reversed(list(enumerate(windows.taps(padded), 1))):
            winner = jnp.where(pixels == y, number, winner)
        return winner

    padded = windows.pad(x, -jnp.inf)
    y = unfused(maxima, padded)
    return y, unfused(winners, padded, y)


def _max_pool_backward(windows: Windows, winner: jax.Array, dy: jax.Array) -> tuple[jax.Array]:
    """Give each input pixel the gradients of the windows that it won."""
    transposed = windows.transposed()

    def route(dy: jax.Array, winner: jax.Array, tap_numbers: jax.Array) -> jax.Array:
        blocks = jnp.zeros((), dy.dtype)
        winners = dict(transposed.taps(winner))
        for tap, gradients in transposed.taps(dy):
            has_won = winners[tap][:, :, None, :, None] == tap_numbers[tap][:, None]
            blocks += jnp.where(has_won, gradients[:, :, None, :, None], 0)
        return blocks

    tap_numbers = 1 + jnp.arange(windows.shape[0] * windows.shape[1]).reshape(*windows.shape, 1)
    padded_dy, padded_winner = transposed.pad(dy), transposed.pad(winner, -1)
    blocks = unfused(route, padded_dy, padded_winner, windows.phases(tap_numbers))
    return (windows.interleave(blocks),)


_max_pool.defvjp(_max_pool_forward, _max_pool_backward)


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def maximum(x: jax.Array, axis: int | Axes) -> jax.Array:
    """Compute `x.max(axis)`. Equal values share the gradient."""
    return x.max(axis)


def _maximum_forward(x: jax.Array, axis: int | Axes) -> tuple[jax.Array, tuple]:
    """Take the maximum once, so that the backward pass compares x with exactly that value."""
    top = unfused(lambda x: x.max(axis, keepdims=True), x)
    return top.squeeze(axis), (x, top)


def _maximum_backward(axis: int | Axes, saved: tuple, dy: jax.Array) -> tuple[jax.Array]:
    """Split dy among the maxima. A mask made without dy would be made early, and stored."""
    x, top = saved
    dy = jnp.expand_dims(dy, axis)
    at_maxima = unfused(lambda x, top, dy: jnp.where(x == top, dy, 0), x, top, dy)
    one_over_ties = jnp.where(dy == 0, 0, dy / sum_of_products(at_maxima, axis=axis))
    return (at_maxima * one_over_ties,)


maximum.defvjp(_maximum_forward, _maximum_backward)
