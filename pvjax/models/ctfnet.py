"""CTFNet (He et al.): a ViT guides a dense CNN at four scales."""

from typing import ClassVar, Literal

import flax.linen as nn
import jax
import jax.numpy as jnp

from pvjax import ops
from pvjax.config.plugins import Options
from pvjax.layers.basic import Conv, Dense, LayerNorm, lecun_uniform, tap
from pvjax.layers.contrasts import contrasts
from pvjax.layers.dense import RDNET_TINY, BlockKind, DenseStage, Group
from pvjax.layers.encoder import EncoderBlock, PatchEmbedding, TokenStatistics, as_map, token_grid
from pvjax.layers.fusion import FusionOrRatio, fuse
from pvjax.models import resnet
from pvjax.models.features import Features


class Guide(nn.Module):
    """conv₃(resize(tokens)): the tokens on a CNN stage's grid, at its width."""

    @nn.compact
    def __call__(self, tokens: jax.Array, like: jax.Array) -> jax.Array:
        _, height, width, channels = like.shape
        kernel = self.param("kernel", lecun_uniform, (3, 3, tokens.shape[-1], channels))
        bias = self.param("bias", nn.initializers.zeros, (channels,))
        guide = ops.resized_conv(tokens, kernel.astype(like.dtype), (height, width))
        return guide + bias.astype(like.dtype)


class LinearGuide(nn.Module):
    """resize(W·dropout(BN(tokens))), for a pretrained ViT and few images.

    Its channels differ greatly in scale, hence the norm. That has no parameters, so no gradient
    is taken past W. W starts at zero: a short run would not unlearn a random start.
    """

    rate: float

    @nn.compact
    def __call__(self, tokens: jax.Array, like: jax.Array, train: bool) -> jax.Array:
        _, height, width, channels = like.shape
        norm = nn.BatchNorm(not train, momentum=0.9, use_scale=False, use_bias=False, name="norm")
        tokens = norm(tokens.reshape(-1, tokens.shape[-1])).reshape(tokens.shape).astype(like.dtype)
        tokens *= nn.Dropout(self.rate, deterministic=not train)(jnp.ones_like(tokens[:, :1, :1]))
        if height * width < tokens.shape[1] * tokens.shape[2]:  # The order changes only the cost.
            tokens = ops.resize(tokens, (height, width))
        guide = Dense(channels, kernel_init=nn.initializers.zeros, name="project")(tokens)
        return ops.resize(guide, (height, width))


class Pool(nn.Module):
    """The means of square windows. As a layer it can be frozen, and so cached with the ViT."""

    side: int

    def __call__(self, x: jax.Array) -> jax.Array:
        window = (self.side, self.side)
        return nn.avg_pool(x, window, window, "SAME", count_include_pad=False).astype(x.dtype)


