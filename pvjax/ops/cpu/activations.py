"""GELU and swish with gradients that store only their input.

On a CPU, computing the activation again in the backward pass costs less than reading it back.
"""

import jax
import jax.numpy as jnp

from pvjax.ops.cpu.loops import unfused


def _gelu(x: jax.Array) -> jax.Array:
    """Compute the exact GELU, with JAX's own gradient."""
    return 0.5 * x * (1 + jax.lax.erf(x * 0.5**0.5))


@jax.custom_vjp
def gelu(x: jax.Array) -> jax.Array:
    """Compute x·Φ(x), where Φ is the standard normal distribution function."""
    return _gelu(x)


def _gelu_backward(x: jax.Array, dy: jax.Array) -> tuple[jax.Array]:
    """Compute GELU's input gradient in one loop, which shares nothing with the forward pass."""

    def gradient(x: jax.Array, dy: jax.Array) -> jax.Array:
        _, pullback = jax.vjp(_gelu, x)
        return pullback(dy)[0]

    return (unfused(gradient, x, dy),)


gelu.defvjp(lambda x: (_gelu(x), x), _gelu_backward)


@jax.custom_vjp
def swish(x: jax.Array) -> jax.Array:
    """Compute x·σ(x)."""
    return x / (1 + jnp.exp(-x))


def _swish_backward(x: jax.Array, dy: jax.Array) -> tuple[jax.Array]:
    """Compute swish's input gradient from tanh, as XLA would store and reuse the forward exp."""
    tanh = jnp.tanh(x / 2)
    return (dy * (1 + tanh) * (0.5 + 0.25 * x * (1 - tanh)),)


swish.defvjp(lambda x: (swish(x), x), _swish_backward)
