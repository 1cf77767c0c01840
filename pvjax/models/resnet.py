"""ResNet (He et al.), with a bottleneck's stride on its 3×3 convolution."""

import flax.linen as nn
import jax

from pvjax import ops
from pvjax.layers.basic import ConvNorm, Dense, max_pool, offer, tap
from pvjax.layers.contrasts import contrasts
from pvjax.layers.residual import BasicBlock, Bottleneck, residual_stage


class ResNet(nn.Module):
    """A stem of stride 4, stages of residual blocks, and a linear head on the mean.

    Attributes:
        classes: The number of logits.
        blocks: The number of blocks in each stage.
        bottleneck: Use bottleneck blocks, and not basic ones.
        width: The channels of the stem, and inside the first stage's blocks.
        contrasts: Add the input channels that suit thermal images.
    """

    classes: int = 6
    blocks: tuple[int, ...] = (3, 4, 6, 3)
    bottleneck: bool = True
    width: int = 64
    contrasts: bool = False

    @property
    def feature_maps(self) -> list[str]:
        """The names of the maps that a `Backbone` chooses from: the stem's and each stage's."""
        return ["stem", *(f"map{i + 1}" for i in range(len(self.blocks)))]

    @nn.compact
    def __call__(self, images: jax.Array, train: bool = False) -> jax.Array:
        """Return the logits `[N, classes]` of normalised images `[N, H, W, C]`."""
        block = Bottleneck if self.bottleneck else BasicBlock
        images = contrasts(images) if self.contrasts else images
        x = nn.relu(ConvNorm(self.width, 7, 2, name="stem")(images, train))
        offer("stem", x)
        x = max_pool(x, 3, 2, "centred")
        for i, count in enumerate(self.blocks):
            x = tap(self, f"map{i + 1}", residual_stage(block, i, count, self.width)(x, train))
        return Dense(self.classes, name="head")(ops.spatial_mean(x))


SIZES = {
    "resnet18": ResNet(blocks=(2, 2, 2, 2), bottleneck=False),
    "resnet34": ResNet(bottleneck=False),
    "resnet50": ResNet(),
    "resnet101": ResNet(blocks=(3, 4, 23, 3)),
    "resnet152": ResNet(blocks=(3, 8, 36, 3)),
}
SMALL_SIZES = {"resnet18_small": ResNet(blocks=(1, 1, 1, 1), bottleneck=False, width=24)}
