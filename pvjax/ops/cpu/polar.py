"""Muon's Newton-Schulz iteration, X ← (a + b·XXᵀ + c·(XXᵀ)²)·X, which takes UΣVᵀ towards UVᵀ."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pvjax.ops.cpu.windows import Axes

A, B, C = 3.4445, -4.7750, 2.0315
STEPS = 5


@functools.partial(jax.jit, static_argnums=(1, 2))
def orthogonalise(x: jax.Array, rows: Axes, columns: Axes) -> jax.Array:
    """Optax's iteration, on the small square XXᵀ alone: X is read twice, and never transposed.

    Squaring the singular values needs true float32 products, so this form is for a CPU.
    """
    order = (*(a for a in range(x.ndim) if a not in rows + columns), *rows, *columns)
    moved = x.transpose(order)
    height, width = (math.prod(x.shape[a] for a in axes) for axes in (rows, columns))
    m = moved.reshape(-1, height, width)
    m = _inverse_root(m @ m.mT) @ m if height <= width else m @ _inverse_root(m.mT @ m)
    return m.reshape(moved.shape).transpose(np.argsort(order))


@jax.jit
def _inverse_root(gram: jax.Array) -> jax.Array:
    """The product of all the steps' factors, for X scaled to a norm of 1."""
    identity = np.eye(gram.shape[1], dtype=gram.dtype)
    gain = lax.rsqrt((gram * identity).sum((1, 2), keepdims=True) + 1e-24)

    def step(_: int, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        gram, product = carry
        factor = A * identity + B * gram + C * (gram @ gram)
        return factor @ gram @ factor, factor @ product

    return lax.fori_loop(0, STEPS, step, (gram * jnp.square(gain), gain * identity))[1]
