"""Normalisation with closed-form gradients: two reductions, where differentiation finds five."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import lax

from pvjax.ops.dispatch import is_stock, on_one_cpu, unfused_on_cpu
from pvjax.ops.sums import Axes, total


def _mean(*factors: jax.Array, axes: Axes) -> jax.Array:
    """The count is a float: over a slice, it may be more than an int32 holds."""
    return total(*factors, axis=axes) / float(math.prod(factors[0].shape[a] for a in axes))


def _forward(
    x: jax.Array, scale: jax.Array, bias: jax.Array, epsilon: float, axes: Axes
) -> tuple[tuple, tuple]:
    wide = x.astype(jnp.float32)
    mean = _mean(wide, axes=axes)
    var = jax.nn.relu(_mean(wide, wide, axes=axes) - jnp.square(mean))
    inverse = lax.rsqrt(var + epsilon)
    y = ((wide - mean) * inverse * scale + bias).astype(x.dtype)
    return (y, mean, var), (x, mean, inverse, scale)


def _backward(epsilon: float, axes: Axes, saved: tuple, cotangents: tuple) -> tuple:
    """dx = (g − mean g − x̂·mean(g·x̂))/σ, where g = scale·dy."""
    x, mean, inverse, scale = saved
    wide, dy = x.astype(jnp.float32), cotangents[0].astype(jnp.float32)
    batch = tuple(range(x.ndim - 1))
    normed, d_bias = (wide - mean) * inverse, total(dy, axis=batch)
    if axes == batch and on_one_cpu():  # Summed without x̂, which then needs no memory.
        d_scale = (total(dy, wide, axis=batch) - mean * d_bias) * inverse
    else:
        d_scale = total(dy, normed, axis=batch)
    if axes == batch:
        dx = unfused_on_cpu(_across_batch, dy, wide, mean, inverse, scale, d_bias, d_scale)
    else:
        g = dy * scale
        means = _mean(g, axes=axes), _mean(g, normed, axes=axes)
        dx = unfused_on_cpu(lambda g, n, a, b, i: (g - a - n * b) * i, g, normed, *means, inverse)
    return dx.astype(x.dtype), d_scale.reshape(-1), d_bias.reshape(-1)


def _across_batch(*arrays: jax.Array) -> jax.Array:
    """dx of BatchNorm, whose two means are the gradients of its parameters."""
    dy, x, mean, inverse, scale, d_bias, d_scale = arrays
    rows = float(math.prod(x.shape[:-1]))
    return (dy - d_bias / rows - (x - mean) * inverse * (d_scale / rows)) * (scale * inverse)


def _plain(x: jax.Array, scale: jax.Array, bias: jax.Array, epsilon: float, axes: Axes) -> tuple:
    return _forward(x, scale, bias, epsilon, axes)[0]


_closed_form = jax.custom_vjp(_plain, nondiff_argnums=(3, 4))
_closed_form.defvjp(_forward, _backward)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _normalise(
    x: jax.Array, scale: jax.Array, bias: jax.Array, epsilon: float, by_batch: bool
) -> tuple:
    """On a CPU the map keeps its shape: a reshape would stop its neighbours from fusing with it."""
    rows = x if on_one_cpu() and not is_stock() else x.reshape(-1, x.shape[-1])
    axes = tuple(range(rows.ndim - 1)) if by_batch else (-1,)
    y, *statistics = (_plain if is_stock() else _closed_form)(rows, scale, bias, epsilon, axes)
    return y.reshape(x.shape), *(lax.stop_gradient(s.reshape(-1)) for s in statistics)


def layer_norm(x: jax.Array, scale: jax.Array, bias: jax.Array, epsilon: float) -> jax.Array:
    """scale·(x − μ)/√(σ² + ε) + bias, over the last axis."""
    return _normalise(x, scale, bias, epsilon, by_batch=False)[0]


def batch_norm(
    x: jax.Array, scale: jax.Array, bias: jax.Array, epsilon: float
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The same over all axes but the last. Returns μ and σ² too, which carry no gradient."""
    return _normalise(x, scale, bias, epsilon, by_batch=True)
