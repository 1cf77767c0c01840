"""Densely connected stages, with RDNet's blocks or the classic DenseNet ones."""

from typing import Literal, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp

from pvjax import ops
from pvjax.layers.basic import BatchNorm, Conv, Dense, LayerNorm, lecun_uniform
from pvjax.layers.cbam import Cbam

BlockKind = Literal["rdnet", "classic"]


class Group(NamedTuple):
    """`blocks` blocks in a row, each of which adds `growth` channels."""

    growth: int
    blocks: int = 3
    excite: bool = False


RDNET_TINY = (
    (Group(64),),
    (Group(104),),
    (Group(128, excite=True),) * 4,
    (Group(224, excite=True),),
)


class RdnetBlock(nn.Module):
    """γ·ESE(W₂·GELU(W₁·LN(depthwise₇ x))), where ESE(y) = y·hardσ(W·mean y)."""

    growth: int
    excite: bool
    expansion: int
    layer_scale: float

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        channels = x.shape[-1]
        x = LayerNorm(name="norm")(Conv(channels, 7, groups=channels, name="depthwise")(x))
        x = ops.gelu(Dense(self.expansion * channels, name="expand")(x))
        x = Dense(self.growth, name="project")(x)
        if self.excite:
            gains = nn.hard_sigmoid(Dense(self.growth, name="excite")(ops.spatial_mean(x)))
            x *= gains[:, None, None]
        gamma = self.param("gamma", nn.initializers.constant(self.layer_scale), (self.growth,))
        return x * gamma.astype(x.dtype)


class Pointwise(nn.Module):
    """A 1×1 convolution, as a matrix product.

    With few images a chip, a TPU's compiler cuts a convolution's map into eight padded strips, and
    keeps them through the convolutions that follow, however small their maps. A product ends that.
    """

    features: int

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        kernel = self.param("kernel", lecun_uniform, (1, 1, x.shape[-1], self.features))
        return ops.matmul(x, kernel.reshape(-1, self.features).astype(x.dtype))


class ClassicBlock(nn.Module):
    """BatchNorm, ReLU and a convolution, twice: a 1×1 bottleneck, then 3×3."""

    growth: int
    expansion: int

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        x = nn.relu(BatchNorm(name="norm1")(x, train))
        x = Pointwise(self.expansion * self.growth, name="conv1")(x)
        x = nn.relu(BatchNorm(name="norm2")(x, train))
        return Conv(self.growth, 3, use_bias=False, name="conv2")(x)


class Transition(nn.Module):
    """Halve the channels, and the resolution too at `stride` 2."""

    kind: BlockKind
    stride: int

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        width, window = max(8, x.shape[-1] // 16 * 8), (self.stride, self.stride)
        if self.kind == "rdnet":
            return Conv(width, window, window, "SAME", name="conv")(LayerNorm(name="norm")(x))
        x = Pointwise(width, name="conv")(nn.relu(BatchNorm(name="norm")(x, train)))
        return ops.avg_pool(x, self.stride)


class DenseStage(nn.Module):
    """The groups at one resolution: xₗ = [xₗ₋₁, block(xₗ₋₁)], with a transition before each group.

    The `first` stage follows the stem directly. Every other one starts by halving the resolution.
    """

    groups: tuple[Group, ...]
    first: bool
    kind: BlockKind = "rdnet"
    expansion: int = 4
    layer_scale: float = 1e-6
    cbam: bool = False

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        for g, (growth, blocks, excite) in enumerate(self.groups):
            if g or not self.first:
                x = Transition(self.kind, 1 if g else 2, name=f"transition{g}")(x, train)
            for b in range(blocks):
                name = f"group{g}_block{b}"
                if self.kind == "rdnet":
                    new = RdnetBlock(growth, excite, self.expansion, self.layer_scale, name=name)(x)
                else:
                    new = ClassicBlock(growth, self.expansion, name=name)(x, train)
                x = jnp.concatenate([x, new], axis=-1)
        return Cbam(max(4, x.shape[-1] // 16), name="cbam")(x) if self.cbam else x
