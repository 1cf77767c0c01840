"""YOLOv3-tiny (Redmon and Farhadi), and MF-Net (Yan et al.), which improves and doubles it."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Literal

import flax.linen as nn
import jax

from pvjax.config.plugins import Options
from pvjax.errors import InputError
from pvjax.layers.basic import max_pool
from pvjax.layers.darknet import ConvBnAct, DenseBlock, upsample_concat
from pvjax.layers.fusion import FusionOrStacked
from pvjax.layers.top_hat import with_top_hat
from pvjax.layers.yolo import Anchors, Candidates, Heads, fused_maps
from pvjax.models.backbones import Backbone, LastStride, borrowed

Widths = tuple[int, int, int, int, int, int, int]


class TinyBackbone(nn.Module):
    """3×3 layers at strides 1 to 32, then a wide 3×3 layer and a 1×1 layer.

    `scales` is the number of maps that it returns. `MFNet` explains the other fields.
    """

    widths: Widths
    patch: int
    strided: bool
    dense_layers: int
    scales: int
    top_hat: int

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> list[jax.Array]:
        """Return the coarsest `scales` maps of images `[N, H, W, C]`, from fine to coarse."""
        first = self.patch.bit_length() - 1  # Level i has the stride 2ⁱ.
        maps = []
        if self.top_hat:
            x = with_top_hat(x, self.top_hat)
        if first:
            x = ConvBnAct(self.widths[first], self.patch, self.patch, name="stem")(x, train)
        x = ConvBnAct(self.widths[first], 3, name=f"level{first}" if first else "stem")(x, train)
        for level in range(first + 1, 6):
            if not self.strided:
                x = max_pool(x, 2, 2, "SAME")
            stride = 2 if self.strided else 1
            x = ConvBnAct(self.widths[level], 3, stride, name=f"level{level}")(x, train)
            maps.append(x)
        if not self.strided:
            x = max_pool(x, 2, 1, "SAME")
        x = ConvBnAct(self.widths[6], 3, name="wide")(x, train)
        x = ConvBnAct(self.widths[4], name="reduce")(x, train)
        if self.dense_layers:
            x = DenseBlock(self.dense_layers, name="dense")(x, train)
        return [*maps[-self.scales : -1], x]


class MFNet(nn.Module):
    """A backbone per band, their fusion, a feature pyramid, and a head at each scale.

    `strided`, `three_scales` and `dense` are the paper's three changes to YOLOv3-tiny.

    Attributes:
        classes: The number of classes.
        strided: Shrink the maps by strided convolutions, and not by max pooling.
        three_scales: Add a head at stride 8 to those at 16 and 32.
        dense: End each backbone with a dense block.
        fusion: How the two bands' maps are joined, or `"stacked"` for one backbone on all channels.
        widths: The channels at strides 1 to 32, and then those of the wide layer.
        patch: Start with patches of this side, which skips the levels that cost a CPU the most.
        dense_layers: The layers of the dense block.
        top_hat: If not 0, add a top-hat filter of this side to the input. The paper has none.
        anchors: Three widths and heights per scale, in pixels. By default they are fitted.
        fusion_options: The fields of the fusion module.
        backbone: The name of a classifier that takes the place of YOLOv3-tiny's backbone.
        last_stride: Leave out that classifier's layers after this stride.
    """

    task: ClassVar = "detect"

    classes: int = 5
    strided: bool = True
    three_scales: bool = True
    dense: bool = True
    fusion: FusionOrStacked = "adaptive"
    widths: Widths = (16, 32, 64, 128, 256, 512, 1024)
    patch: Literal[1, 2, 4] = 1
    dense_layers: int = 4
    top_hat: int = 0
    anchors: Anchors = ()
    fusion_options: Options = ()
    backbone: Backbone = None
    last_stride: LastStride = None

    @property
    def strides(self) -> tuple[int, ...]:
        """The stride of each head, from fine to coarse."""
        return (8, 16, 32) if self.three_scales else (16, 32)

    @nn.compact
    def __call__(self, images: jax.Array, train: bool = False) -> Candidates:
        """Return the candidate boxes of images `[N, H, W, C]`. A pair of bands has C = 4."""
        *finer, x = fused_maps(
            self._backbone_class(), self.fusion, self.fusion_options, images, train
        )
        pyramid = [ConvBnAct(self.widths[5], 3, name="pyramid0")(x, train)]
        for i, fine in enumerate(reversed(finer), 1):
            x = ConvBnAct(fine.shape[-1] // 2, name=f"lateral{i}")(x, train)
            x = ConvBnAct(fine.shape[-1], 3, name=f"pyramid{i}")(upsample_concat(x, fine), train)
            pyramid.append(x)
        return Heads(self.classes, self.strides, self.anchors, name="head")(pyramid[::-1])

    @nn.nowrap
    def _backbone_class(self) -> Callable:
        """Return a function that builds one band's backbone from a `name`."""
        scales = len(self.strides)
        dense_layers = self.dense_layers if self.dense else 0
        if not self.backbone:
            design = (self.strided, dense_layers, scales, self.top_hat)
            return functools.partial(TinyBackbone, self.widths, self.patch, *design)
        if self.top_hat:
            raise InputError("model.options.top_hat is for MF-Net's own backbone. Leave it out.")
        widths = (*self.widths[6 - scales : 5], self.widths[4])
        return borrowed(self.backbone, self.last_stride, self.strides, widths, dense_layers)


_PLAIN: dict[str, Any] = {
    "strided": False,
    "three_scales": False,
    "dense": False,
    "fusion": "stacked",
}
_SMALL = MFNet(widths=(0, 0, 16, 48, 64, 64, 96), patch=4, dense_layers=2)

SIZES = {"yolov3_tiny": MFNet(classes=80).clone(**_PLAIN), "mfnet": MFNet()}
SMALL_SIZES = {"yolov3_tiny_small": _SMALL.clone(**_PLAIN), "mfnet_small": _SMALL}
