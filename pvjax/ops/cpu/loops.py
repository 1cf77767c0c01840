"""Helpers that stop XLA's CPU compiler from fusing loops that are faster apart."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable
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


def unfused_copy(move: Callable[[jax.Array], jax.Array], x: jax.Array) -> jax.Array:
    """Compute `move(x)` and also its gradient as loops of their own.

    `move` must only move values, as a transposition or a padding with zeros does.
    """
    input_type = jax.typeof(x)

    def move_back(dy: jax.Array) -> jax.Array:
        # Transposed any earlier, `move` would hold constants of a trace that has since ended.
        return jax.linear_transpose(move, input_type)(dy)[0]

    @jax.custom_vjp
    def copy(x: jax.Array) -> jax.Array:
        return unfused(move, x)

    def backward(_: None, dy: jax.Array) -> tuple[jax.Array]:
        return (unfused(move_back, dy),)

    copy.defvjp(lambda x: (unfused(move, x), None), backward)
    return copy(x)


def astype(x: jax.Array, dtype: Any) -> jax.Array:
    """Convert `x` once, where XLA would convert it again in each loop that reads it."""
    return unfused(lambda x: x.astype(dtype), x)


def add_all(terms: Iterable[jax.Array]) -> jax.Array:
    """Add arrays as `sum` does, but without an initial zero."""
    return functools.reduce(operator.add, terms)


@functools.partial(jax.jit, static_argnames="axis")
def sum_of_products(*factors: jax.Array, axis: int | tuple[int, ...]) -> jax.Array:
    """Multiply arrays of one shape, and sum the product over `axis` with `keepdims=True`.

    On its own, such a sum runs at the speed of memory. Fused with a broadcast, it takes 5 to 30
    times as long.
    """
    shape = factors[0].shape
    axes = axis if isinstance(axis, tuple) else (axis,)
    summed = {index % len(shape) for index in axes}
    result_shape = [1 if index in summed else size for index, size in enumerate(shape)]

    # Neighbouring axes that are all summed, or all kept, become one axis.
    merged_shape: list[int] = []
    merged_summed = []
    for is_summed, run in itertools.groupby(range(len(shape)), summed.__contains__):
        if is_summed:
            merged_summed.append(len(merged_shape))
        merged_shape.append(math.prod(shape[index] for index in run))

    def reduce(first: jax.Array, *others: jax.Array) -> jax.Array:
        return math.prod(others, start=first).sum(tuple(merged_summed), keepdims=True)

    def reduce_merged(*factors: jax.Array) -> jax.Array:
        # Without this inner call, XLA would split the merged axes again.
        merged = [factor.reshape(merged_shape) for factor in factors]
        return unfused(reduce, *merged).reshape(result_shape)

    return unfused(reduce_merged, *factors)
