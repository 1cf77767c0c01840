"""Fusions for CTFNet that attend to the ViT's tokens at their own resolution.

They use only what a user's fusion gets: the keyword `tokens`, and a pair as the result.
"""

from typing import ClassVar

import flax.linen as nn
import jax
from einops import rearrange

from pvjax import ops
from pvjax.layers.basic import Dense, LayerNorm


class Attend(nn.Module):
    """y = x + W·softmax(QKᵀ/√d)·V, with Q from LN(x), and K and V from LN(context).

    W starts at zero, so that a pretrained branch is not disturbed at first.

    Attributes:
        heads: The attention heads.
        head_width: The channels d of each head.
    """

    heads: int
    head_width: int

    @nn.compact
    def __call__(self, x: jax.Array, context: jax.Array) -> jax.Array:
        """Update x `[N, ..., C]` from a context `[N, ..., D]`. Each may be a map or tokens."""
        width = self.heads * self.head_width
        q = Dense(width, name="query")(LayerNorm(name="norm")(x))
        kv = Dense(2 * width, name="key_value")(LayerNorm(name="context_norm")(context))
        q = rearrange(q, "n ... (h d) -> n (...) h d", h=self.heads)
        k, v = rearrange(kv, "n ... (two h d) -> two n (...) h d", two=2, h=self.heads)
        mixed = ops.attention(q, k, v).reshape(*x.shape[:-1], width)
        return x + Dense(x.shape[-1], kernel_init=nn.initializers.zeros, name="out")(mixed)


class CrossAttention(nn.Module):
    """Each position of the CNN's map attends to all the tokens: x′ = Attend(x, z).

    Attributes:
        heads: The attention heads.
        head_width: The channels of each head.
    """

    uses_guide: ClassVar = False

    heads: int = 2
    head_width: int = 16

    @nn.compact
    def __call__(self, cnn: jax.Array, vit: None, train: bool, *, tokens: jax.Array) -> jax.Array:
        """Return the map `[N, H, W, C]`, updated from tokens `[N, 1 + patches, D]`."""
        return Attend(self.heads, self.head_width, name="to_cnn")(cnn, tokens)


class TwoWay(nn.Module):
    """The tokens attend to the map, and then the map to them: z′ = Attend(z, x); Attend(x, z′).

    Both branches are updated, as in Conformer (Peng et al.), but by attention and not by resizing.
    In this order, z′ reaches the logits even at the last stage.

    Attributes:
        heads: The attention heads.
        head_width: The channels of each head.
    """

    uses_guide: ClassVar = False

    heads: int = 2
    head_width: int = 16

    @nn.compact
    def __call__(
        self, cnn: jax.Array, vit: None, train: bool, *, tokens: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Return the new map `[N, H, W, C]` and the new tokens `[N, 1 + patches, D]`."""
        tokens = Attend(self.heads, self.head_width, name="to_vit")(tokens, cnn)
        return Attend(self.heads, self.head_width, name="to_cnn")(cnn, tokens), tokens
