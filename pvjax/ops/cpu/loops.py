"""Loops that XLA must keep apart from their neighbours."""

import functools
import math
import operator
from collections.abc import Callable, Iterable
from itertools import groupby
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata


def unfused(function: Callable[..., jax.Array], *arrays: Any) -> jax.Array:
    """Compute `function(*arrays)` as a loop of its own.

    XLA would fuse it with its neighbours. A fused reshape brings divisions into the inner loop,
    which ends vectorisation, and a fused producer is computed again for every tap that reads it.
    `lax.optimization_barrier` is gone by the time that JAX 0.10 fuses, but a call remains.
    A call's result also gets memory of its own: a loop that overwrites its input stays scalar.
    """
    return set_xla_metadata(jax.jit(function)(*arrays), inlineable="false")


def moved(move: Callable[[jax.Array], jax.Array], x: jax.Array) -> jax.Array:
    """`unfused` for a function that only moves values, and likewise for its gradient."""
    back, both = (
        jax.linear_transpose(move, jax.typeof(x)),
        jax.custom_vjp(lambda x: unfused(move, x)),
    )
    both.defvjp(
        lambda x: (unfused(move, x), None), lambda _, g: (unfused(lambda g: back(g)[0], g),)
    )
    return both(x)


def astype(x: jax.Array, dtype: Any) -> jax.Array:
    return unfused(lambda x: x.astype(dtype), x)


def added(terms: Iterable[jax.Array]) -> jax.Array:
    """As `sum`, with no zero to start from."""
    return functools.reduce(operator.add, terms)


@functools.partial(jax.jit, static_argnames="axis")
def total(*factors: jax.Array, axis: int | tuple[int, ...]) -> jax.Array:
    """The sum of the product of factors of one shape, with its axes kept.

    Alone, it runs at the speed of memory. Fused with a broadcast, it takes 5 to 30 times as long.
    Neighbouring axes of one kind become one. Without the inner call, XLA would part them.
    """
    shape = factors[0].shape
    axes = {a % len(shape) for a in (axis if isinstance(axis, tuple) else [axis])}
    runs = [list(run) for _, run in groupby(range(len(shape)), axes.__contains__)]
    summed = tuple(i for i, run in enumerate(runs) if run[0] in axes)

    def merged(*factors: jax.Array) -> jax.Array:
        flat = (x.reshape([math.prod(shape[a] for a in run) for run in runs]) for x in factors)
        sums = unfused(lambda x, *more: math.prod(more, start=x).sum(summed, keepdims=True), *flat)
        return sums.reshape([1 if a in axes else n for a, n in enumerate(shape)])

    return unfused(merged, *factors)
