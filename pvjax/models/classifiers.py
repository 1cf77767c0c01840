"""The classifiers by name. Detectors take their backbones from here."""

from collections.abc import Mapping
from types import ModuleType
from typing import NamedTuple

import flax.linen as nn

from pvjax.models import (
    convnext,
    ctfnet,
    efficientnet,
    inception,
    mobilenet,
    probe,
    rdnet,
    resnet,
    respnet,
    shufflenet,
    swin,
    thermalnet,
    vgg,
    vit,
)


class Entry(NamedTuple):
    """A model of the table, with the `(height, width, channels)` at which its cost is quoted."""

    module: nn.Module
    image_shape: tuple[int, int, int] = (224, 224, 3)


def entries(sizes: Mapping[str, nn.Module], image_shape: tuple[int, int, int]) -> dict[str, Entry]:
    """Make an entry of each named module, all with the same image shape."""
    return {name: Entry(module, image_shape) for name, module in sizes.items()}


def _families(*files: ModuleType) -> dict[str, Entry]:
    """Return the full and the small sizes that these files define."""
    found: dict[str, Entry] = {}
    for file in files:
        found |= entries(file.SIZES, (224, 224, 3)) | entries(file.SMALL_SIZES, (64, 64, 3))
    return found


CLASSIFIERS: dict[str, Entry] = {
    "ctfnet_base": Entry(ctfnet.SIZES["ctfnet_base"]),
    "ctfnet_dinov2": Entry(ctfnet.SIZES["ctfnet_dinov2"]),
    "ctfnet_dinov2_probe": Entry(ctfnet.SIZES["ctfnet_dinov2_probe"]),
    "ctfnet_small": Entry(ctfnet.SIZES["ctfnet_small"], (64, 64, 3)),
    "ctfnet_mini": Entry(ctfnet.SIZES["ctfnet_mini"], (80, 80, 3)),
    "ctfnet_micro": Entry(ctfnet.SIZES["ctfnet_micro"], (72, 72, 3)),
    "ctfnet_tiny": Entry(ctfnet.SIZES["ctfnet_tiny"], (64, 64, 3)),
    **entries(respnet.SIZES | respnet.SMALL_SIZES, (40, 24, 1)),
    **entries(probe.SIZES, (224, 224, 3)),
    "thermalnet": Entry(thermalnet.ThermalNet(), (40, 24, 1)),
    **_families(efficientnet, resnet, vgg, vit, swin, rdnet, mobilenet, shufflenet, inception),
    **_families(convnext),
}
