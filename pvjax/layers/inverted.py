"""The inverted residual block of MobileNetV2 and EfficientNet, with its gates."""

from functools import partial
from typing import Literal, NamedTuple

import flax.linen as nn
import jax

from pvjax import ops
from pvjax.layers.basic import ConvNorm, Dense, Padding, drop_path
from pvjax.layers.cbam import Cbam

Activation = Literal["swish", "relu6"]
Attention = Literal["se", "cbam", "none"]

ACTIVATIONS = {"swish": ops.swish, "relu6": nn.relu6}


class Row(NamedTuple):
    """One stage, as a row of the papers' tables gives it.

    Attributes:
        expansion: A block's inner width over its input's.
        features: The output channels.
        blocks: The number of blocks.
        stride: That of the first block.
        kernel: The side of the depthwise kernel.
    """

    expansion: int
    features: int
    blocks: int
    stride: int
    kernel: int = 3


class SqueezeExcite(nn.Module):
    """x·σ(W₂·swish(W₁·mean x)), where W₁ has `hidden` outputs."""

    hidden: int

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        """Return the gated map, in the shape `[N, H, W, C]` of `x`."""
        hidden = nn.swish(Dense(self.hidden, name="reduce")(ops.spatial_mean(x)))
        return x * nn.sigmoid(Dense(x.shape[-1], name="expand")(hidden))[:, None, None]


class InvertedResidual(nn.Module):
    """x + project(attend(depthwise(expand x))), without the x where the shape changes.

    Attributes:
        row: Its sizes. `row.blocks` is not read.
        activation: After the expansion and the depthwise convolution.
        attention: The gate after the depthwise convolution.
        second_cbam: With `attention = "cbam"`, add another CBAM after the projection.
        drop_path: The chance that training drops the branch for an image.
        padding: That of the convolutions.
        epsilon: That of the BatchNorms.
        open_gates: Start each CBAM as the identity.
    """

    row: Row
    activation: Activation = "relu6"
    attention: Attention = "none"
    second_cbam: bool = False
    drop_path: float = 0.0
    padding: Padding = "centred"
    epsilon: float = 1e-5
    open_gates: bool = False

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        """Map `[N, H, W, C]` to `[N, H / stride, W / stride, row.features]`."""
        expansion, features, _, stride, kernel = self.row
        conv = partial(ConvNorm, padding=self.padding, epsilon=self.epsilon)
        activation = ACTIVATIONS[self.activation]
        wide = expansion * x.shape[-1]
        squeezed = max(1, x.shape[-1] // 4)

        y = activation(conv(wide, name="expand")(x, train)) if expansion > 1 else x
        y = activation(conv(wide, kernel, stride, groups=wide, name="depthwise")(y, train))
        if self.attention == "se":
            y = SqueezeExcite(squeezed, name="excite")(y)
        elif self.attention == "cbam":
            y = Cbam(squeezed, self.open_gates, name="cbam1")(y)
        y = conv(features, name="project")(y, train)
        if self.attention == "cbam" and self.second_cbam:
            y = Cbam(max(4, features // 16), self.open_gates, name="cbam2")(y)
        if stride > 1 or features != x.shape[-1]:
            return y
        return x + drop_path(self, y, self.drop_path, train)
