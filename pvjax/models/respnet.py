"""ResPNet (Sun and Li): ResNet-50 reworked for 40×24 infrared crops."""

from functools import partial

import flax.linen as nn
import jax

from pvjax import ops
from pvjax.layers.basic import ConvNorm, Dense, tap
from pvjax.layers.contrasts import contrasts
from pvjax.layers.residual import Bottleneck, Merge, Respblock, residual_stage
from pvjax.models.resnet import ResNet


class ResPNet(nn.Module):
    """xᵢ = stageᵢ(xᵢ₋₁) + gblockᵢ(x₀), where the stem's map x₀ keeps the image's resolution.

    That stem alone is the paper's variant D. P adds `respblock`, and G adds `gblock` too.

    Attributes:
        classes: The number of logits.
        blocks: The number of blocks in each stage.
        width: The channels of the stem, and inside the first stage's blocks.
        respblock: Use Respblocks, and not bottleneck blocks.
        gblock: Add a convolution from x₀ to each stage after the first, with a kernel three pixels
            wider than its stride.
        merge: How a Respblock joins its five branches.
        contrasts: Add the input channels that suit thermal images.
    """

    classes: int = 6
    blocks: tuple[int, ...] = (3, 4, 6, 3)
    width: int = 64
    respblock: bool = True
    gblock: bool = True
    merge: Merge = "sum"
    contrasts: bool = False

    @nn.compact
    def __call__(self, images: jax.Array, train: bool = False) -> jax.Array:
        """Return the logits `[N, classes]` of normalised images `[N, H, W, C]`."""
        block = partial(Respblock, merge=self.merge) if self.respblock else Bottleneck
        images = contrasts(images) if self.contrasts else images
        x = stem = nn.relu(ConvNorm(self.width, 7, name="stem")(images, train))
        for i, count in enumerate(self.blocks):
            x = residual_stage(block, i, count, self.width)(x, train)
            if self.gblock and i:
                x += ConvNorm(x.shape[-1], 2**i + 3, 2**i, name=f"gblock{i + 1}")(stem, train)
            x = tap(self, f"map{i + 1}", x)
        return Dense(self.classes, name="head")(ops.spatial_mean(x))


SIZES = {
    "respnet_d": ResPNet(respblock=False, gblock=False),
    "respnet_p": ResPNet(gblock=False),
    "respnet_g": ResPNet(),
}
SMALL_SIZES = {
    "resnet50_small": ResNet(blocks=(1, 1, 1, 1), width=8),
    **{f"{name}_small": net.clone(blocks=(1, 1, 1, 1), width=8) for name, net in SIZES.items()},
}
