"""Any classifier as a detector's backbone: its tapped maps, brought to the neck's shapes."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Annotated, Literal

import jax
from pydantic import AfterValidator

from pvjax import ops
from pvjax.errors import unknown
from pvjax.layers.darknet import ConvBnAct, DenseBlock
from pvjax.models.classifiers import CLASSIFIERS
from pvjax.models.features import Features


def _known(name: str | None) -> str | None:
    if name is not None and name not in CLASSIFIERS:
        raise unknown("classifier for model.options.backbone", name, CLASSIFIERS)
    return name


Backbone = Annotated[str | None, AfterValidator(_known)]
LastStride = Literal[8, 16] | None


def borrowed(
    classifier: str,
    last_stride: LastStride,
    strides: Sequence[int],
    widths: Sequence[int],
    dense_layers: int = 0,
) -> Callable[..., Callable[[jax.Array, bool], list[jax.Array]]]:
    """Stands in for a backbone's class. The new layers lie beside it, so it can be frozen whole.

    Each stride takes the last map of the nearest size through a 1×1 unit. A map of another size is
    resized, as ViTDet (Li et al.) makes a pyramid of a ViT's one map.
    """

    def pyramid(images: jax.Array, train: bool, name: str) -> list[jax.Array]:
        features = Features(CLASSIFIERS[classifier].module, last_stride, name=name)
        maps, levels = features(images, train), []
        for stride, width in zip(strides, widths, strict=True):
            size = math.ceil(images.shape[1] / stride), math.ceil(images.shape[2] / stride)
            x = min(reversed(maps), key=lambda x: abs(math.log(x.shape[1] / size[0])))
            x = ConvBnAct(width, name=f"{name}_reduce{stride}")(x, train)
            levels.append(x if x.shape[1:3] == size else ops.resize(x, size))
        if dense_layers:
            levels[-1] = DenseBlock(dense_layers, name=f"{name}_dense")(levels[-1], train)
        return levels

    return lambda name: functools.partial(pyramid, name=name)
