"""Convolutions as matrix products, for a stack of trials on a GPU.

`vmap` over the trials turns a convolution into a grouped one. With few channels per group, cuDNN
either starts a program for each trial or leaves the tensor cores unused. A matrix product turns
into one batched product instead. A tap is one position in the window: a 3×3 kernel has nine.
"""

import jax
import jax.numpy as jnp
from einops import rearrange

from pvjax.ops.cpu.windows import Padding, Pair, Windows

MAX_VALUES_PER_PIXEL = 600
"""Unless its windows tile the map, a product stores a value for each tap and channel at each pixel.
A convolution that would need more than this many stays a convolution."""


def suits(kernel_shape: tuple[int, ...], strides: Pair) -> bool:
    """Tell whether a convolution by a kernel [height, width, C, O] is better as a product."""
    height, width, inputs, outputs = kernel_shape
    channels = outputs if _projects_first(kernel_shape, strides) else inputs
    return (height, width) == strides or height * width * channels <= MAX_VALUES_PER_PIXEL


def conv(x: jax.Array, kernel: jax.Array, strides: Pair, padding: Padding) -> jax.Array:
    """Compute `ops.conv` with one group, by one matrix product.

    Args:
        x: A map [N, H, W, C].
        kernel: [height, width, C, O].
        strides: The steps down and across.
        padding: The zeros to add before and after the map, down and across.

    Returns:
        A map [N, H′, W′, O].
    """
    height, width, _, outputs = kernel.shape
    windows = Windows((x.shape[1], x.shape[2]), (height, width), strides, padding)
    padded = jnp.pad(x, ((0, 0), *padding, (0, 0)))

    # Windows that tile the map are only rearranged.
    if (height, width) == strides:
        rows, columns = windows.grid
        tiled = padded[:, : rows * height, : columns * width]
        patches = rearrange(tiled, "n (y i) (x j) c -> n y x (i j c)", i=height, j=width)
        return patches @ kernel.reshape(-1, outputs)

    # Each pixel is projected for all taps, and then the results are shifted and added.
    if _projects_first(kernel.shape, strides):
        projected = padded @ rearrange(kernel, "i j c o -> c (i j o)")
        total = jnp.zeros((), jnp.float32)  # In bfloat16, each addition would round.
        for tap, (_, pixels) in enumerate(windows.taps(projected)):
            total += pixels[..., tap * outputs : (tap + 1) * outputs]
        return total.astype(x.dtype)

    patches = jnp.concatenate([pixels for _, pixels in windows.taps(padded)], -1)
    return patches @ kernel.reshape(-1, outputs)


def _projects_first(kernel_shape: tuple[int, ...], strides: Pair) -> bool:
    """Tell whether the outputs of all taps take less memory than their inputs."""
    _, _, inputs, outputs = kernel_shape
    return strides == (1, 1) and outputs < inputs
