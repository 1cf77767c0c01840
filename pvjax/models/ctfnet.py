"""CTFNet (He et al.): a ViT guides a densely connected CNN at four scales."""

import math
from typing import Annotated, Any, ClassVar, Literal

import flax.linen as nn
import jax
import jax.numpy as jnp
from pydantic import BeforeValidator, PositiveInt

from pvjax import ops
from pvjax.config.plugins import Options
from pvjax.errors import InputError
from pvjax.layers.basic import Conv, Dense, LayerNorm, lecun_uniform, tap
from pvjax.layers.contrasts import contrasts
from pvjax.layers.dense import RDNET_TINY, BlockKind, DenseStage, Group
from pvjax.layers.encoder import (
    EncoderBlock,
    PatchEmbedding,
    TokenStatistics,
    as_map,
    at_side,
    token_grid,
)
from pvjax.layers.fusion import FusionOrRatio, fuse_with_tokens, options_for, uses_guide
from pvjax.models import resnet
from pvjax.models.features import Features
from pvjax.models.probe import (
    PROBE_DROPOUT,
    PROBED_BLOCKS,
    PROBED_STAGES,
    MapStatistics,
    probe_features,
)

STAGES = 4


def for_each_stage(option: Any) -> tuple:
    """Return an option's value at each stage. It may be one value for all of them."""
    return tuple(option) if isinstance(option, list | tuple) else (option,) * STAGES


def _one_or_per_stage(name: str) -> BeforeValidator:
    """Return a check that the option of this name is no list, or has a value for each stage."""

    def check(option: Any) -> Any:
        if len(for_each_stage(option)) != STAGES:
            raise InputError(
                f"model.options.{name} = {option!r} is not valid. Give one value for all the "
                f"stages, or a list of {STAGES}."
            )
        return option

    return BeforeValidator(check)


class Guide(nn.Module):
    """The paper's guide, conv₃ₓ₃(resize(tokens)): the ViT's tokens in the shape of a CNN map."""

    @nn.compact
    def __call__(self, tokens: jax.Array, like: jax.Array) -> jax.Array:
        """Map tokens [N, h, w, D] to the shape [N, H, W, C] and the dtype of `like`."""
        _, height, width, channels = like.shape
        kernel = self.param("kernel", lecun_uniform, (3, 3, tokens.shape[-1], channels))
        bias = self.param("bias", nn.initializers.zeros, (channels,))
        guide = ops.resized_conv(tokens, kernel.astype(like.dtype), (height, width))
        return guide + bias.astype(like.dtype)


class LinearGuide(nn.Module):
    """A guide for a pretrained ViT and few images: resize(W·dropout(BN(tokens))).

    Pretrained channels differ greatly in scale, hence the norm. It has no parameters, so no
    gradient is needed beyond W. W starts at zero, as a short run would not unlearn a random start.

    Attributes:
        rate: The chance of dropping a channel. An image has one mask for all its tokens.
    """

    rate: float

    @nn.compact
    def __call__(self, tokens: jax.Array, like: jax.Array, train: bool) -> jax.Array:
        """Map tokens [N, h, w, D] to the shape [N, H, W, C] and the dtype of `like`."""
        _, height, width, channels = like.shape
        norm = nn.BatchNorm(not train, momentum=0.9, use_scale=False, use_bias=False, name="norm")
        tokens = norm(tokens.reshape(-1, tokens.shape[-1])).reshape(tokens.shape).astype(like.dtype)
        mask = nn.Dropout(self.rate, deterministic=not train)(jnp.ones_like(tokens[:, :1, :1]))
        tokens = tokens * mask

        # Resizing and W commute, so W is applied on whichever grid is smaller.
        if height * width < tokens.shape[1] * tokens.shape[2]:
            tokens = ops.resize(tokens, (height, width))
        guide = Dense(channels, kernel_init=nn.initializers.zeros, name="project")(tokens)
        return ops.resize(guide, (height, width))


class Pool(nn.Module):
    """Average pooling as a layer, so that it can be frozen and cached together with the ViT.

    Attributes:
        side: The side and the stride of the square windows.
    """

    side: int

    def __call__(self, x: jax.Array) -> jax.Array:
        """Map [N, H, W, C] to [N, ⌈H/side⌉, ⌈W/side⌉, C]."""
        window = (self.side, self.side)
        return nn.avg_pool(x, window, window, "SAME", count_include_pad=False).astype(x.dtype)


