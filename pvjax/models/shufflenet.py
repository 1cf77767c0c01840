"""ShuffleNetV2 (Ma et al.)."""

from functools import partial
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from einops import rearrange

from pvjax import ops
from pvjax.layers.basic import ConvNorm, Dense, max_pool, tap
from pvjax.layers.stage import Stage


class Units(NamedTuple):
    """One stage: its output channels, and its number of blocks."""

    features: int
    blocks: int


class ShuffleUnit(nn.Module):
    """shuffle[a, conv₁(depthwise₃(conv₁ b))], where a and b are the halves of x.

    At `stride` 2 both start from all of x, and a = conv₁(depthwise₃ x).
    """

    features: int
    stride: int

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        """Map `[N, H, W, C]` to `[N, H / stride, W / stride, features]`."""
        half, channels = self.features // 2, x.shape[-1]
        if self.stride == 1:
            a, b = jnp.split(x, 2, axis=-1)
        else:
            a = ConvNorm(channels, 3, self.stride, groups=channels, name="side_depthwise")(x, train)
            a, b = nn.relu(ConvNorm(half, name="side_project")(a, train)), x
        b = nn.relu(ConvNorm(half, name="mix")(b, train))
        b = ConvNorm(half, 3, self.stride, groups=half, name="depthwise")(b, train)
        b = nn.relu(ConvNorm(half, name="project")(b, train))
        return rearrange([a, b], "half n h w c -> n h w (c half)")


class ShuffleNet(nn.Module):
    """A stem of stride 4, stages that each halve the resolution, and one 1×1 convolution.

    Attributes:
        classes: The number of logits.
        stem: The stem's channels.
        stages: The size of each stage.
        features: The channels of the last convolution.
    """

    classes: int = 6
    stem: int = 24
    stages: tuple[Units, ...] = (Units(116, 4), Units(232, 8), Units(464, 4))
    features: int = 1024

    @nn.compact
    def __call__(self, images: jax.Array, train: bool = False) -> jax.Array:
        """Return the logits `[N, classes]` of normalised images `[N, H, W, C]`."""
        x = nn.relu(ConvNorm(self.stem, 3, 2, name="stem")(images, train))
        x = max_pool(x, 3, 2, "centred")
        for i, (features, count) in enumerate(self.stages):
            blocks = [partial(ShuffleUnit, features, 1 if b else 2) for b in range(count)]
            x = tap(self, f"map{i + 1}", Stage(blocks, name=f"stage{i + 1}")(x, train))
        last = len(self.stages) + 1
        x = nn.relu(ConvNorm(self.features, name=f"stage{last}")(x, train))
        return Dense(self.classes, name="head")(ops.spatial_mean(tap(self, f"map{last}", x)))


SIZES = {"shufflenet_v2": ShuffleNet()}
SMALL_SIZES = {
    "shufflenet_v2_small": ShuffleNet(stages=(Units(128, 2), Units(256, 2)), features=256)
}