class CTFNet(nn.Module):
    """At each of four scales: z = encoderᴸ(z), then x = stage(x) + ratio·guide(z).

    The ratios are variables of the `knobs` collection, so one compiled step serves them all.
    Any other `fusion` takes their place: x = fusion(stage(x), guide(z)).
    `token_pool` and `pixel_pool` let a small CNN work beside a large, frozen ViT.
    Without the `cnn`, x starts as zeros on the tokens' grid, and only the guides add to it.
    A `backbone` is a second, pretrained CNN, whose four maps are added to the stages as guides are.
    """

    knobs: ClassVar = ("ratios",)

    classes: int = 6
    ratios: tuple[float, float, float, float] = (1 / 8, 1 / 4, 1 / 2, 1.0)
    learn_ratios: bool = False
    fusion: FusionOrRatio = "ratio"
    depth: int = 3
    width: int = 768
    heads: int = 12
    patch: int = 16
    stem: int = 64
    stem_stride: int = 4
    stages: tuple[tuple[Group, ...], ...] = RDNET_TINY
    block: BlockKind = "rdnet"
    expansion: int = 4
    layer_scale: float = 1e-6
    cbam: bool = False
    scaled: bool = False
    pixel_pool: int = 1
    token_pool: int = 1
    token_dropout: float = 0.7
    fusion_options: Options = ()
    cnn: bool = True
    backbone: Literal["resnet18", "resnet50"] | None = None
    contrasts: bool = False

    @property
    def idle_layers(self) -> list[str]:
        """Those that ratios of zero cut off from the logits."""
        if self.fusion != "ratio" or self.learn_ratios:
            return []
        last = max((i for i, ratio in enumerate(self.ratios, 1) if ratio), default=0)
        guides = [f"guide{i}" for i, ratio in enumerate(self.ratios, 1) if not ratio]
        blocks = [f"block{i}" for i in range(last * self.depth, len(self.ratios) * self.depth)]
        return guides + blocks + ["embedding"] * (not last)

    @nn.compact
    def __call__(self, images: jax.Array, train: bool = False) -> jax.Array:
        ratios = jnp.array(self.ratios, jnp.float32)
        if not self.path:  # As a part of another network, it keeps them constant.
            ratios = self.variable("knobs", "ratios", lambda: ratios).value
        if self.learn_ratios:
            ratios = ratios + self.param("ratio_offsets", nn.initializers.zeros, (4,))

        images = contrasts(images) if self.contrasts else images
        grid = token_grid(images, self.patch)
        z = PatchEmbedding(self.width, self.patch, name="embedding")(images)
        if self.cnn:
            x = Pool(self.pixel_pool, name="pool0")(images) if self.pixel_pool > 1 else images
            x = LayerNorm(name="stem_norm")(Conv(self.stem, 7, self.stem_stride, name="stem")(x))
        else:
            cells = (-(-side // self.token_pool) for side in grid)
            x = jnp.zeros((len(z), *cells, 4 * self.stem), z.dtype)
        if self.backbone:
            maps = Features(resnet.SIZES[self.backbone], None, name="backbone")(images, train)
        style = (self.block, self.expansion, self.layer_scale, self.cbam)
        for i, (groups, ratio) in enumerate(zip(self.stages, ratios.astype(x.dtype), strict=True)):
            for block in range(i * self.depth, (i + 1) * self.depth):
                z = EncoderBlock(self.heads, self.expansion, self.scaled, name=f"block{block}")(z)
            if self.cnn:
                x = DenseStage(groups, i == 0, *style, name=f"stage{i + 1}")(x, train)
            if self.backbone:
                pooled = Pool(-(-maps[i].shape[1] // 4), name=f"pool{i + 5}")(maps[i])
                x += LinearGuide(self.token_dropout, name=f"lateral{i + 1}")(pooled, x, train)
            if self.token_pool > 1:
                pool = TokenStatistics((self.token_pool, self.token_pool), name=f"pool{i + 1}")
                guide = LinearGuide(self.token_dropout, name=f"guide{i + 1}")(
                    pool(z, grid), x, train
                )
            else:
                guide = Guide(name=f"guide{i + 1}")(as_map(z, grid), x)
            if self.fusion == "ratio":
                x = x + ratio * guide
            else:
                x = fuse(self.fusion, self.fusion_options, (x, guide), train, f"fusion{i + 1}")
            x = tap(self, f"map{i + 1}", x)
        return Dense(self.classes, name="head")(LayerNorm(name="head_norm")(ops.spatial_mean(x)))


def _stages(*growths: int, blocks: int) -> tuple[tuple[Group, ...], ...]:
    return tuple((Group(growth, blocks, excite=i >= 2),) for i, growth in enumerate(growths))


_SMALL = CTFNet(depth=1, expansion=2, layer_scale=1.0)

SIZES = {
    "ctfnet_base": CTFNet(),
    "ctfnet_dinov2": CTFNet(
        width=384,
        heads=6,
        patch=14,
        scaled=True,
        token_pool=4,
        pixel_pool=4,
        stem=16,
        stages=_stages(16, 32, 48, 64, blocks=1),
        layer_scale=1.0,
    ),
    "ctfnet_small": _SMALL.clone(
        depth=2,
        width=64,
        heads=2,
        patch=8,
        stem=32,
        stem_stride=2,
        stages=_stages(16, 32, 48, 64, blocks=2),
    ),
    "ctfnet_mini": _SMALL.clone(
        width=32,
        heads=1,
        patch=10,
        stem=32,
        block="classic",
        stages=_stages(16, 32, 48, 64, blocks=1),
    ),
    "ctfnet_tiny": _SMALL.clone(
        width=32, heads=1, stem=16, stages=_stages(16, 24, 32, 48, blocks=1)
    ),
}
