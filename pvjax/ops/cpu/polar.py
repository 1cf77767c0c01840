"""Muon's Newton-Schulz iteration, computed on the small Gram matrix.

Each step is X ← (a + b·XXᵀ + c·(XXᵀ)²)·X, which takes X = UΣVᵀ towards UVᵀ. Its factor depends
only on XXᵀ, so all five factors can be multiplied together before X is touched again.
"""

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
    """Return the result of Optax's iteration, while reading x twice and never transposing it.

    Squaring the singular values needs true float32 products, so this form is for a CPU only.

    Args:
        x: An array that is read as a batch of matrices.
        rows: The axes that form a matrix's rows.
        columns: The axes that form its columns. Any other axes form the batch.
    """
    batch_axes = [axis for axis in range(x.ndim) if axis not in rows + columns]
    order = (*batch_axes, *rows, *columns)
    ordered = x.transpose(order)
    height = math.prod(x.shape[axis] for axis in rows)
    width = math.prod(x.shape[axis] for axis in columns)

    matrices = ordered.reshape(-1, height, width)
    if height <= width:
        matrices = _inverse_root(matrices @ matrices.mT) @ matrices
    else:
        matrices = matrices @ _inverse_root(matrices.mT @ matrices)
    return matrices.reshape(ordered.shape).transpose(np.argsort(order))


@jax.jit
def _inverse_root(gram: jax.Array) -> jax.Array:
    """Return the product of all steps' factors, times the gain that scales X to a norm of 1."""
    identity = np.eye(gram.shape[1], dtype=gram.dtype)
    gain = lax.rsqrt((gram * identity).sum((1, 2), keepdims=True) + 1e-24)

    def step(_: int, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        gram, product = carry
        factor = A * identity + B * gram + C * (gram @ gram)
        return factor @ gram @ factor, factor @ product

    _, product = lax.fori_loop(0, STEPS, step, (gram * jnp.square(gain), gain * identity))
    return product
