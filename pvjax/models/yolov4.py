"""YOLOv4 (Bochkovskiy et al.), and Qiu et al.'s version of it with two backbones."""

import functools
from typing import ClassVar, Literal

import flax.linen as nn
import jax
import jax.numpy as jnp

from pvjax.config.plugins import Options
from pvjax.layers.darknet import Chain, ConvBnAct, CspStage, mish, pyramid_pool, upsample_concat
from pvjax.layers.fusion import FusionOrStacked
from pvjax.layers.yolo import Anchors, Candidates, Heads, fused_maps
from pvjax.models.backbones import Backbone, LastStride, borrowed

Widths = tuple[int, int, int, int, int, int]
Blocks = tuple[int, int, int, int, int]


class CspDarknet(nn.Module):
    """A stem, and a CSP stage for each stride up to 32. `YoloV4` explains the fields."""

    widths: Widths
    blocks: Blocks
    patch: int

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> list[jax.Array]:
        """Return the maps of images `[N, H, W, C]` at strides 8, 16 and 32."""
        first = self.patch.bit_length() - 1  # Level i has the stride 2ⁱ.
        maps = []
        kernel = self.patch if first else 3
        x = ConvBnAct(self.widths[first], kernel, self.patch, mish, name="stem")(x, train)
        for level in range(first + 1, 6):
            width = self.widths[level]
            path_width = width if level == 1 else width // 2
            x = CspStage(width, self.blocks[level - 1], path_width, name=f"stage{level}")(x, train)
            maps.append(x)
        return maps[-3:]


class YoloV4(nn.Module):
    """A backbone per band, their fusion, spatial pyramid pooling, a PAN neck and three heads.

    Attributes:
        classes: The number of classes.
        fusion: How the two bands' maps are joined, or `"stacked"` for one backbone on all channels.
        widths: The backbone's channels at strides 1 to 32.
        blocks: Its residual blocks at strides 2 to 32.
        patch: Start with patches of this side, which skips the finest stages.
        neck_units: The convolutions after each join of the neck.
        anchors: Three widths and heights per scale, in pixels. By default they are fitted.
        fusion_options: The fields of the fusion module.
        backbone: The name of a classifier that takes the place of CSPDarknet.
        last_stride: Leave out that classifier's layers after this stride.
    """

    task: ClassVar = "detect"
    strides: ClassVar = (8, 16, 32)

    classes: int = 80
    fusion: FusionOrStacked = "stacked"
    widths: Widths = (32, 64, 128, 256, 512, 1024)
    blocks: Blocks = (1, 2, 8, 8, 4)
    patch: Literal[1, 2, 4] = 1
    neck_units: Literal[1, 3, 5] = 5
    anchors: Anchors = ()
    fusion_options: Options = ()
    backbone: Backbone = None
    last_stride: LastStride = None

    @nn.compact
    def __call__(self, images: jax.Array, train: bool = False) -> Candidates:
        """Return the candidate boxes of images `[N, H, W, C]`. A pair of bands has C = 4."""
        branch = (
            borrowed(self.backbone, self.last_stride, self.strides, self.widths[3:])
            if self.backbone
            else functools.partial(CspDarknet, self.widths, self.blocks, self.patch)
        )
        maps = fused_maps(branch, self.fusion, self.fusion_options, images, train)
        widths = [x.shape[-1] // 2 for x in maps]

        # Spatial pyramid pooling on the coarsest map.
        around_pool = functools.partial(Chain, widths[2], max(1, self.neck_units - 2))
        x = pyramid_pool(around_pool(name="before_pool")(maps[2], train))
        maps[2] = around_pool(name="after_pool")(x, train)

        # The path aggregation network: from coarse to fine, and back.
        for i in (1, 0):
            coarse = ConvBnAct(widths[i], name=f"upsample{i}")(maps[i + 1], train)
            x = upsample_concat(coarse, ConvBnAct(widths[i], name=f"lateral{i}")(maps[i], train))
            maps[i] = Chain(widths[i], self.neck_units, name=f"top_down{i}")(x, train)
        for i in (1, 2):
            fine = ConvBnAct(widths[i], 3, 2, name=f"downsample{i}")(maps[i - 1], train)
            x = jnp.concatenate([fine, maps[i]], -1)
            maps[i] = Chain(widths[i], self.neck_units, name=f"bottom_up{i}")(x, train)
        maps = [ConvBnAct(2 * widths[i], 3, name=f"output{i}")(maps[i], train) for i in range(3)]
        return Heads(self.classes, self.strides, self.anchors, name="head")(maps)


_SMALL = YoloV4(5, widths=(0, 0, 16, 48, 64, 64), blocks=(0, 0, 1, 1, 1), patch=4, neck_units=1)

SIZES = {"yolov4": YoloV4(), "yolov4_fusion": YoloV4(classes=4, fusion="differential")}
SMALL_SIZES = {"yolov4_small": _SMALL, "yolov4_fusion_small": _SMALL.clone(fusion="differential")}
