"""Any classifier as a detector's backbone: its tapped maps, brought to the neck's shapes."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Annotated, Any, Literal

import flax.linen as nn
import jax
from pydantic import AfterValidator

from pvjax import ops
from pvjax.errors import unknown
from pvjax.layers.basic import listening
from pvjax.layers.darknet import ConvBnAct, DenseBlock
from pvjax.models.classifiers import CLASSIFIERS


def _known(name: str | None) -> str | None:
    if name is not None and name not in CLASSIFIERS:
        raise unknown("classifier for model.options.backbone", name, CLASSIFIERS)
    return name


Backbone = Annotated[str | None, AfterValidator(_known)]
LastStride = Literal[8, 16] | None


class _Done(Exception):
    """Ends a classifier's call, so that its later layers are never built."""


class Features(nn.Module):
    """The maps that a classifier taps before its head, or up to the first at `last_stride`.

    Its layers lie in this module's scope, under the names that they have in the classifier.
    """

    classifier: str
    last_stride: LastStride

    @nn.compact
    def __call__(self, images: jax.Array, train: bool) -> list[jax.Array]:
        maps = []

        def keep(x: jax.Array) -> None:
            maps.append(x)
            if self.last_stride and x.shape[1] <= math.ceil(images.shape[1] / self.last_stride):
                raise _Done

        def stop_at_head(call: Callable, args: tuple, kwargs: dict, at: Any) -> Any:
            layer = at.module.path[len(self.path) :]
            is_own = len(layer) == 1 and at.method_name == "__call__"
            if is_own and (layer[0].startswith("head") or args[0].ndim == 2):
                raise _Done
            return call(*args, **kwargs)

        with contextlib.suppress(_Done), listening(keep), nn.intercept_methods(stop_at_head):
            CLASSIFIERS[self.classifier].module.clone(parent=self.scope)(images, train)
        return maps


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
        maps, levels = Features(classifier, last_stride, name=name)(images, train), []
        for stride, width in zip(strides, widths, strict=True):
            size = math.ceil(images.shape[1] / stride), math.ceil(images.shape[2] / stride)
            x = min(reversed(maps), key=lambda x: abs(math.log(x.shape[1] / size[0])))
            x = ConvBnAct(width, name=f"{name}_reduce{stride}")(x, train)
            levels.append(x if x.shape[1:3] == size else ops.resize(x, size))
        if dense_layers:
            levels[-1] = DenseBlock(dense_layers, name=f"{name}_dense")(levels[-1], train)
        return levels

    return lambda name: functools.partial(pyramid, name=name)
