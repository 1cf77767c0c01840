"""Matrix products."""

import jax
import jax.numpy as jnp
import numpy as np

from pvjax.ops.cpu.loops import unfused


def matmul(x: jax.Array, weights: jax.Array) -> jax.Array:
    """With the leading axes merged, both gradients are plain products too."""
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
    return unfused(lambda a, b: _product(a.T, b), a, b)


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
