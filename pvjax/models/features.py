"""A classifier without its head, as a part of another network."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax

from pvjax.layers.basic import listening


class _Done(Exception):
    """Ends a classifier's call, so that its later layers are never built."""


class Features(nn.Module):
    """The maps that a classifier taps before its head, or up to the first at `last_stride`.

    Its layers lie in this module's scope, under the names that they have in the classifier.
    """

    classifier: nn.Module
    last_stride: int | None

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
            self.classifier.clone(parent=self.scope)(images, train)
        return maps