class CTFNet(nn.Module):
    """A CNN with four stages, each of which is guided by the tokens of a ViT that runs beside it.

    At each stage, with z the ViT's tokens and x the CNN's map:

        z = encoder blocks(z)
        x = stage(x) + ratio·guide(z)

    Attributes:
        classes: The number of logits.
        ratios: The weight of the guide at each stage. It is listed in `knobs`, so a sweep passes
            it as an input of the compiled step, and compiles once for all its values.
        learn_ratios: Whether to learn an offset to each ratio.
        fusion: "ratio", or a module that replaces the sum: x = fusion(stage(x), guide(z)). It may
            also read z, and replace it. A tuple gives each stage its own.
        depth: The encoder blocks before each stage. A tuple gives each stage its own number.
        width: The channels of a token.
        heads: The attention heads.
        patch: The side of a ViT patch, in pixels.
        stem: The channels of the CNN's first convolution.
        stem_stride: The stride of that convolution.
        stages: The groups of dense blocks in each stage.
        block: "rdnet" for RDNet's blocks, or "classic" for DenseNet's.
        expansion: How much the encoder's MLPs and the CNN's blocks widen their input.
        layer_scale: The initial gain of an RDNet block.
        cbam: Whether each stage ends with CBAM attention.
        scaled: Whether the encoder blocks have LayerScale, as DINOv2's do.
        pixel_pool: The CNN sees the image pooled by this factor.
        token_pool: If over 1, the guides are `LinearGuide`s on statistics of windows of this many
            tokens a side. With `pixel_pool`, it lets a small CNN work beside a large, frozen ViT.
        token_dropout: The dropout rate of a `LinearGuide`.
        fusion_options: Keyword arguments of the `fusion` modules. Each gets those that it takes.
        cnn: If false, x starts as zeros on the tokens' grid, and only the guides add to it.
        backbone: A second, pretrained CNN, whose four maps are added to the stages as guides are.
        contrasts: Whether to add two contrast-normalised copies of the image as channels.
        probe_blocks: If any, the head also reads what a `Probe` of these blocks reads, and starts
            at zero. The CNN then has to learn only what the probe lacks. With a `backbone`, the
            head reads what a `ResNetProbe` reads too.
        probe_scale: The factor on those features. It sets their step size beside the CNN's.
        vit_side: If given, the ViT sees the image resized to a square of this side. The CNNs still
            see the whole input, so they can have the higher resolution.
    """

    knobs: ClassVar = ("ratios",)

    classes: int = 6
    ratios: tuple[float, float, float, float] = (1 / 8, 1 / 4, 1 / 2, 1.0)
    learn_ratios: bool = False
    fusion: Annotated[FusionOrRatio, _one_or_per_stage("fusion")] = "ratio"
    depth: Annotated[int | tuple[int, ...], _one_or_per_stage("depth")] = 3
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
    probe_blocks: tuple[int, ...] = ()
    probe_scale: float = 1.0
    vit_side: PositiveInt | None = None

    @property
    def idle_layers(self) -> list[str]:
        """The names of the layers that ratios of zero cut off from the logits."""
        if self.learn_ratios:
            return []
        idle, last_guided_stage = [], 0
        stages = zip(self.ratios, for_each_stage(self.fusion), strict=True)
        for stage, (ratio, fusion) in enumerate(stages, 1):
            if ratio or fusion != "ratio":
                last_guided_stage = stage
            else:
                idle.append(f"guide{stage}")
        depths = for_each_stage(self.depth)
        used_blocks = max([sum(depths[:last_guided_stage]), *self.probe_blocks])
        for block in range(used_blocks, sum(depths)):
            idle.append(f"block{block}")
        if not last_guided_stage and not self.probe_blocks:
            idle.append("embedding")
        return idle

    @property
    def unread_options(self) -> list[str]:
        """The elements of `ratios` at stages where a fusion module takes the place of the sum."""
        fusions = for_each_stage(self.fusion)
        return [f"ratios.{i}" for i, fusion in enumerate(fusions) if fusion != "ratio"]

    @nn.compact
    def __call__(self, images: jax.Array, train: bool = False) -> jax.Array:
        """Map standardised images [N, H, W, C] to logits [N, classes]."""
        ratios = jnp.array(self.ratios, jnp.float32)
        if self.learn_ratios:
            ratios = ratios + self.param("ratio_offsets", nn.initializers.zeros, (4,))

        # The inputs of the two branches, and the maps of any second CNN.
        if self.contrasts:
            images = contrasts(images)
        vit_images = at_side(images, self.vit_side)
        grid = token_grid(vit_images, self.patch)
        z = PatchEmbedding(self.width, self.patch, name="embedding")(vit_images)
        x = self._first_map(images, grid)
        if self.backbone:
            maps = Features(resnet.SIZES[self.backbone], None, name="backbone")(images, train)

        # Each stage advances both branches, and then joins them in the CNN's map.
        style = (self.block, self.expansion, self.layer_scale, self.cbam)
        depths, fusions = for_each_stage(self.depth), for_each_stage(self.fusion)
        self._check_probe_blocks(sum(depths))
        probed = []
        for i, (groups, ratio) in enumerate(zip(self.stages, ratios.astype(x.dtype), strict=True)):
            stage = i + 1
            for block in range(sum(depths[:i]), sum(depths[:stage])):
                z = EncoderBlock(self.heads, self.expansion, self.scaled, name=f"block{block}")(z)
                if block + 1 in self.probe_blocks:
                    probed.append(TokenStatistics(grid, name=f"pool_block{block}")(z, grid))
            if self.cnn:
                x = DenseStage(groups, i == 0, *style, name=f"stage{stage}")(x, train)
            if self.backbone:
                pooled = Pool(math.ceil(maps[i].shape[1] / 4), name=f"pool{stage + 4}")(maps[i])
                x += LinearGuide(self.token_dropout, name=f"lateral{stage}")(pooled, x, train)
                if self.probe_blocks and stage in PROBED_STAGES:
                    probed.append(MapStatistics(name=f"pool_stage{stage}")(maps[i]))
            fusion = fusions[i]
            if fusion == "ratio":
                x = x + ratio * self._guide(stage, z, grid, x, train)
            else:
                guide = self._guide(stage, z, grid, x, train) if uses_guide(fusion) else None
                options = options_for(fusion, self.fusion_options)
                x, z = fuse_with_tokens(fusion, options, (x, guide), train, tokens=z, stage=stage)
            x = tap(self, f"map{stage}", x)

        features = LayerNorm(name="head_norm")(ops.spatial_mean(x))
        if not probed:
            return Dense(self.classes, name="head")(features)
        of_probe = self.probe_scale * probe_features(self, probed, PROBE_DROPOUT, train)
        features = jnp.concatenate([of_probe, features], axis=-1)
        return Dense(self.classes, kernel_init=nn.initializers.zeros, name="head")(features)

    @nn.nowrap
    def _check_probe_blocks(self, blocks: int) -> None:
        """Refuse `probe_blocks` that a ViT of this many blocks does not have."""
        if not all(1 <= block <= blocks for block in self.probe_blocks):
            raise InputError(
                f"model.options.probe_blocks = {list(self.probe_blocks)} is not valid, as the ViT "
                f"has {blocks} blocks. Give numbers from 1 to {blocks}, or raise "
                "model.options.depth."
            )

    @nn.nowrap
    def _first_map(self, images: jax.Array, grid: tuple[int, int]) -> jax.Array:
        """Return the output of the CNN's stem, or zeros on the guides' grid without a CNN."""
        if not self.cnn:
            rows, columns = (math.ceil(side / self.token_pool) for side in grid)
            return jnp.zeros((len(images), rows, columns, 4 * self.stem), images.dtype)
        if self.pixel_pool > 1:
            images = Pool(self.pixel_pool, name="pool0")(images)
        x = Conv(self.stem, 7, self.stem_stride, name="stem")(images)
        return LayerNorm(name="stem_norm")(x)

    @nn.nowrap
    def _guide(
        self, stage: int, z: jax.Array, grid: tuple[int, int], x: jax.Array, train: bool
    ) -> jax.Array:
        """Turn the tokens `z`, whose patches form `grid`, into a map with the shape of `x`."""
        if self.token_pool <= 1:
            return Guide(name=f"guide{stage}")(as_map(z, grid), x)
        window = (self.token_pool, self.token_pool)
        statistics = TokenStatistics(window, name=f"pool{stage}")(z, grid)
        return LinearGuide(self.token_dropout, name=f"guide{stage}")(statistics, x, train)


