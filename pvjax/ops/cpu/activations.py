"""Activations that store their input alone: computing again costs less than reading memory."""

import jax
import jax.numpy as jnp

from pvjax.ops.cpu.loops import unfused


def _gelu(x: jax.Array) -> jax.Array:
    return 0.5 * x * (1 + jax.lax.erf(x * 0.5**0.5))


def _swish_backward(x: jax.Array, g: jax.Array) -> tuple[jax.Array]:
    """By tanh, since XLA would share the same expression with the forward pass."""
    t = jnp.tanh(x / 2)
    return (g * (1 + t) * (0.5 + 0.25 * x * (1 - t)),)


gelu = jax.custom_vjp(_gelu)
gelu.defvjp(
    lambda x: (_gelu(x), x), lambda x, g: (unfused(lambda x, g: jax.vjp(_gelu, x)[1](g)[0], x, g),)
)
swish = jax.custom_vjp(lambda x: x / (1 + jnp.exp(-x)))
swish.defvjp(lambda x: (swish(x), x), _swish_backward)
