"""Residual blocks: ResNet's two and ResPNet's Respblock.

The last BatchNorm of each starts at scale zero, so a deep stack starts as a shallow one.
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

_LastConv = partial(ConvNorm, scale_init=nn.initializers.zeros)
_WINDOWS = ((3, 3), (1, 3), (3, 1), (5, 5), (7, 7))


def _join(x: jax.Array, y: jax.Array, stride: int, train: bool) -> jax.Array:
    """ReLU(x + y), with x projected where the shape changes."""
    if stride > 1 or x.shape != y.shape:
        x = ConvNorm(y.shape[-1], 1, stride, name="shortcut")(x, train)
    return nn.relu(x + y)


class BasicBlock(nn.Module):
    """ReLU(x + conv₃(conv₃ x))."""

    width: int
    stride: int

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        y = nn.relu(ConvNorm(self.width, 3, self.stride, name="conv1")(x, train))
        return _join(x, _LastConv(self.width, 3, name="conv2")(y, train), self.stride, train)


class Bottleneck(nn.Module):
    """ReLU(x + conv₁(conv₃(conv₁ x))), which ends at four times its width."""

    width: int
    stride: int

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        y = nn.relu(ConvNorm(self.width, name="conv1")(x, train))
        y = nn.relu(ConvNorm(self.width, 3, self.stride, name="conv2")(y, train))
        return _join(x, _LastConv(4 * self.width, name="conv3")(y, train), self.stride, train)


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
        channels = x.shape[-1]
        features = channels if self.merge == "sum" else math.ceil(channels / 4)
        kernels = []
        for h, w in _WINDOWS:
            kernel = self.param(f"kernel_{h}x{w}", lecun_uniform, (h, w, channels, features))
            kernels.append(jnp.pad(kernel, [(3 - h // 2,) * 2, (3 - w // 2,) * 2, (0, 0), (0, 0)]))
        merged = reduce(jnp.add, kernels) if self.merge == "sum" else jnp.concatenate(kernels, -1)
        return ops.conv(x, merged.astype(x.dtype), (self.stride, self.stride), ((3, 3), (3, 3)), 1)


class Respblock(nn.Module):
    """ReLU(x + conv₃(branches(conv₁ x))), which ends at twice its width."""

    width: int
    stride: int
    merge: Merge = "sum"

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        y = nn.relu(ConvNorm(self.width, name="conv1")(x, train))
        y = Branches(self.stride, self.merge, name="branches")(y)
        y = nn.relu(BatchNorm(name="norm")(y, train))
        return _join(x, _LastConv(2 * self.width, 3, name="conv3")(y, train), self.stride, train)


def residual_stage(block: Callable[..., nn.Module], index: int, count: int, width: int) -> Stage:
    """Stage `index`, from 0. Each after the first halves the resolution and doubles the width."""
    strides = [2 if index and not b else 1 for b in range(count)]
    return Stage([partial(block, width * 2**index, s) for s in strides], name=f"stage{index + 1}")
