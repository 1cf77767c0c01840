"""The Swin transformer (Liu et al.): attention within windows, which shift at every other block."""

from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from einops import rearrange, repeat

from pvjax import ops
from pvjax.layers.basic import Conv, Dense, LayerNorm, drop_path, tap
from pvjax.layers.encoder import Mlp, SelfAttention
from pvjax.layers.stage import Stage

_Norm = partial(LayerNorm, 1e-5)
_MAP, _WINDOWS = "n (y h) (x w) c", "(n y x) (h w) c"


def _pad(x: jax.Array, h: int, w: int) -> jax.Array:
    """Add zeros below and to the right, up to multiples of `h` and `w`."""
    return jnp.pad(x, [(0, 0), (0, -x.shape[1] % h), (0, -x.shape[2] % w), (0, 0)])


def _offset_rows(h: int, w: int) -> np.ndarray:
    """Return, for each pair of a window's tokens, their offset's row in the table of biases."""
    y, x = np.divmod(np.arange(h * w), w)
    return (y[:, None] - y + h - 1) * (2 * w - 1) + x[:, None] - x + w - 1


def _wrap_around_mask(size: tuple[int, ...], h: int, w: int, shift: tuple[int, int]) -> jax.Array:
    """Return a bias per window that hides the tokens wrapped round by the shift from the others."""
    down, across = (np.arange(n) >= n - s for n, s in zip(size, shift, strict=True))
    side = rearrange(2 * down[:, None] + across, "(y h) (x w) -> (y x) (h w)", h=h, w=w)
    return jnp.where(side[:, :, None] == side[:, None], 0.0, -1e4)


class SwinBlock(nn.Module):
    """x′ = x + window-MSA(LN x), and x″ = x′ + MLP(LN x′), with a learnt bias for each offset.

    Attributes:
        heads: The attention heads.
        window: The side of a window. Along a shorter side of the map it shrinks, and never shifts.
        shifted: Shift the windows by half their side.
        expansion: The MLP's hidden width over the map's.
        drop_path: The chance that training drops a branch for an image.
    """

    heads: int
    window: int
    shifted: bool
    expansion: int
    drop_path: float

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        """Return a map of the same shape `[N, H, W, C]` as `x`."""
        x += drop_path(self, self._attend(_Norm(name="norm1")(x)), self.drop_path, train)
        y = Mlp(self.expansion, name="mlp")(_Norm(name="norm2")(x))
        return x + drop_path(self, y, self.drop_path, train)

    def _attend(self, x: jax.Array) -> jax.Array:
        """Cut the map into windows, apply attention within each, and put them together again."""
        n, height, width, _ = x.shape
        h, w = min(self.window, height), min(self.window, width)
        shift = self.window // 2 if self.shifted else 0
        dy = shift if height > self.window else 0
        dx = shift if width > self.window else 0
        x = jnp.roll(_pad(x, h, w), (-dy, -dx), (1, 2))
        sizes = {"h": h, "w": w, "y": x.shape[1] // h, "x": x.shape[2] // w}

        shape = ((2 * h - 1) * (2 * w - 1), self.heads)
        table = self.param("offset_bias", nn.initializers.normal(0.02), shape)
        bias = rearrange(table[_offset_rows(h, w)], "q k heads -> 1 heads q k")
        if dy or dx:
            mask = _wrap_around_mask(x.shape[1:3], h, w, (dy, dx))
            bias = bias + repeat(mask, "m q k -> (n m) 1 q k", n=n)

        windows = rearrange(x, f"{_MAP} -> {_WINDOWS}", **sizes)
        windows = SelfAttention(self.heads, name="attention")(windows, bias.astype(x.dtype))
        x = rearrange(windows, f"{_WINDOWS} -> {_MAP}", **sizes)
        return jnp.roll(x, (dy, dx), (1, 2))[:, :height, :width]


class PatchMerging(nn.Module):
    """W·LN[the four tokens of each 2×2 cell]."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        """Map `[N, H, W, C]` to `[N, H / 2, W / 2, 2C]`."""
        cells = rearrange(_pad(x, 2, 2), "n (y h) (x w) c -> n y x (w h c)", h=2, w=2)
        return Dense(2 * x.shape[-1], use_bias=False, name="project")(_Norm(name="norm")(cells))


class Swin(nn.Module):
    """4×4 patches, then stages of blocks. The width and the heads double from stage to stage.

    Attributes:
        classes: The number of logits.
        blocks: The number of blocks in each stage.
        width: The first stage's channels.
        heads: Its attention heads.
        window: The side of a window.
        expansion: An MLP's hidden width over its input's.
        drop_path: Stochastic depth, which rises from 0 to this over the blocks.
    """

    classes: int = 6
    blocks: tuple[int, ...] = (2, 2, 6, 2)
    width: int = 96
    heads: int = 3
    window: int = 7
    expansion: int = 4
    drop_path: float = 0.1

    @nn.compact
    def __call__(self, images: jax.Array, train: bool = False) -> jax.Array:
        """Return the logits `[N, classes]` of normalised images `[N, H, W, C]`."""
        x = _Norm(name="stem_norm")(Conv(self.width, 4, 4, "SAME", name="stem")(images))
        rates = iter(np.linspace(0, self.drop_path, sum(self.blocks)).tolist())
        for i, count in enumerate(self.blocks):
            if i:
                x = PatchMerging(name=f"stage{i + 1}_merge")(x)
            block = partial(SwinBlock, self.heads * 2**i, self.window)
            blocks = [partial(block, b % 2 == 1, self.expansion, next(rates)) for b in range(count)]
            x = tap(self, f"map{i + 1}", Stage(blocks, name=f"stage{i + 1}")(x, train))
        return Dense(self.classes, name="head")(ops.spatial_mean(_Norm(name="head_norm")(x)))


SIZES = {
    "swin_t": Swin(),
    "swin_s": Swin(blocks=(2, 2, 18, 2)),
    "swin_b": Swin(blocks=(2, 2, 18, 2), width=128, heads=4),
    "swin_l": Swin(blocks=(2, 2, 18, 2), width=192, heads=6),
}
SMALL_SIZES = {
    "swin_t_small": Swin(blocks=(2, 2, 1), width=32, heads=1, window=4, expansion=2, drop_path=0.0)
}
