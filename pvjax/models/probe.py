"""Linear classifiers on statistics of a pretrained network's features."""

from typing import Annotated, Literal

import flax.linen as nn
import jax
import jax.numpy as jnp
from einops import rearrange
from pydantic import Field, PositiveInt

from pvjax.layers.basic import BatchNorm, Dense, dropout, tap
from pvjax.layers.encoder import (
    EncoderBlock,
    PatchEmbedding,
    TokenStatistics,
    as_map,
    at_side,
    normalised,
    spread_and_extremes,
    token_grid,
)
from pvjax.models import resnet
from pvjax.models.features import Features

PROBED_BLOCKS = (5, 6, 7, 8, 9, 10, 11, 12)
PROBED_STAGES: tuple[Literal[1, 2, 3, 4], ...] = (2, 3, 4)
PROBE_DROPOUT = 0.5


def probe_features(
    model: nn.Module, statistics: list[jax.Array], rate: float, train: bool
) -> jax.Array:
    """Turn the statistics of several layers into the input of a probe's head: dropout(BN([sᵢ])).

    Args:
        model: The calling module, in whose scope the BatchNorm lies.
        statistics: For each layer, `[N, 1, 1, features]`.
        rate: The dropout rate.
        train: Whether BatchNorm and dropout run in training mode.

    Returns:
        `[N, all features]`.
    """
    x = BatchNorm(name="feature_norm")(jnp.concatenate(statistics, -1)[:, 0, 0], train)
    return dropout(model, x, rate, train)


class Probe(nn.Module):
    """logits = W·dropout(BN([statistics(zᵢ)])), over the tokens zᵢ after some of a ViT's blocks.

    Attributes:
        classes: The number of logits.
        patch: The side of the ViT's patches.
        width: The channels of its tokens.
        heads: Its attention heads.
        scaled: Whether its blocks have LayerScale, as DINOv2's do.
        blocks: The blocks whose tokens are read, counted from 1. The ViT ends with the last.
        dropout: The rate before the head.
        vit_side: If given, the ViT sees the image resized to a square of this side.
    """

    classes: int = 6
    patch: int = 14
    width: int = 384
    heads: int = 6
    scaled: bool = True
    blocks: Annotated[tuple[PositiveInt, ...], Field(min_length=1)] = PROBED_BLOCKS
    dropout: float = PROBE_DROPOUT
    vit_side: PositiveInt | None = None

    @nn.compact
    def __call__(self, images: jax.Array, train: bool = False) -> jax.Array:
        """Return the logits `[N, classes]` of normalised images `[N, H, W, C]`."""
        images = at_side(images, self.vit_side)
        grid = token_grid(images, self.patch)
        z = PatchEmbedding(self.width, self.patch, name="embedding")(images)
        features: list[jax.Array] = []
        for block in range(1, max(self.blocks) + 1):
            z = EncoderBlock(self.heads, scaled=self.scaled, name=f"block{block - 1}")(z)
            if block == max(self.blocks):  # Expose the patch tokens as a map, for Grad-CAM.
                patches = tap(self, "map1", as_map(z, grid))
                z = jnp.concatenate([z[:, :1], rearrange(patches, "n h w c -> n (h w) c")], axis=1)
            if block in self.blocks:
                features.append(TokenStatistics(grid, name=f"pool{len(features) + 1}")(z, grid))
        x = probe_features(self, features, self.dropout, train)
        return Dense(self.classes, kernel_init=nn.initializers.zeros, name="head")(x)


class MapStatistics(nn.Module):
    """Pool a whole map to [mean x, std x̂, max x̂, min x̂], where x̂ = LN(x).

    These are the `TokenStatistics` of a network that has no class token.
    """

    def __call__(self, x: jax.Array) -> jax.Array:
        """Map [N, H, W, C] to [N, 1, 1, 4·C]."""
        pixels = rearrange(x.astype(jnp.float32), "n h w c -> (h w) n 1 1 c")
        normed = normalised(pixels)
        return jnp.concatenate([pixels.mean(0), *spread_and_extremes(normed)], -1, x.dtype)


class ResNetProbe(nn.Module):
    """logits = W·dropout(BN([statistics(xᵢ)])), over the maps xᵢ after some of a ResNet's stages.

    It gives a ResNet the head that `Probe` gives a ViT, so that the two trunks can be compared.

    Attributes:
        classes: The number of logits.
        backbone: The ResNet.
        stages: The stages whose maps are read, counted from 1.
        dropout: The rate before the head.
    """

    classes: int = 6
    backbone: Literal["resnet18", "resnet34", "resnet50", "resnet101", "resnet152"] = "resnet50"
    stages: Annotated[tuple[Literal[1, 2, 3, 4], ...], Field(min_length=1)] = PROBED_STAGES
    dropout: float = PROBE_DROPOUT

    @nn.compact
    def __call__(self, images: jax.Array, train: bool = False) -> jax.Array:
        """Return the logits `[N, classes]` of normalised images `[N, H, W, C]`."""
        maps = Features(resnet.SIZES[self.backbone], None, name="backbone")(images, train)
        features = []
        for stage in sorted(set(self.stages)):
            x = tap(self, f"map{stage}", maps[stage - 1])
            features.append(MapStatistics(name=f"pool{stage}")(x))
        x = probe_features(self, features, self.dropout, train)
        return Dense(self.classes, kernel_init=nn.initializers.zeros, name="head")(x)


SIZES = {
    "dinov2_s14_probe": Probe(),
    "dinov2_b14_probe": Probe(width=768, heads=12),
    "vit_b16_probe": Probe(patch=16, width=768, heads=12, scaled=False),
    "resnet18_probe": ResNetProbe(backbone="resnet18"),
    "resnet50_probe": ResNetProbe(),
}
