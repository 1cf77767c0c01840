"""The layers of a vision transformer. Tokens are [N, 1 + patches, D], class token first."""

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
from einops import rearrange, repeat

from pvjax import ops
from pvjax.layers.basic import Conv, Dense, LayerNorm


def token_grid(images: jax.Array, patch: int) -> tuple[int, int]:
    """Count the patches down and across images [N, H, W, C], including partial ones."""
    return -(-images.shape[1] // patch), -(-images.shape[2] // patch)


def at_side(images: jax.Array, side: int | None) -> jax.Array:
    """Resize images [N, H, W, C] to a square of this side, or leave them if it is None."""
    return images if side is None else ops.resize(images, (side, side))


def as_map(tokens: jax.Array, grid: tuple[int, int]) -> jax.Array:
    """Drop the class token, and arrange the patch tokens as a map [N, *grid, D]."""
    return rearrange(tokens[:, 1:], "n (h w) c -> n h w c", h=grid[0], w=grid[1])


class PatchEmbedding(nn.Module):
    """Turn images [N, H, W, C] into tokens: z = [class; x₁E; …; xₙE] + positions.

    Attributes:
        width: The channels D of a token.
        patch: A patch's side. An image whose sides are no multiples of it is padded with zeros.
    """

    width: int
    patch: int

    @nn.compact
    def __call__(self, images: jax.Array) -> jax.Array:
        chex.assert_rank(images, 4)
        x = Conv(self.width, self.patch, self.patch, "SAME", name="projection")(images)
        x = rearrange(x, "n h w c -> n (h w) c")
        token = self.param("class_token", nn.initializers.zeros, (self.width,))
        x = jnp.concatenate([repeat(token.astype(x.dtype), "c -> n 1 c", n=len(x)), x], axis=1)
        positions = self.param("positions", nn.initializers.normal(0.02), x.shape[1:])
        return x + positions.astype(x.dtype)


class SelfAttention(nn.Module):
    """Multi-head self-attention on [N, tokens, D]: softmax(QKᵀ/√d + bias)·V, then a projection.

    An optional `bias` broadcasts to [N, heads, tokens, tokens].
    """

    heads: int

    @nn.compact
    def __call__(self, x: jax.Array, bias: jax.Array | None = None) -> jax.Array:
        qkv = Dense(3 * x.shape[-1], name="qkv")(x)
        q, k, v = rearrange(qkv, "n t (three h d) -> three n t h d", three=3, h=self.heads)
        mixed = rearrange(ops.attention(q, k, v, bias), "n t h d -> n t (h d)")
        return Dense(x.shape[-1], name="out")(mixed)


class Mlp(nn.Module):
    """y = W₂·GELU(W₁·x), where the hidden layer is `ratio` times as wide as x and y."""

    ratio: int = 4

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        hidden = ops.gelu(Dense(self.ratio * x.shape[-1], name="expand")(x))
        return Dense(x.shape[-1], name="project")(hidden)


class EncoderBlock(nn.Module):
    """A pre-norm transformer block: z′ = z + γ₁·MSA(LN(z)), then z″ = z′ + γ₂·MLP(LN(z′)).

    Attributes:
        heads: The attention heads.
        mlp_ratio: The MLP's hidden width over the tokens' width.
        scaled: Whether γ₁ and γ₂ are learned for each channel, as in DINOv2 (LayerScale), or are 1.
    """

    heads: int
    mlp_ratio: int = 4
    scaled: bool = False

    @nn.compact
    def __call__(self, z: jax.Array) -> jax.Array:
        mixed = SelfAttention(self.heads, name="attention")(LayerNorm(name="norm1")(z))
        z += self._scale("gamma1", mixed)
        refined = Mlp(self.mlp_ratio, name="mlp")(LayerNorm(name="norm2")(z))
        return z + self._scale("gamma2", refined)

    @nn.nowrap
    def _scale(self, name: str, x: jax.Array) -> jax.Array:
        """Multiply x by the learned gain of this name, if the block is `scaled`."""
        if not self.scaled:
            return x
        return x * self.param(name, nn.initializers.ones, x.shape[-1:]).astype(x.dtype)


def normalised(x: jax.Array) -> jax.Array:
    """Apply LayerNorm without its gain and bias, over the last axis."""
    return jax.nn.standardize(x, variance=x.var(-1, keepdims=True))


def spread_and_extremes(x: jax.Array) -> list[jax.Array]:
    """Return the standard deviation, the maximum and the minimum over the first axis."""
    return [jnp.sqrt(x.var(0) + 1e-6), ops.maximum(x, 0), -ops.maximum(-x, 0)]


class TokenStatistics(nn.Module):
    """Pool each window of patches to [class token, mean z, std ẑ, max ẑ, min ẑ], where ẑ = LN(z).

    A crack or a dropping covers few patches. The mean dilutes it, and the extremes do not.

    Attributes:
        window: The patches down and across in one window.
    """

    window: tuple[int, int]

    def __call__(self, z: jax.Array, grid: tuple[int, int]) -> jax.Array:
        """Map tokens [N, 1 + patches, D], whose patches form `grid`, to [N, h, w, 5·D]."""
        tokens, (a, b) = z.astype(jnp.float32), self.window
        padding = [(0, 0), (0, -grid[0] % a), (0, -grid[1] % b), (0, 0)]
        patches = jnp.pad(as_map(tokens, grid), padding, "symmetric")
        patches = rearrange(patches, "n (h a) (w b) c -> (a b) n h w c", a=a, b=b)
        normed = normalised(patches)

        mean = patches.mean(0)
        class_token = jnp.broadcast_to(tokens[:, :1, None], mean.shape)
        return jnp.concatenate([class_token, mean, *spread_and_extremes(normed)], -1, z.dtype)
