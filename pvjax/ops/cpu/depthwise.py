"""Depthwise convolution as shifted multiply-adds, which XLA fuses into one vectorised loop."""

import functools

import jax
import jax.numpy as jnp
from jax import lax

from pvjax.ops.cpu.loops import add_all, unfused
from pvjax.ops.cpu.windows import Windows

MAX_UNROLLED_PIXELS = 28


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def depthwise(x: jax.Array, kernel: jax.Array, windows: Windows) -> jax.Array:
    """Compute y[p, c] = Σₜ x[p + t, c]·kernel[t, c], for x [N, H, W, C] and kernel [i, j, C]."""

    def weigh(padded: jax.Array, kernel: jax.Array) -> jax.Array:
        return add_all(pixels * kernel[tap] for tap, pixels in windows.taps(padded))

    return unfused(weigh, windows.pad(x), kernel)


def _input_gradient(dy: jax.Array, kernel: jax.Array, windows: Windows) -> jax.Array:
    """Compute dx as a depthwise convolution of dy at stride 1, one block of the input at a time."""
    transposed = windows.transposed()

    def spread(padded: jax.Array, phases: jax.Array) -> jax.Array:
        return add_all(
            pixels[:, :, None, :, None] * phases[tap][:, None]
            for tap, pixels in transposed.taps(padded)
        )

    return windows.interleave(unfused(spread, transposed.pad(dy), windows.phases(kernel)))


def _kernel_gradient(x: jax.Array, dy: jax.Array, windows: Windows) -> jax.Array:
    """Compute Σₚ x[p + t]·dy[p] for all taps t, in a loop over runs of pixels in a row.

    Each image's sums then stay in the cache. A reduction for each tap would read both maps
    again, up to 49 times.
    """
    images, rows, columns, channels = dy.shape
    run = max(length for length in range(1, MAX_UNROLLED_PIXELS + 1) if columns % length == 0)
    runs_per_row = columns // run
    padded, (stride_y, stride_x) = windows.pad(x), windows.strides
    cut = functools.partial(lax.dynamic_slice, allow_negative_indices=False)
    sums_shape = (images, *windows.shape, channels)

    def add_run(row: jax.Array, first_column: jax.Array, sums: jax.Array) -> jax.Array:
        products = []
        for offset in range(run):
            column = offset if runs_per_row == 1 else first_column + offset
            window = cut(padded, (0, row * stride_y, column * stride_x, 0), sums_shape)
            products.append(window * cut(dy, (0, row, column, 0), (images, 1, 1, channels)))
        return sums.reshape(sums_shape) + add_all(products)

    def step(index: jax.Array, sums: jax.Array) -> jax.Array:
        row, first_column = lax.div(index, runs_per_row), lax.rem(index, runs_per_row) * run
        return unfused(add_run, row, first_column, sums).reshape(images, -1)

    # The sums are carried flat, or XLA would add to them in place (see `unfused`).
    zeros = jnp.zeros(sums_shape, jnp.float32).reshape(images, -1)
    sums = lax.fori_loop(0, rows * runs_per_row, step, zeros)
    return sums.sum(0).reshape(sums_shape[1:]).astype(dy.dtype)


def _forward(x: jax.Array, kernel: jax.Array, windows: Windows) -> tuple[jax.Array, tuple]:
    """Convolve, and save the inputs for the backward pass."""
    return depthwise(x, kernel, windows), (x, kernel)


def _backward(windows: Windows, saved: tuple, dy: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the gradients of the map and of the kernel."""
    x, kernel = saved
    return _input_gradient(dy, kernel, windows), _kernel_gradient(x, dy, windows)


depthwise.defvjp(_forward, _backward)
