"""Every model by name."""

from collections.abc import Mapping
from types import ModuleType
from typing import NamedTuple

import flax.linen as nn

from pvjax.errors import unknown
from pvjax.models import (
    ctfnet,
    efficientnet,
    inception,
    mfnet,
    mobilenet,
    rdnet,
    resnet,
    respnet,
    shufflenet,
    swin,
    thermalnet,
    u2net,
    vgg,
    vit,
    yolov4,
)


class Entry(NamedTuple):
    """A named size, and the image shape at which its cost is quoted."""

    module: nn.Module
    image_shape: tuple[int, int, int] = (224, 224, 3)

    @property
    def task(self) -> str:
        return getattr(self.module, "task", "classify")


def _rows(sizes: Mapping[str, nn.Module], image_shape: tuple[int, int, int]) -> dict[str, Entry]:
    return {name: Entry(module, image_shape) for name, module in sizes.items()}


def _family(file: ModuleType) -> dict[str, Entry]:
    return _rows(file.SIZES, (224, 224, 3)) | _rows(file.SMALL_SIZES, (64, 64, 3))


def _detectors(sizes: Mapping[str, nn.Module], side: int) -> dict[str, Entry]:
    """A model with two backbones is quoted on a pair."""
    return {
        name: Entry(module, (side, side, 3 if module.fusion == "stacked" else 4))
        for name, module in sizes.items()
    }


_FAMILIES = (efficientnet, resnet, vgg, vit, swin, rdnet, mobilenet, shufflenet, inception)

MODELS: dict[str, Entry] = {
    "ctfnet_base": Entry(ctfnet.SIZES["ctfnet_base"]),
    "ctfnet_dinov2": Entry(ctfnet.SIZES["ctfnet_dinov2"]),
    "ctfnet_small": Entry(ctfnet.SIZES["ctfnet_small"], (64, 64, 3)),
    "ctfnet_tiny": Entry(ctfnet.SIZES["ctfnet_tiny"], (64, 64, 3)),
    **_rows(respnet.SIZES | respnet.SMALL_SIZES, (40, 24, 1)),
    "thermalnet": Entry(thermalnet.ThermalNet(), (40, 24, 1)),
    **{name: row for family in _FAMILIES for name, row in _family(family).items()},
    **_detectors(mfnet.SIZES | yolov4.SIZES, 416),
    **_detectors(mfnet.SMALL_SIZES | yolov4.SMALL_SIZES, 256),
    **_rows(u2net.SIZES, (320, 320, 3)),
    **_rows(u2net.SMALL_SIZES, (96, 128, 1)),
}


def entry(name: str) -> Entry:
    if name not in MODELS:
        raise unknown("model", name, MODELS)
    return MODELS[name]
