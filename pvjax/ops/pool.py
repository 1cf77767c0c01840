"""Pooling. On a CPU, the native gradients are scalar loops."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pvjax.ops.depthwise import depthwise
from pvjax.ops.dispatch import by_platform, is_stock, platform, unfused
from pvjax.ops.sums import total
from pvjax.ops.windows import Margins, Pair, Windows


@functools.partial(jax.jit, static_argnums=1)
def avg_pool(x: jax.Array, side: int) -> jax.Array:
    """The means of squares that tile the map. One that juts out counts its own pixels alone."""
    size, square = (x.shape[1], x.shape[2]), (side, side)
    windows = Windows(
        size, square, square, tuple(lax.padtype_to_pads(size, square, square, "SAME"))
    )
    down, across = (
        np.pad(np.ones(n, "f"), margin).reshape(-1, side).sum(1)
        for n, margin in zip(size, windows.margins, strict=True)
    )
    ones, counts = np.ones((*square, x.shape[3]), "f"), np.outer(down, across)[..., None]
    return by_platform(
        x,
        cpu=lambda x: (depthwise(x.astype("f"), ones, windows) / counts).astype(x.dtype),
        native=lambda x: nn.avg_pool(x, square, square, "SAME", False).astype(x.dtype),
    )


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def max_pool(x: jax.Array, window: Pair, strides: Pair, margins: Margins) -> jax.Array:
    windows = Windows((x.shape[1], x.shape[2]), window, strides, margins)
    if platform() == "gpu" and not is_stock():
        return _by_comparisons(x, windows)
    return by_platform(
        x,
        cpu=lambda x: _by_taps(x, windows),
        native=lambda x: nn.max_pool(x, window, strides, margins),
    )


def _by_comparisons(x: jax.Array, windows: Windows) -> jax.Array:
    """The stock gradient is a scatter, which a deterministic GPU program turns into a sort."""
    padded = jnp.pad(x, ((0, 0), *windows.margins, (0, 0)), constant_values=-jnp.inf)
    taps = (tap for _, tap in windows.taps(padded))
    return functools.reduce(lambda top, tap: jnp.where(tap > top, tap, top), taps)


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


def maximum(x: jax.Array, axis: int | tuple[int, ...]) -> jax.Array:
    """`x.max(axis)`, with a gradient that is never lost.

    JAX's own looks for x == max. XLA may compute x twice, in two fusions that round differently,
    and then finds no such place: the gradient is NaN.
    """
    return by_platform(x, cpu=lambda x: _maximum(x, axis), native=lambda x: _by_index(x, axis))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _by_index(x: jax.Array, axis: int | tuple[int, ...]) -> jax.Array:
    return x.max(axis)


@_by_index.defjvp
def _at_first_maximum(axis: int | tuple[int, ...], primals: tuple, tangents: tuple) -> tuple:
    top, last = _by_index(*primals, axis), range(-np.size(axis), 0)
    x, dx = (jnp.moveaxis(a, axis, last).reshape(*top.shape, -1) for a in primals + tangents)
    return top, jnp.where(jnp.arange(x.shape[-1]) == x.argmax(-1, keepdims=True), dx, 0).sum(-1)


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def _maximum(x: jax.Array, axis: int | tuple[int, ...]) -> jax.Array:
    return x.max(axis)


def _maximum_forward(x: jax.Array, axis: int | tuple[int, ...]) -> tuple[jax.Array, tuple]:
    top = unfused(lambda x: x.max(axis, keepdims=True), x)
    return top.squeeze(axis), (x, top)


def _maximum_backward(axis: int | tuple[int, ...], saved: tuple, g: jax.Array) -> tuple:
    """Ties share the gradient. A mask made without g would be made early, and stored."""
    g = jnp.expand_dims(g, axis)
    sent = unfused(lambda x, top, g: jnp.where(x == top, g, 0), *saved, g)
    return (sent * jnp.where(g == 0, 0, g / total(sent, axis=axis)),)


_maximum.defvjp(_maximum_forward, _maximum_backward)
