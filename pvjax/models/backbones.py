"""Use any classifier as a detector's backbone, by bringing its maps to the shapes of the neck."""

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


def _check_classifier(name: str | None) -> str | None:
    if name is not None and name not in CLASSIFIERS:
        raise unknown("classifier for model.options.backbone", name, CLASSIFIERS)
    return name


Backbone = Annotated[str | None, AfterValidator(_check_classifier)]
LastStride = Literal[8, 16] | None


def borrowed(
    classifier: str,
    last_stride: LastStride,
    strides: Sequence[int],
    widths: Sequence[int],
    dense_layers: int = 0,
) -> Callable[..., Callable[[jax.Array, bool], list[jax.Array]]]:
    """Make a stand-in for a backbone's class out of a classifier.

    For each stride, the classifier's last map of the nearest size goes through a 1×1 layer. A map
    of another size is resized, as ViTDet (Li et al.) makes a pyramid of a ViT's one map. The new
    layers lie beside the classifier and not inside it, so that it can be frozen whole.

    Args:
        classifier: Its name in `pvjax models`.
        last_stride: Leave out its layers after the first map at this stride.
        strides: Those of the maps that the neck wants.
        widths: Their channels.
        dense_layers: If not 0, a `DenseBlock` of this many layers follows the coarsest map.

    Returns:
        A function that takes a `name`, and returns one from `(images, train)` to the maps.
    """

    def pyramid(images: jax.Array, train: bool, name: str) -> list[jax.Array]:
        features = Features(CLASSIFIERS[classifier].module, last_stride, name=name)
        maps = features(images, train)
        levels = []
        for stride, width in zip(strides, widths, strict=True):
            size = math.ceil(images.shape[1] / stride), math.ceil(images.shape[2] / stride)
            x = min(reversed(maps), key=lambda x: abs(math.log(x.shape[1] / size[0])))
            x = ConvBnAct(width, name=f"{name}_reduce{stride}")(x, train)
            levels.append(x if x.shape[1:3] == size else ops.resize(x, size))
        if dense_layers:
            levels[-1] = DenseBlock(dense_layers, name=f"{name}_dense")(levels[-1], train)
        return levels

    return lambda name: functools.partial(pyramid, name=name)
