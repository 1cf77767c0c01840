"""RDNet (Kim et al., "DenseNets Reloaded"). Its layers have the names of CTFNet's CNN branch."""

from functools import partial

import flax.linen as nn
import jax

from pvjax import ops
from pvjax.layers.basic import Conv, Dense, LayerNorm, tap
from pvjax.layers.dense import RDNET_TINY, DenseStage, Group


class RDNet(nn.Module):
    """4×4 patches, then densely connected stages, and logits = W·LN(mean x).

    Attributes:
        classes: The number of logits.
        stem: The channels of the patches.
        stages: For each stage, its groups of blocks.
        expansion: A block's inner width over its input's.
        layer_scale: The initial gain of each block's new channels.
    """

    classes: int = 6
    stem: int = 64
    stages: tuple[tuple[Group, ...], ...] = RDNET_TINY
    expansion: int = 4
    layer_scale: float = 1e-6

    @nn.compact
    def __call__(self, images: jax.Array, train: bool = False) -> jax.Array:
        """Return the logits `[N, classes]` of normalised images `[N, H, W, C]`."""
        x = LayerNorm(name="stem_norm")(Conv(self.stem, 4, 4, "SAME", name="stem")(images))
        stage = partial(DenseStage, expansion=self.expansion, layer_scale=self.layer_scale)
        for i, groups in enumerate(self.stages):
            x = stage(groups, i == 0, name=f"stage{i + 1}")(x, train)
            x = tap(self, f"map{i + 1}", x)
        return Dense(self.classes, name="head")(LayerNorm(name="head_norm")(ops.spatial_mean(x)))


_SMALL_STAGES = ((Group(16, 2),), (Group(32, 2),), (Group(48, 2, True),), (Group(64, 1, True),))

SIZES = {"rdnet_tiny": RDNet()}
SMALL_SIZES = {
    "rdnet_tiny_small": RDNet(stem=32, stages=_SMALL_STAGES, expansion=2, layer_scale=1.0)
}
