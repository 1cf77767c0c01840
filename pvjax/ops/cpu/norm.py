"""Normalisation with closed-form gradients: two reductions, where differentiation finds five."""

import math

import jax
import jax.numpy as jnp
from jax import lax

from pvjax.ops.cpu.loops import total, unfused
from pvjax.ops.cpu.windows import Axes


def _mean(*factors: jax.Array, axes: Axes) -> jax.Array:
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
    d_bias = total(dy, axis=batch)
    if axes == batch:  # Summed without x̂, which then needs no memory.
        d_scale = (total(dy, wide, axis=batch) - mean * d_bias) * inverse
        dx = unfused(_across_batch, dy, wide, mean, inverse, scale, d_bias, d_scale)
    else:
        normed, g = (wide - mean) * inverse, dy * scale
        d_scale = total(dy, normed, axis=batch)
        means = _mean(g, axes=axes), _mean(g, normed, axes=axes)
        dx = unfused(lambda g, n, a, b, i: (g - a - n * b) * i, g, normed, *means, inverse)
    return dx.astype(x.dtype), d_scale.reshape(-1), d_bias.reshape(-1)


def _across_batch(*arrays: jax.Array) -> jax.Array:
    """dx of BatchNorm, whose two means are the gradients of its parameters."""
    dy, x, mean, inverse, scale, d_bias, d_scale = arrays
    rows = float(math.prod(x.shape[:-1]))
    return (dy - d_bias / rows - (x - mean) * inverse * (d_scale / rows)) * (scale * inverse)


_closed_form = jax.custom_vjp(lambda *args: _forward(*args)[0], nondiff_argnums=(3, 4))
_closed_form.defvjp(_forward, _backward)


def normalise(
    x: jax.Array, scale: jax.Array, bias: jax.Array, epsilon: float, by_batch: bool
) -> tuple:
    """The map keeps its shape: a reshape would stop its neighbours from fusing with it."""
    return _closed_form(x, scale, bias, epsilon, tuple(range(x.ndim - 1)) if by_batch else (-1,))
