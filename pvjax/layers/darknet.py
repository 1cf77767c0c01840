"""The blocks of the YOLO family."""

from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
from einops import repeat

from pvjax.layers.basic import BatchNorm, Conv, Padding, max_pool


def leaky(x: jax.Array) -> jax.Array:
    return nn.leaky_relu(x, 0.1)


def mish(x: jax.Array) -> jax.Array:
    """x·tanh(softplus x), with one exponential: tanh(log(1 + e)) = n/(n + 2) for n = e·(e + 2)."""
    e = jnp.exp(jnp.where(x > 15, 15, x))
    return x * (1 - 2 / (e * (e + 2) + 2))


class ConvBnAct(nn.Module):
    """A convolution, BatchNorm and an activation. An even kernel tiles the map without overlap."""

    features: int
    kernel: int = 1
    stride: int = 1
    activation: Callable[[jax.Array], jax.Array] = leaky

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        padding: Padding = "centred" if self.kernel % 2 else "SAME"
        x = Conv(self.features, self.kernel, self.stride, padding, use_bias=False, name="conv")(x)
        return self.activation(BatchNorm(name="norm")(x, train))


class Chain(nn.Module):
    """An odd number of units: 1×1 to `features`, 3×3 to twice that, and so on in turn."""

    features: int
    units: int

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        for i in range(self.units):
            features, kernel = (2 * self.features, 3) if i % 2 else (self.features, 1)
            x = ConvBnAct(features, kernel, name=f"unit{i}")(x, train)
        return x


class DenseBlock(nn.Module):
    """xₗ = [xₗ₋₁, conv₃(conv₁ xₗ₋₁)], and then a 1×1 unit back to the first width."""

    layers: int

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        width = x.shape[-1]
        for i in range(self.layers):
            new = ConvBnAct(width // 2, name=f"reduce{i}")(x, train)
            new = ConvBnAct(max(16, width // 8), 3, name=f"grow{i}")(new, train)
            x = jnp.concatenate([x, new], -1)
        return ConvBnAct(width, name="transition")(x, train)


class CspStage(nn.Module):
    """Halve the resolution, send one part through residual blocks, and join it to the other."""

    features: int
    blocks: int
    part: int

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        def unit(
            name: str, x: jax.Array, features: int, kernel: int = 1, stride: int = 1
        ) -> jax.Array:
            return ConvBnAct(features, kernel, stride, mish, name=name)(x, train)

        x = unit("down", x, self.features, 3, 2)
        shortcut, x = unit("shortcut", x, self.part), unit("enter", x, self.part)
        for b in range(self.blocks):
            x += unit(f"expand{b}", unit(f"reduce{b}", x, self.features // 2), self.part, 3)
        x = jnp.concatenate([unit("leave", x, self.part), shortcut], -1)
        return unit("join", x, self.features)


def pyramid_pool(x: jax.Array) -> jax.Array:
    """SPP: x beside its maxima over 5, 9 and 13 pixels. Each is the 5×5 maximum of the last."""
    maps = [x]
    for _ in range(3):
        maps.append(max_pool(max_pool(maps[-1], (5, 1), 1, "centred"), (1, 5), 1, "centred"))
    return jnp.concatenate(maps[::-1], -1)


def upsample_concat(coarse: jax.Array, fine: jax.Array) -> jax.Array:
    """The coarse map with each pixel doubled, and the fine one."""
    doubled = repeat(coarse, "n h w c -> n (h 2) (w 2) c")
    return jnp.concatenate([doubled[:, : fine.shape[1], : fine.shape[2]], fine], -1)
