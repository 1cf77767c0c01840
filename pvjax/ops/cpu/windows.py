"""The geometry of sliding windows, which our own forms of convolution and pooling share.

A tap is one position inside the window: a 3×3 kernel has nine.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from einops import rearrange
from jax import lax

from pvjax.ops.cpu.loops import unfused

Pair = tuple[int, int]
Padding = tuple[tuple[int, int], ...]
Axes = tuple[int, ...]

VECTOR_CHANNELS = 8


@dataclass(frozen=True)
class Axis:
    """The sizes of `Windows` along the map's height or its width, in pixels."""

    size: int
    window: int
    stride: int
    pad_before: int
    pad_after: int

    @property
    def padded_size(self) -> int:
        """The map's size with its padding."""
        return self.pad_before + self.size + self.pad_after

    @property
    def count(self) -> int:
        """The number of windows along this axis."""
        return (self.padded_size - self.window) // self.stride + 1


@dataclass(frozen=True)
class Windows:
    """Windows that slide over a map [N, H, W, C].

    Attributes:
        size: The map's height and width.
        shape: A window's height and width.
        strides: The steps between windows, down and across.
        padding: The pixels added before and after the map, down and across.
    """

    size: Pair
    shape: Pair
    strides: Pair
    padding: Padding

    @property
    def axes(self) -> list[Axis]:
        """The same geometry as one `Axis` for the height and one for the width."""
        return [
            Axis(self.size[i], self.shape[i], self.strides[i], *self.padding[i]) for i in (0, 1)
        ]

    @property
    def grid(self) -> Pair:
        """The number of windows down and across."""
        down, across = self.axes
        return down.count, across.count

    @property
    def is_padded(self) -> bool:
        """Whether any side of the map has padding."""
        return any(before or after for before, after in self.padding)

    def pad(self, x: jax.Array, value: float = 0.0) -> jax.Array:
        """Return the map with its padding, which is filled with `value`."""
        if not self.is_padded:
            return x
        down, across = self.padding
        config = [(0, 0, 0), (*down, 0), (*across, 0), (0, 0, 0)]
        return unfused(lambda x: lax.pad(x, jnp.asarray(value, x.dtype), config), x)

    def taps(self, padded: jax.Array) -> Iterator[tuple[Pair, jax.Array]]:
        """Yield each tap (i, j) with the pixels [N, *grid, C] that it sees in the padded map."""
        (rows, columns), (stride_y, stride_x) = self.grid, self.strides
        images, _, _, channels = padded.shape
        for i, j in itertools.product(range(self.shape[0]), range(self.shape[1])):
            last_y, last_x = i + (rows - 1) * stride_y, j + (columns - 1) * stride_x
            stop = (images, last_y + 1, last_x + 1, channels)
            yield (i, j), lax.slice(padded, (0, i, j, 0), stop, (1, stride_y, stride_x, 1))

    def patches(self, x: jax.Array) -> jax.Array:
        """Return a matrix with one row for each window (im2col), from the unpadded map.

        Each row of a window is contiguous in memory, so it is gathered as one slice.
        """
        images, (height, width), channels = len(x), self.shape, x.shape[3]
        slice_shape: tuple[int, ...]
        if channels < VECTOR_CHANNELS:  # One pixel would not fill a vector, so the slice is flat.
            source, pixel_size, slice_shape = self.pad(x).reshape(-1), channels, (width * channels,)
        else:
            source, pixel_size, slice_shape = (
                self.pad(x).reshape(-1, channels),
                1,
                (width, channels),
            )
        axes = lax.GatherDimensionNumbers(tuple(range(1, 1 + len(slice_shape))), (), (0,))

        def gather(source: jax.Array, starts: jax.Array) -> jax.Array:
            return lax.gather(source, starts, axes, slice_shape, mode="promise_in_bounds")

        starts = unfused(lambda: pixel_size * self._row_starts(images)).reshape(-1, 1)
        return unfused(gather, source, starts).reshape(-1, height * width * channels)

    def _row_starts(self, images: int) -> jax.Array:
        """Return the first pixel of each row of each window, as an index into the padded batch."""
        down, across = self.axes
        n, y, x, row = jnp.ogrid[:images, : down.count, : across.count, : down.window]
        line = n * down.padded_size + y * down.stride + row
        return line * across.padded_size + x * across.stride

    def transposed(self) -> "Windows":
        """Return the windows over the output that reach each stride-sized block of the input.

        Together with `phases` and `interleave`, they turn the input gradient of a strided
        operation into an operation of stride 1, with no zeros between the pixels.
        """
        shape, padding = [], []
        for axis in self.axes:
            before = (axis.window - 1 - axis.pad_before) // axis.stride
            after = (axis.stride - 1 + axis.pad_before) // axis.stride
            blocks = -(-axis.size // axis.stride)
            shape.append(before + 1 + after)
            padding.append((before, blocks + after - axis.count))
        return Windows(self.grid, (shape[0], shape[1]), (1, 1), tuple(padding))

    def phases(self, kernel: jax.Array) -> jax.Array:
        """Rearrange a kernel [i, j, ...] as [u, v, a, b, ...] for the `transposed` windows.

        (u, v) is a tap of those windows, and (a, b) is a pixel of the stride-sized block of the
        input. The entry is zero where no weight connects the two.
        """
        padding = []
        for axis, reach in zip(self.axes, self.transposed().shape, strict=True):
            blocks_before = (axis.stride - 1 + axis.pad_before) // axis.stride
            front = blocks_before * axis.stride - axis.pad_before
            padding.append((front, reach * axis.stride - axis.window - front))
        kernel = jnp.pad(kernel, padding + [(0, 0)] * (kernel.ndim - 2))
        a, b = self.strides
        return rearrange(kernel, "(u a) (v b) ... -> u v a b ...", a=a, b=b)[::-1, ::-1]

    def interleave(self, blocks: jax.Array) -> jax.Array:
        """Join stride-sized blocks [N, rows, a, columns, b, C] into a map of the input's size."""
        x = rearrange(blocks, "n y a x b c -> n (y a) (x b) c")
        return x[:, : self.size[0], : self.size[1]]
