"""The vision transformer (Dosovitskiy et al.). Its layers have the names of CTFNet's ViT branch."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from einops import rearrange

from pvjax.layers.basic import Dense, LayerNorm, offer, tap
from pvjax.layers.encoder import EncoderBlock, PatchEmbedding, as_map, token_grid


class ViT(nn.Module):
    """z = encoder(embed x), and logits = W·LN(z₀) from the class token alone.

    Attributes:
        classes: The number of logits.
        patch: The side of a patch.
        width: The channels of a token.
        depth: The number of blocks.
        heads: The attention heads.
        expansion: An MLP's hidden width over `width`.
        scaled: Whether the blocks have LayerScale, as DINOv2's do.
    """

    classes: int = 6
    patch: int = 16
    width: int = 768
    depth: int = 12
    heads: int = 12
    expansion: int = 4
    scaled: bool = False

    @property
    def feature_maps(self) -> list[str]:
        """The names of the maps that a `Backbone` chooses from: each block's patch tokens."""
        return [f"block{block}" for block in range(self.depth)]

    @nn.compact
    def __call__(self, images: jax.Array, train: bool = False) -> jax.Array:
        """Return the logits `[N, classes]` of normalised images `[N, H, W, C]`."""
        grid = token_grid(images, self.patch)
        z = PatchEmbedding(self.width, self.patch, name="embedding")(images)
        for block in range(self.depth):
            # The patch tokens that leave the last block reach no logit. So the map for Grad-CAM
            # is made of those that enter it.
            if block == self.depth - 1:
                patches = tap(self, "map1", as_map(z, grid))
                z = jnp.concatenate([z[:, :1], rearrange(patches, "n h w c -> n (h w) c")], axis=1)
            z = EncoderBlock(self.heads, self.expansion, self.scaled, name=f"block{block}")(z)
            offer(f"block{block}", as_map(z, grid))
        return Dense(self.classes, name="head")(LayerNorm(name="head_norm")(z[:, 0]))


SIZES = {
    "vit_b16": ViT(),
    "vit_b32": ViT(patch=32),
    "vit_l16": ViT(width=1024, depth=24, heads=16),
    "vit_l32": ViT(patch=32, width=1024, depth=24, heads=16),
    "dinov2_s14": ViT(patch=14, width=384, heads=6, scaled=True),
    "dinov2_b14": ViT(patch=14, scaled=True),
}
SMALL_SIZES = {"vit_b16_small": ViT(patch=8, width=64, depth=4, heads=2, expansion=2)}
