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


def run_without_head(
    owner: nn.Module,
    classifier: nn.Module,
    images: jax.Array,
    train: bool,
    take: Callable[[str, jax.Array], bool],
) -> None:
    """Run a classifier up to its head, and hand over each feature map that it offers.

    The classifier's layers lie in the owner's scope, under the names that they have in the
    classifier, so that its pretrained weights fit.

    Args:
        owner: The calling module.
        classifier: The network, unbound.
        images: `[N, H, W, C]`.
        train: Whether it runs in training mode.
        take: Gets each map's name and the map. If it returns True, no later layer is built.
    """

    def listen(name: str, x: jax.Array) -> None:
        if take(name, x):
            raise _StopEarly

    def stop_at_head(call: Callable, args: tuple, kwargs: dict, context: Any) -> Any:
        layer = context.module.path[len(owner.path) :]
        is_direct_child = len(layer) == 1 and context.method_name == "__call__"
        # A layer that reads vectors and not maps belongs to the head too, as in VGG.
        if is_direct_child and (layer[0].startswith("head") or args[0].ndim == 2):
            raise _StopEarly
        return call(*args, **kwargs)

    with contextlib.suppress(_StopEarly), listening(listen), nn.intercept_methods(stop_at_head):
        classifier.clone(parent=owner.scope)(images, train)


class Features(nn.Module):
    """Returns the maps that one of our classifiers passes to `tap`, for CTFNet and the detectors.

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
        last_height = math.ceil(images.shape[1] / self.last_stride) if self.last_stride else 0

        def take(name: str, x: jax.Array) -> bool:
            if not name.startswith("map"):
                return False
            maps.append(x)
            return x.shape[1] <= last_height

        run_without_head(self, self.classifier, images, train, take)
        return maps
