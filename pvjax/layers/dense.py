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
    """A run of dense blocks. In an experiment file it is a list, such as `[32, 2, true]`.

    Attributes:
        growth: The channels that each block adds.
        blocks: The number of blocks.
        excite: Whether RDNet's blocks end with channel attention.
    """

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
    """RDNet's block, γ·ESE(W₂·GELU(W₁·LN(depthwise₇ₓ₇ x))), where ESE(y) = y·hardσ(W·mean y).

    It maps [N, H, W, C] to the new channels [N, H, W, growth].

    Attributes:
        growth: The output channels.
        excite: Whether to apply ESE.
        expansion: W₁ has this many outputs for each input channel.
        layer_scale: The initial value of γ.
    """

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
    """A 1×1 convolution without bias, computed as a matrix product.

    With few images per chip, a TPU's compiler cuts a convolution's map into eight padded strips,
    and keeps them through the later convolutions, however small their maps. A product ends that.
    """

    features: int

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        kernel = self.param("kernel", lecun_uniform, (1, 1, x.shape[-1], self.features))
        return ops.matmul(x, kernel.reshape(-1, self.features).astype(x.dtype))


class ClassicBlock(nn.Module):
    """DenseNet's block, conv₃ₓ₃(ReLU(BN(conv₁ₓ₁(ReLU(BN(x)))))).

    It maps [N, H, W, C] to the new channels [N, H, W, growth].

    Attributes:
        growth: The output channels.
        expansion: The bottleneck has this many channels for each output channel.
    """

    growth: int
    expansion: int

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        x = nn.relu(BatchNorm(name="norm1")(x, train))
        x = Pointwise(self.expansion * self.growth, name="conv1")(x)
        x = nn.relu(BatchNorm(name="norm2")(x, train))
        return Conv(self.growth, 3, use_bias=False, name="conv2")(x)


class Transition(nn.Module):
    """Halve a map's channels, to a multiple of 8, and divide its sides by `stride`.

    RDNet's transition is conv(LN(x)) with a window of the stride. The classic one is
    avg_pool(conv₁ₓ₁(ReLU(BN(x)))).
    """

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
    """All the dense blocks at one resolution. Each computes x ← [x, block(x)] along the channels.

    A `Transition` comes before each group. The first of them halves the resolution.

    Attributes:
        groups: The runs of blocks.
        first: Whether the stage follows the stem, and so begins without a transition.
        kind: Which blocks and transitions to use.
        expansion: How much a block widens inside.
        layer_scale: The initial gain of an RDNet block.
        cbam: Whether the stage ends with CBAM attention.
    """

    groups: tuple[Group, ...]
    first: bool
    kind: BlockKind = "rdnet"
    expansion: int = 4
    layer_scale: float = 1e-6
    cbam: bool = False

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        for group, (growth, blocks, excite) in enumerate(self.groups):
            if group > 0 or not self.first:
                stride = 2 if group == 0 else 1
                x = Transition(self.kind, stride, name=f"transition{group}")(x, train)
            for block in range(blocks):
                name = f"group{group}_block{block}"
                if self.kind == "rdnet":
                    new = RdnetBlock(growth, excite, self.expansion, self.layer_scale, name=name)(x)
                else:
                    new = ClassicBlock(growth, self.expansion, name=name)(x, train)
                x = jnp.concatenate([x, new], axis=-1)
        if self.cbam:
            x = Cbam(max(4, x.shape[-1] // 16), name="cbam")(x)
        return x
