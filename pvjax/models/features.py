"""Run a classifier without its head, as a part of another network."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax

from pvjax.layers.basic import listening


class _StopEarly(Exception):
    """Ends a classifier's call, so that its later layers are never built."""


class Features(nn.Module):
    """Returns the feature maps that a classifier passes to `tap`, and stops before its head.

    The classifier's layers lie in this module's scope, under the names that they have in the
    classifier, so that its pretrained weights fit.

    Attributes:
        classifier: The network.
        last_stride: If given, stop after the first map that is this many times smaller than the
            image.
    """

    classifier: nn.Module
    last_stride: int | None

    @nn.compact
    def __call__(self, images: jax.Array, train: bool) -> list[jax.Array]:
        """Return the maps of images `[N, H, W, C]`, from shallow to deep."""
        maps = []

        def keep(x: jax.Array) -> None:
            maps.append(x)
            if self.last_stride and x.shape[1] <= math.ceil(images.shape[1] / self.last_stride):
                raise _StopEarly

        def stop_at_head(call: Callable, args: tuple, kwargs: dict, context: Any) -> Any:
            layer = context.module.path[len(self.path) :]
            is_direct_child = len(layer) == 1 and context.method_name == "__call__"
            # A layer that reads vectors and not maps belongs to the head too, as in VGG.
            if is_direct_child and (layer[0].startswith("head") or args[0].ndim == 2):
                raise _StopEarly
            return call(*args, **kwargs)

        with contextlib.suppress(_StopEarly), listening(keep), nn.intercept_methods(stop_at_head):
            self.classifier.clone(parent=self.scope)(images, train)
        return maps
