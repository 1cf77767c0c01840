"""A linear classifier on statistics of a pretrained ViT's tokens. Our model for photographs."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from einops import rearrange

from pvjax.layers.basic import BatchNorm, Dense, dropout, tap
from pvjax.layers.encoder import EncoderBlock, PatchEmbedding, TokenStatistics, as_map, token_grid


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
    """

    classes: int = 6
    patch: int = 14
    width: int = 384
    heads: int = 6
    scaled: bool = True
    blocks: tuple[int, ...] = (5, 6, 7, 8, 9, 10, 11, 12)
    dropout: float = 0.5

    @nn.compact
    def __call__(self, images: jax.Array, train: bool = False) -> jax.Array:
        """Return the logits `[N, classes]` of normalised images `[N, H, W, C]`."""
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
        x = BatchNorm(name="feature_norm")(jnp.concatenate(features, -1)[:, 0, 0], train)
        x = dropout(self, x, self.dropout, train)
        return Dense(self.classes, kernel_init=nn.initializers.zeros, name="head")(x)


SIZES = {"dinov2_s14_probe": Probe(), "dinov2_b14_probe": Probe(width=768, heads=12)}
