"""Residual blocks: ResNet's two, and ResPNet's Respblock.

The last BatchNorm of each block starts with a scale of zero, so a deep network starts as a shallow
one. Each block takes its inner `width`, and the `stride` by which it shrinks the map.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Literal

import flax.linen as nn
import jax
import jax.numpy as jnp

from pvjax import ops
from pvjax.layers.basic import BatchNorm, ConvNorm, lecun_uniform
from pvjax.layers.stage import Stage

Merge = Literal["sum", "concatenate"]

_ZeroScaledConv = partial(ConvNorm, scale_init=nn.initializers.zeros)
_WINDOWS = ((3, 3), (1, 3), (3, 1), (5, 5), (7, 7))


def _add_shortcut(x: jax.Array, y: jax.Array, stride: int, train: bool) -> jax.Array:
    """Return ReLU(x + y), with x projected if the block has changed the shape."""
    if stride > 1 or x.shape != y.shape:
        x = ConvNorm(y.shape[-1], 1, stride, name="shortcut")(x, train)
    return nn.relu(x + y)


class BasicBlock(nn.Module):
    """ReLU(x + conv₃(conv₃ x))."""

    width: int
    stride: int

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        """Map `[N, H, W, C]` to `[N, H / stride, W / stride, width]`."""
        y = nn.relu(ConvNorm(self.width, 3, self.stride, name="conv1")(x, train))
        return _add_shortcut(
            x, _ZeroScaledConv(self.width, 3, name="conv2")(y, train), self.stride, train
        )


class Bottleneck(nn.Module):
    """ReLU(x + conv₁(conv₃(conv₁ x)))."""

    width: int
    stride: int

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        """Map `[N, H, W, C]` to `[N, H / stride, W / stride, 4 × width]`."""
        y = nn.relu(ConvNorm(self.width, name="conv1")(x, train))
        y = nn.relu(ConvNorm(self.width, 3, self.stride, name="conv2")(y, train))
        return _add_shortcut(
            x, _ZeroScaledConv(4 * self.width, name="conv3")(y, train), self.stride, train
        )


class Branches(nn.Module):
    """K₃ₓ₃ ∗ x, K₁ₓ₃ ∗ x, K₃ₓ₁ ∗ x, K₅ₓ₅ ∗ x and K₇ₓ₇ ∗ x, summed or concatenated.

    Summed, each has the width of x. Concatenated, as in Inception, each has a quarter of it.
    Convolution is linear in its kernel, so either is one 7×7 convolution with the five centred
    kernels merged in the same way.
    """

    stride: int
    merge: Merge = "sum"

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        """Convolve a map `[N, H, W, C]`, and shrink it by `stride`."""
        channels = x.shape[-1]
        features = channels if self.merge == "sum" else math.ceil(channels / 4)
        kernels = []
        for h, w in _WINDOWS:
            kernel = self.param(f"kernel_{h}x{w}", lecun_uniform, (h, w, channels, features))
            above, left = (7 - h) // 2, (7 - w) // 2
            kernels.append(jnp.pad(kernel, [(above, above), (left, left), (0, 0), (0, 0)]))
        merged = reduce(jnp.add, kernels) if self.merge == "sum" else jnp.concatenate(kernels, -1)
        return ops.conv(x, merged.astype(x.dtype), (self.stride, self.stride), ((3, 3), (3, 3)), 1)


class Respblock(nn.Module):
    """ReLU(x + conv₃(branches(conv₁ x))), where `merge` says how the `Branches` are joined."""

    width: int
    stride: int
    merge: Merge = "sum"

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        """Map `[N, H, W, C]` to `[N, H / stride, W / stride, 2 × width]`."""
        y = nn.relu(ConvNorm(self.width, name="conv1")(x, train))
        y = Branches(self.stride, self.merge, name="branches")(y)
        y = nn.relu(BatchNorm(name="norm")(y, train))
        return _add_shortcut(
            x, _ZeroScaledConv(2 * self.width, 3, name="conv3")(y, train), self.stride, train
        )


def residual_stage(block: Callable[..., nn.Module], index: int, count: int, width: int) -> Stage:
    """Build one stage. Each after the first halves the resolution and doubles the width.

    Args:
        block: Called as `(width, stride, name=...)`.
        index: The stage's position, from 0.
        count: The number of its blocks.
        width: That of the first stage's blocks.
    """
    strides = [2 if index > 0 and position == 0 else 1 for position in range(count)]
    blocks = [partial(block, width * 2**index, stride) for stride in strides]
    return Stage(blocks, name=f"stage{index + 1}")