def _stages(*growths: int, blocks: int) -> tuple[tuple[Group, ...], ...]:
    """Return one group per stage, with these growth rates. The last two stages have excitation."""
    return tuple((Group(growth, blocks, excite=i >= 2),) for i, growth in enumerate(growths))


_SMALL = CTFNet(depth=1, expansion=2, layer_scale=1.0)
_DINOV2 = CTFNet(
    width=384,
    heads=6,
    patch=14,
    scaled=True,
    token_pool=4,
    pixel_pool=4,
    stem=16,
    stages=_stages(16, 32, 48, 64, blocks=1),
    layer_scale=1.0,
)

SIZES = {
    "ctfnet_base": CTFNet(),
    "ctfnet_dinov2": _DINOV2,
    "ctfnet_dinov2_probe": _DINOV2.clone(probe_blocks=PROBED_BLOCKS),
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
    "ctfnet_micro": _SMALL.clone(
        width=16,
        heads=1,
        patch=24,
        stem=16,
        stem_stride=6,
        block="classic",
        expansion=1,
        stages=_stages(16, 16, 24, 32, blocks=1),
        contrasts=True,
    ),
    "ctfnet_tiny": _SMALL.clone(
        width=32, heads=1, stem=16, stages=_stages(16, 24, 32, 48, blocks=1)
    ),
}
