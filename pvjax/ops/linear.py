"""Matrix products, attention and the small operations around them."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from einops import rearrange

from pvjax.ops.dispatch import (
    by_platform,
    is_stock,
    moved,
    on_one_cpu,
    unfused,
    unfused_on_cpu,
)
from pvjax.ops.sums import softmax


def matmul(x: jax.Array, weights: jax.Array) -> jax.Array:
    """x·W over the last axis. With the other axes merged, both gradients are plain products too.

    That is for one CPU alone: devices that share a batch would have to gather it, to merge it.
    """
    if is_stock() or not on_one_cpu():
        return x @ weights
    dtype = jnp.result_type(x, weights)
    rows = x.reshape(-1, x.shape[-1]).astype(dtype)
    return _product(rows, weights.astype(dtype)).reshape(*x.shape[:-1], -1)


@jax.custom_vjp
def _product(a: jax.Array, b: jax.Array) -> jax.Array:
    """XLA uses a CPU's bfloat16 instructions only for a float32 result, so gradients ask too."""
    wide = jnp.promote_types(a.dtype, jnp.float32)
    return jnp.matmul(a, b, preferred_element_type=wide).astype(a.dtype)


@jax.jit
def transposed_product(a: jax.Array, b: jax.Array) -> jax.Array:
    """aᵀ·b. The CPU's kernel is faster with the wider matrix on the right."""
    if a.shape[1] > b.shape[1]:
        return transposed_product(b, a).T
    return unfused_on_cpu(lambda a, b: _product(a.T, b), a, b)


_product.defvjp(
    lambda a, b: (_product(a, b), (a, b)),
    lambda ab, g: (_product(g, ab[1].T), transposed_product(ab[0], g)),
)


@jax.custom_vjp
def with_each(matrix: jax.Array | np.ndarray, stack: jax.Array) -> jax.Array:
    """A constant matrix·X for each X of the stack. `matrix @ stack` would transpose the result."""
    return jnp.broadcast_to(matrix, (len(stack), *matrix.shape)) @ stack


with_each.defvjp(
    lambda matrix, stack: (with_each(matrix, stack), matrix),
    lambda matrix, g: (None, with_each(matrix.T, g)),
)


def attention(q: jax.Array, k: jax.Array, v: jax.Array, bias: jax.Array | None = None) -> jax.Array:
    """softmax(QKᵀ/√d + bias)·V on (image, token, head, feature), with the softmax in float32."""
    if is_stock():
        return jax.nn.dot_product_attention(q, k, v, bias)
    q, k, v = (rearrange(a, "n t h d -> n h t d") for a in (q, k, v))
    scores = (q * q.shape[-1] ** -0.5 @ k.swapaxes(2, 3)).astype(jnp.float32)
    weights = softmax(scores if bias is None else scores + bias).astype(v.dtype)
    return rearrange(weights @ v, "n h t d -> n t h d")


def gelu(x: jax.Array) -> jax.Array:
    """x·Φ(x), exactly."""
    if is_stock():
        return jax.nn.gelu(x, approximate=False)
    return activate(lambda x: 0.5 * x * (1 + jax.lax.erf(x * 0.5**0.5)), x)


def activate(function: Callable[[jax.Array], jax.Array], x: jax.Array) -> jax.Array:
    """function(x), value by value. A CPU keeps x alone, and takes the gradient in one loop."""
    return by_platform(x, cpu=functools.partial(_activated, function), native=function)


_activated = jax.custom_vjp(lambda function, x: function(x), nondiff_argnums=(0,))
_activated.defvjp(
    lambda function, x: (function(x), x),
    lambda function, x, g: (unfused(lambda x, g: jax.vjp(function, x)[1](g)[0], x, g),),
)


def swish(x: jax.Array) -> jax.Array:
    """x·σ(x). On a CPU, computing σ again for the gradient costs less than storing it."""
    return by_platform(x, cpu=_swish, native=jax.nn.swish)


@jax.custom_vjp
def _swish(x: jax.Array) -> jax.Array:
    return x / (1 + jnp.exp(-x))


def _swish_backward(x: jax.Array, g: jax.Array) -> tuple[jax.Array]:
    """By tanh, since XLA would share the same expression with the forward pass."""
    t = jnp.tanh(x / 2)
    return (g * (1 + t) * (0.5 + 0.25 * x * (1 - t)),)


_swish.defvjp(lambda x: (_swish(x), x), _swish_backward)


def join_channels(*maps: jax.Array) -> jax.Array:
    def join(*maps: jax.Array) -> jax.Array:
        return jnp.concatenate(maps, axis=-1)

    return by_platform(*maps, cpu=functools.partial(moved, join), native=join)


def split_channels(x: jax.Array, parts: int) -> list[jax.Array]:
    split = functools.partial(jnp.split, indices_or_sections=parts, axis=-1)
    joined_back = jax.custom_vjp(lambda x: split(x))
    joined_back.defvjp(lambda x: (split(x), None), lambda _, g: (join_channels(*g),))
    return by_platform(x, cpu=joined_back, native=split)
