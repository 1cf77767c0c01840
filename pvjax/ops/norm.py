"""Normalisation with closed-form gradients: two reductions, where differentiation finds five."""

import functools

import jax
import jax.numpy as jnp
from jax import lax

from pvjax.ops.dispatch import is_stock
from pvjax.ops.sums import total

BATCH, FEATURES = 0, 1


def _forward(
    x: jax.Array, scale: jax.Array, bias: jax.Array, epsilon: float, axis: int
) -> tuple[tuple, tuple]:
    wide, count = x.astype(jnp.float32), float(x.shape[axis])  # It may not fit an int32.
    mean = total(wide, axis=axis) / count
    var = jnp.maximum(total(wide, wide, axis=axis) / count - jnp.square(mean), 0)
    inverse = lax.rsqrt(var + epsilon)
    y = ((wide - mean) * inverse * scale + bias).astype(x.dtype)
    return (y, mean, var), (x, mean, inverse, scale)


def _backward(epsilon: float, axis: int, saved: tuple, cotangents: tuple) -> tuple:
    """dx = (g − mean g − x̂·mean(g·x̂))/σ, where g = scale·dy."""
    x, mean, inverse, scale = saved
    wide, dy, count = x.astype(jnp.float32), cotangents[0].astype(jnp.float32), float(x.shape[axis])
    normed, d_bias = (wide - mean) * inverse, total(dy, axis=BATCH)
    if axis == BATCH:  # Summed without x̂, which then needs no memory.
        d_scale = (total(dy, wide, axis=BATCH) - mean * d_bias) * inverse
        dx = (dy - d_bias / count - normed * (d_scale / count)) * (scale * inverse)
    else:
        d_scale, g = total(dy, normed, axis=BATCH), dy * scale
        dx = g - total(g, axis=axis) / count - normed * (total(g, normed, axis=axis) / count)
        dx *= inverse
    return dx.astype(x.dtype), d_scale[0], d_bias[0]


def _plain(x: jax.Array, scale: jax.Array, bias: jax.Array, epsilon: float, axis: int) -> tuple:
    return _forward(x, scale, bias, epsilon, axis)[0]


_closed_form = jax.custom_vjp(_plain, nondiff_argnums=(3, 4))
_closed_form.defvjp(_forward, _backward)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _normalise(x: jax.Array, scale: jax.Array, bias: jax.Array, epsilon: float, axis: int) -> tuple:
    form = _plain if is_stock() else _closed_form
    y, *statistics = form(x.reshape(-1, x.shape[-1]), scale, bias, epsilon, axis)
    return y.reshape(x.shape), *(lax.stop_gradient(s.reshape(-1)) for s in statistics)


def layer_norm(x: jax.Array, scale: jax.Array, bias: jax.Array, epsilon: float) -> jax.Array:
    """scale·(x − μ)/√(σ² + ε) + bias, over the last axis."""
    return _normalise(x, scale, bias, epsilon, FEATURES)[0]


def batch_norm(
    x: jax.Array, scale: jax.Array, bias: jax.Array, epsilon: float
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The same over all axes but the last. Returns μ and σ² too, which carry no gradient."""
    return _normalise(x, scale, bias, epsilon, BATCH)
