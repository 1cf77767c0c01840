"""Every model by name."""

from typing import NamedTuple

import flax.linen as nn

from pvjax.errors import unknown
from pvjax.models import ctfnet, efficientnet


class Entry(NamedTuple):
    """A named size, and the image shape at which its cost is quoted."""

    module: nn.Module
    image_shape: tuple[int, int, int] = (224, 224, 3)


MODELS: dict[str, Entry] = {
    "ctfnet_base": Entry(ctfnet.SIZES["ctfnet_base"]),
    "ctfnet_small": Entry(ctfnet.SIZES["ctfnet_small"], (64, 64, 3)),
    "ctfnet_tiny": Entry(ctfnet.SIZES["ctfnet_tiny"], (64, 64, 3)),
    **{name: Entry(net) for name, net in efficientnet.SIZES.items()},
    **{name: Entry(net, (64, 64, 3)) for name, net in efficientnet.SMALL_SIZES.items()},
}


def entry(name: str) -> Entry:
    if name not in MODELS:
        raise unknown("model", name, MODELS)
    return MODELS[name]
