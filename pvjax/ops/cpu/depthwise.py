"""Depthwise convolution as shifted multiply-adds, which XLA fuses into one vectorised loop."""

import functools

import jax
import jax.numpy as jnp
from jax import lax

from pvjax.ops.cpu.loops import added, unfused
from pvjax.ops.cpu.windows import Windows

MAX_UNROLLED = 28


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def depthwise(x: jax.Array, kernel: jax.Array, windows: Windows) -> jax.Array:
    """y[p, c] = Σₜ x[p + t, c]·kernel[t, c]."""

    def weigh(x: jax.Array, kernel: jax.Array) -> jax.Array:
        return added(tap * kernel[at] for at, tap in windows.taps(x))

    return unfused(weigh, windows.pad(x), kernel)


def _input_gradient(g: jax.Array, kernel: jax.Array, windows: Windows) -> jax.Array:
    back = windows.transposed()

    def spread(g: jax.Array, phases: jax.Array) -> jax.Array:
        return added(tap[:, :, None, :, None] * phases[at][:, None] for at, tap in back.taps(g))

    return windows.interleave(unfused(spread, back.pad(g), windows.phases(kernel)))


def _kernel_gradient(x: jax.Array, g: jax.Array, windows: Windows) -> jax.Array:
    """Σₚ x[p + t]·g[p], a run of pixels at a time: the sum for each image stays in the cache.

    A reduction for each tap would read both maps again, up to 49 times.
    """
    n, rows, columns, channels = g.shape
    run = max(d for d in range(1, MAX_UNROLLED + 1) if columns % d == 0)
    x, (sy, sx) = windows.pad(x), windows.strides
    cut = functools.partial(lax.dynamic_slice, allow_negative_indices=False)
    shape = (n, *windows.shape, channels)

    def add_run(y: jax.Array, first: jax.Array, total: jax.Array) -> jax.Array:
        starts = range(run) if run == columns else [first + j for j in range(run)]
        return total.reshape(shape) + added(
            cut(x, (0, y * sy, j * sx, 0), shape) * cut(g, (0, y, j, 0), (n, 1, 1, channels))
            for j in starts
        )

    def step(i: jax.Array, total: jax.Array) -> jax.Array:
        """The sums are carried flat, or XLA would add to them in place (see `unfused`)."""
        y, first = lax.div(i, columns // run), lax.rem(i, columns // run) * run
        return unfused(add_run, y, first, total).reshape(n, -1)

    total = lax.fori_loop(0, rows * columns // run, step, jnp.zeros(shape, "f").reshape(n, -1))
    return total.sum(0).reshape(shape[1:]).astype(g.dtype)


def _forward(x: jax.Array, kernel: jax.Array, windows: Windows) -> tuple[jax.Array, tuple]:
    return depthwise(x, kernel, windows), (x, kernel)


def _backward(windows: Windows, saved: tuple, g: jax.Array) -> tuple[jax.Array, jax.Array]:
    x, kernel = saved
    return _input_gradient(g, kernel, windows), _kernel_gradient(x, g, windows)


depthwise.defvjp(_forward, _backward)
