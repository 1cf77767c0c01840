"""Matrix products whose gradients are also plain products, with no transposed copies."""

import jax
import jax.numpy as jnp
import numpy as np

from pvjax.ops.cpu.loops import unfused


def matmul(x: jax.Array, weights: jax.Array) -> jax.Array:
    """Multiply x [..., C] by weights [C, O], with the leading axes merged into one."""
    dtype = jnp.result_type(x, weights)
    rows = x.reshape(-1, x.shape[-1]).astype(dtype)
    return _product(rows, weights.astype(dtype)).reshape(*x.shape[:-1], -1)


@jax.custom_vjp
def _product(a: jax.Array, b: jax.Array) -> jax.Array:
    """Compute a·b in at least float32, without which XLA uses no bfloat16 instructions."""
    accumulator = jnp.promote_types(a.dtype, jnp.float32)
    return jnp.matmul(a, b, preferred_element_type=accumulator).astype(a.dtype)


def _product_backward(saved: tuple, dy: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Compute both gradients with `_product`, so that they too accumulate in float32."""
    a, b = saved
    return _product(dy, b.T), transposed_product(a, dy)


_product.defvjp(lambda a, b: (_product(a, b), (a, b)), _product_backward)


@jax.jit
def transposed_product(a: jax.Array, b: jax.Array) -> jax.Array:
    """Compute aᵀ·b for a [R, C] and b [R, O], with the wider one on the right, which is faster."""
    if a.shape[1] > b.shape[1]:
        return transposed_product(b, a).T
    return unfused(lambda a, b: _product(a.T, b), a, b)


@jax.custom_vjp
def left_multiply(matrix: jax.Array | np.ndarray, stack: jax.Array) -> jax.Array:
    """Multiply each matrix of stack [B, K, C] from the left by one constant matrix [M, K].

    The result is [B, M, C], and `matrix` gets no gradient. `matrix @ stack` would compute the
    result in another order, and then transpose it.
    """
    return jnp.broadcast_to(matrix, (len(stack), *matrix.shape)) @ stack


left_multiply.defvjp(
    lambda matrix, stack: (left_multiply(matrix, stack), matrix),
    lambda matrix, dy: (None, left_multiply(matrix.T, dy)),
)
