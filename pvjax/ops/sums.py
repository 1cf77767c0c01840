"""Sums over a map, and the operations whose gradients are such sums.

A CPU sums an array, or the product of two, at the speed of its memory. Fused with a broadcast, the
same sum takes five to thirty times as long, so here it is kept apart from its neighbours.
"""

import functools
import math
import operator
from collections.abc import Iterable
from itertools import groupby

import jax
import jax.numpy as jnp
from einops import rearrange

from pvjax.ops.dispatch import by_platform, unfused

Axes = tuple[int, ...]


def added(terms: Iterable[jax.Array]) -> jax.Array:
    """As `sum`, with no zero to start from."""
    return functools.reduce(operator.add, terms)


@functools.partial(jax.jit, static_argnames="axis")
def total(*factors: jax.Array, axis: int | Axes) -> jax.Array:
    """The sum of the product of factors of one shape, with its axes kept."""
    axes = tuple(sorted(a % factors[0].ndim for a in (axis if isinstance(axis, tuple) else [axis])))
    cpu = functools.partial(unfused, functools.partial(_merged_sum, axes))
    return by_platform(*factors, cpu=cpu, native=functools.partial(_sum, axes))


def _sum(axes: Axes, first: jax.Array, *others: jax.Array) -> jax.Array:
    return math.prod(others, start=first).sum(axes, keepdims=True)


def _merged_sum(axes: Axes, *factors: jax.Array) -> jax.Array:
    """Neighbouring axes of one kind become one. Without the second call, XLA would part them."""
    shape = factors[0].shape
    runs = [list(run) for _, run in groupby(range(len(shape)), axes.__contains__)]
    merged = (
        factor.reshape([math.prod(shape[a] for a in run) for run in runs]) for factor in factors
    )
    summed = tuple(i for i, run in enumerate(runs) if run[0] in axes)
    sums = unfused(functools.partial(_sum, summed), *merged)
    return sums.reshape([1 if a in axes else n for a, n in enumerate(shape)])


def spatial_mean(x: jax.Array) -> jax.Array:
    return rearrange(x, "n h w c -> n (h w) c").mean(1)


def gate(x: jax.Array, gains: jax.Array) -> jax.Array:
    """Scale each channel of each image."""
    return scaled(x, rearrange(gains, "n c -> n 1 1 c"))


def scaled(x: jax.Array, gains: jax.Array) -> jax.Array:
    """x·gains, where the gains have x's rank and are broadcast along some axes."""
    return by_platform(x, gains, cpu=_scaled, native=jnp.multiply)


def _scaled_backward(saved: tuple, g: jax.Array) -> tuple[jax.Array, jax.Array]:
    x, gains = saved
    spread = tuple(axis for axis, n in enumerate(gains.shape) if n == 1)
    return (g * gains).astype(x.dtype), total(g, x, axis=spread).astype(gains.dtype)


_scaled = jax.custom_vjp(lambda x, gains: x * gains)
_scaled.defvjp(lambda x, gains: (x * gains, (x, gains)), _scaled_backward)


def softmax(x: jax.Array) -> jax.Array:
    """Over the last axis."""
    return by_platform(x, cpu=_softmax, native=jax.nn.softmax)


def _softmax_forward(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    powers = jnp.exp(x - x.max(-1, keepdims=True))
    return (unfused(jnp.multiply, powers, 1 / powers.sum(-1, keepdims=True)),) * 2


_softmax = jax.custom_vjp(lambda x: jax.nn.softmax(x))
_softmax.defvjp(_softmax_forward, lambda y, g: (y * (g - total(g, y, axis=-1)),))
