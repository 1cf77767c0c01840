"""Pooling, whose native gradients are scalar loops."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pvjax.ops.cpu.depthwise import depthwise
from pvjax.ops.cpu.loops import total, unfused
from pvjax.ops.cpu.windows import Padding, Pair, Windows


def avg_pool(x: jax.Array, side: int) -> jax.Array:
    size, square = (x.shape[1], x.shape[2]), (side, side)
    windows = Windows(
        size, square, square, tuple(lax.padtype_to_pads(size, square, square, "SAME"))
    )
    down, across = (
        np.pad(np.ones(n, "f"), margin).reshape(-1, side).sum(1)
        for n, margin in zip(size, windows.padding, strict=True)
    )
    ones, counts = np.ones((*square, x.shape[3]), "f"), np.outer(down, across)[..., None]
    return (depthwise(x.astype("f"), ones, windows) / counts).astype(x.dtype)


def max_pool(x: jax.Array, window: Pair, strides: Pair, padding: Padding) -> jax.Array:
    return _by_taps(x, Windows((x.shape[1], x.shape[2]), window, strides, padding))


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def _by_taps(x: jax.Array, windows: Windows) -> jax.Array:
    return _forward(x, windows)[0]


def _forward(x: jax.Array, windows: Windows) -> tuple[jax.Array, jax.Array]:
    """The maxima, and the number (from 1) of the first tap that holds each."""
    x = windows.pad(x, -jnp.inf)
    y = unfused(lambda x: functools.reduce(jnp.maximum, dict(windows.taps(x)).values()), x)

    def find(x: jax.Array, y: jax.Array) -> jax.Array:
        winner = jnp.zeros(y.shape, jnp.int32)
        for number, (_, tap) in reversed(list(enumerate(windows.taps(x), 1))):
            winner = jnp.where(tap == y, number, winner)
        return winner

    return y, unfused(find, x, y)


def _backward(windows: Windows, winner: jax.Array, g: jax.Array) -> tuple[jax.Array]:
    back = windows.transposed()

    def route(g: jax.Array, winner: jax.Array, numbers: jax.Array) -> jax.Array:
        blocks = jnp.zeros((), g.dtype)
        for (at, tap), (_, won) in zip(back.taps(g), back.taps(winner), strict=True):
            chosen = won[:, :, None, :, None] == numbers[at][:, None]
            blocks += jnp.where(chosen, tap[:, :, None, :, None], 0)
        return blocks

    numbers = 1 + jnp.arange(windows.shape[0] * windows.shape[1]).reshape(*windows.shape, 1)
    blocks = unfused(route, back.pad(g), back.pad(winner, -1), windows.phases(numbers))
    return (windows.interleave(blocks),)


_by_taps.defvjp(_forward, _backward)


def _maximum_forward(x: jax.Array, axis: int | tuple[int, ...]) -> tuple[jax.Array, tuple]:
    top = unfused(lambda x: x.max(axis, keepdims=True), x)
    return top.squeeze(axis), (x, top)


def _maximum_backward(axis: int | tuple[int, ...], saved: tuple, g: jax.Array) -> tuple:
    """Ties share the gradient. A mask made without g would be made early, and stored."""
    g = jnp.expand_dims(g, axis)
    sent = unfused(lambda x, top, g: jnp.where(x == top, g, 0), *saved, g)
    return (sent * jnp.where(g == 0, 0, g / total(sent, axis=axis)),)


maximum = jax.custom_vjp(lambda x, axis: x.max(axis), nondiff_argnums=(1,))
maximum.defvjp(_maximum_forward, _maximum_backward)
