"""The blocks of the YOLO family."""

from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
from einops import repeat

from pvjax.layers.basic import BatchNorm, Conv, Padding, max_pool


def leaky(x: jax.Array) -> jax.Array:
    """Apply Darknet's leaky ReLU, which has a slope of 0.1 below zero."""
    return nn.leaky_relu(x, 0.1)


def mish(x: jax.Array) -> jax.Array:
    """Apply x·tanh(softplus x).

    It takes one exponential, since tanh(log(1 + e)) = n/(n + 2) for n = e·(e + 2).
    """
    e = jnp.exp(jnp.where(x > 15, 15, x))
    return x * (1 - 2 / (e * (e + 2) + 2))


class ConvBnAct(nn.Module):
    """A convolution without bias, BatchNorm and an activation.

    Attributes:
        features: The output channels.
        kernel: The side of the kernel. If it is even and equals `stride`, patches do not overlap.
        stride: The factor by which the map shrinks.
        activation: Applied last.
    """

    features: int
    kernel: int = 1
    stride: int = 1
    activation: Callable[[jax.Array], jax.Array] = leaky

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        """Map `[N, H, W, C]` to `[N, H / stride, W / stride, features]`."""
        padding: Padding = "centred" if self.kernel % 2 else "SAME"
        x = Conv(self.features, self.kernel, self.stride, padding, use_bias=False, name="conv")(x)
        return self.activation(BatchNorm(name="norm")(x, train))


class Chain(nn.Module):
    """`ConvBnAct` layers that alternate: 1×1 to `features`, 3×3 to twice that, and so on.

    Attributes:
        features: The output channels.
        units: The number of layers, which is odd.
    """

    features: int
    units: int

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        """Map `[N, H, W, C]` to `[N, H, W, features]`."""
        for i in range(self.units):
            features, kernel = (2 * self.features, 3) if i % 2 else (self.features, 1)
            x = ConvBnAct(features, kernel, name=f"unit{i}")(x, train)
        return x


class DenseBlock(nn.Module):
    """MF-Net's dense block: xₗ = [xₗ₋₁, conv₃(conv₁ xₗ₋₁)], and then a 1×1 layer back to C.

    Attributes:
        layers: How many times channels are added.
    """

    layers: int

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        """Return a map of the same shape `[N, H, W, C]` as `x`."""
        width = x.shape[-1]
        for i in range(self.layers):
            new = ConvBnAct(width // 2, name=f"reduce{i}")(x, train)
            new = ConvBnAct(max(16, width // 8), 3, name=f"grow{i}")(new, train)
            x = jnp.concatenate([x, new], -1)
        return ConvBnAct(width, name="transition")(x, train)


class CspStage(nn.Module):
    """A cross-stage partial stage: two paths at half the resolution, of which one has blocks.

    Attributes:
        features: The output channels.
        blocks: The residual blocks on the longer path.
        path_width: The channels of each path.
    """

    features: int
    blocks: int
    path_width: int

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        """Map `[N, H, W, C]` to `[N, H / 2, W / 2, features]`."""

        def unit(
            name: str, x: jax.Array, features: int, kernel: int = 1, stride: int = 1
        ) -> jax.Array:
            return ConvBnAct(features, kernel, stride, mish, name=name)(x, train)

        x = unit("down", x, self.features, kernel=3, stride=2)
        shortcut = unit("shortcut", x, self.path_width)
        x = unit("enter", x, self.path_width)
        for b in range(self.blocks):
            reduced = unit(f"reduce{b}", x, self.features // 2)
            x += unit(f"expand{b}", reduced, self.path_width, kernel=3)
        x = jnp.concatenate([unit("leave", x, self.path_width), shortcut], -1)
        return unit("join", x, self.features)


def pyramid_pool(x: jax.Array) -> jax.Array:
    """Apply spatial pyramid pooling: `[N, H, W, C]` to `[N, H, W, 4C]`.

    The result holds the maxima over 13, 9 and 5 pixels, and then `x`. Each maximum is taken as the
    5×5 maximum of the next smaller one.
    """
    maps = [x]
    for _ in range(3):
        maps.append(max_pool(max_pool(maps[-1], (5, 1), 1, "centred"), (1, 5), 1, "centred"))
    return jnp.concatenate(maps[::-1], -1)


def upsample_concat(coarse: jax.Array, fine: jax.Array) -> jax.Array:
    """Double a coarse map's resolution, and join it with a fine map along the channels."""
    doubled = repeat(coarse, "n h w c -> n (h 2) (w 2) c")
    return jnp.concatenate([doubled[:, : fine.shape[1], : fine.shape[2]], fine], -1)
