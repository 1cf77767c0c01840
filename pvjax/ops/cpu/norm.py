"""LayerNorm and BatchNorm with closed-form gradients.

These need two reductions, where automatic differentiation would make five. Below, x̂ is the
normalised input, (x − μ)/σ.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import lax

from pvjax.ops.cpu.loops import sum_of_products, unfused
from pvjax.ops.cpu.windows import Axes


def normalise(
    x: jax.Array, scale: jax.Array, bias: jax.Array, epsilon: float, by_batch: bool
) -> tuple:
    """Return scale·x̂ + bias, μ and σ², over the last axis or, if `by_batch`, over all others.

    The map keeps its shape, because a reshape would stop its neighbours from fusing with it.
    """
    axes = tuple(range(x.ndim - 1)) if by_batch else (-1,)
    return _normalise(x, scale, bias, epsilon, axes)


@functools.partial(jax.custom_vjp, nondiff_argnums=(3, 4))
def _normalise(
    x: jax.Array, scale: jax.Array, bias: jax.Array, epsilon: float, axes: Axes
) -> tuple:
    """Normalise over `axes`. Gradients flow through the first result only."""
    return _forward(x, scale, bias, epsilon, axes)[0]


def _mean(*factors: jax.Array, axes: Axes) -> jax.Array:
    """Return the mean over `axes` of the product of the factors."""
    count = math.prod(factors[0].shape[axis] for axis in axes)
    return sum_of_products(*factors, axis=axes) / float(count)


def _forward(
    x: jax.Array, scale: jax.Array, bias: jax.Array, epsilon: float, axes: Axes
) -> tuple[tuple, tuple]:
    """Return the results, and what the backward pass needs. Statistics are taken in float32."""
    x32 = x.astype(jnp.float32)
    mean = _mean(x32, axes=axes)
    var = jax.nn.relu(_mean(x32, x32, axes=axes) - jnp.square(mean))
    inverse_std = lax.rsqrt(var + epsilon)
    y = ((x32 - mean) * inverse_std * scale + bias).astype(x.dtype)
    return (y, mean, var), (x, mean, inverse_std, scale)


def _backward(epsilon: float, axes: Axes, saved: tuple, cotangents: tuple) -> tuple:
    """Return the gradients of x, scale and bias.

    With g = scale·dy, the first is dx = (g − mean g − x̂·mean(g·x̂))/σ.
    """
    x, mean, inverse_std, scale = saved
    x32, dy = x.astype(jnp.float32), cotangents[0].astype(jnp.float32)
    batch_axes = tuple(range(x.ndim - 1))
    d_bias = sum_of_products(dy, axis=batch_axes)

    if axes == batch_axes:
        # Σ dy·x̂ is summed without x̂, which then needs no memory.
        d_scale = (sum_of_products(dy, x32, axis=batch_axes) - mean * d_bias) * inverse_std
        dx = unfused(_batch_norm_dx, dy, x32, mean, inverse_std, scale, d_bias, d_scale)
    else:
        normed, g = (x32 - mean) * inverse_std, dy * scale
        d_scale = sum_of_products(dy, normed, axis=batch_axes)
        mean_g, mean_g_normed = _mean(g, axes=axes), _mean(g, normed, axes=axes)
        dx = unfused(_layer_norm_dx, g, normed, mean_g, mean_g_normed, inverse_std)
    return dx.astype(x.dtype), d_scale.reshape(-1), d_bias.reshape(-1)


def _layer_norm_dx(*arrays: jax.Array) -> jax.Array:
    """Apply the formula of `_backward` as it stands."""
    g, normed, mean_g, mean_g_normed, inverse_std = arrays
    return (g - mean_g - normed * mean_g_normed) * inverse_std


def _batch_norm_dx(*arrays: jax.Array) -> jax.Array:
    """Apply the formula of `_backward`, whose two means follow from the parameters' gradients."""
    dy, x, mean, inverse_std, scale, d_bias, d_scale = arrays
    count = float(math.prod(x.shape[:-1]))
    centred = dy - d_bias / count - (x - mean) * inverse_std * (d_scale / count)
    return centred * (scale * inverse_std)


_normalise.defvjp(_forward, _backward)
