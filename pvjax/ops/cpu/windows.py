"""The geometry of sliding windows, shared by the CPU convolutions and pooling."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from einops import rearrange
from jax import lax

from pvjax.ops.cpu.loops import unfused

Pair = tuple[int, int]
Padding = tuple[tuple[int, int], ...]
Axes = tuple[int, ...]


class Windows(NamedTuple):
    """Windows of `shape`, every `strides` pixels, over a map of `size` with `padding` around it."""

    size: Pair
    shape: Pair
    strides: Pair
    padding: Padding

    @property
    def grid(self) -> Pair:
        """The number of windows down and across."""
        rows, columns = ((n + sum(m) - k) // s + 1 for n, k, s, m in zip(*self, strict=True))
        return rows, columns

    def pad(self, x: jax.Array, value: float = 0.0) -> jax.Array:
        if not any(map(any, self.padding)):
            return x
        config = [(0, 0, 0), *((*margin, 0) for margin in self.padding), (0, 0, 0)]
        return unfused(lambda x: lax.pad(x, jnp.asarray(value, x.dtype), config), x)

    def taps(self, x: jax.Array) -> Iterator[tuple[Pair, jax.Array]]:
        """For each place in the window, the pixels that the padded map's windows have there."""
        (rows, columns), (sy, sx) = self.grid, self.strides
        for i, j in itertools.product(*map(range, self.shape)):
            stop = (len(x), i + (rows - 1) * sy + 1, j + (columns - 1) * sx + 1, x.shape[3])
            yield (i, j), lax.slice(x, (0, i, j, 0), stop, (1, sy, sx, 1))

    def starts(self, images: int) -> jax.Array:
        """The first pixel of each row of each window, as an index into the padded batch."""
        height, width = (n + sum(m) for n, m in zip(self.size, self.padding, strict=True))
        n, y, x, row = jnp.ogrid[:images, : self.grid[0], : self.grid[1], : self.shape[0]]
        return (n * height + y * self.strides[0] + row) * width + x * self.strides[1]

    def patches(self, x: jax.Array) -> jax.Array:
        """One row for each window (im2col). A window's row is contiguous, so it is one copy."""
        images, (height, width), channels = len(x), self.shape, x.shape[3]
        run: tuple[int, ...]
        if channels < 8:  # Too few to fill a vector: copy the run as one row.
            x, stride, run = self.pad(x).reshape(-1), channels, (width * channels,)
        else:
            x, stride, run = self.pad(x).reshape(-1, channels), 1, (width, channels)
        starts = unfused(lambda: stride * self.starts(images)).reshape(-1, 1)
        axes = lax.GatherDimensionNumbers(tuple(range(1, 1 + len(run))), (), (0,))
        x = unfused(lambda x, at: lax.gather(x, at, axes, run, mode="promise_in_bounds"), x, starts)
        return x.reshape(-1, height * width * channels)

    def transposed(self) -> "Windows":
        """The windows over the output that reach each stride-sized block of the input.

        With `phases` and `interleave`, it turns the input gradient of a strided operation into
        an operation of stride 1, with no zeros between the pixels.
        """
        shape, padding = [], []
        for n, k, s, (low, _), count in zip(*self, self.grid, strict=True):
            before, after = (k - 1 - low) // s, (s - 1 + low) // s
            shape.append(before + 1 + after)
            padding.append((before, -(-n // s) + after - count))
        return Windows(self.grid, (shape[0], shape[1]), (1, 1), tuple(padding))

    def phases(self, kernel: jax.Array) -> jax.Array:
        """The kernel by place in a transposed window, then by place in the block. 0 if none."""
        back = self.transposed()
        config = []
        for k, s, (low, _), reach in zip(*self[1:], back.shape, strict=True):
            front = (s - 1 + low) // s * s - low
            config.append((front, reach * s - k - front))
        kernel = jnp.pad(kernel, config + [(0, 0)] * (kernel.ndim - 2))
        a, b = self.strides
        return rearrange(kernel, "(u a) (v b) ... -> u v a b ...", a=a, b=b)[::-1, ::-1]

    def interleave(self, blocks: jax.Array) -> jax.Array:
        x = rearrange(blocks, "n y a x b c -> n (y a) (x b) c")
        return x[:, : self.size[0], : self.size[1]]
