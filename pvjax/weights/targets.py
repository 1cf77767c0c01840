"""Find the networks within a model that pretrained weights can be loaded into.

A target is the model itself, or a submodule such as a `Backbone`. Submodules are made while the
model runs, so they are found by tracing it.
"""

import dataclasses
import functools
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import flax.linen as nn
import jax
import numpy as np
from flax.traverse_util import flatten_dict

from pvjax import ops
from pvjax.config import plugins
from pvjax.errors import unknown
from pvjax.models.backbone import Backbone
from pvjax.models.features import Features

COLLECTIONS = ("params", "batch_stats")
"""The collections that pretrained weights fill."""

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Target:
    """A network within a model.

    Attributes:
        path: Where its layers lie, as in `vit` or `encoder/vit`. It is empty for the model itself.
        network: The module. For a `Backbone`, this is the classifier that it runs.
        image_shape: `(height, width, channels)` of the images that it gets.
        stops_early: Whether the model leaves out the network's last layers, as a `Backbone` does.
        line: For a `Backbone`, the `file:line` at which the user's model calls it.
    """

    path: str
    network: nn.Module
    image_shape: Shape
    stops_early: bool = False
    line: str | None = None

    @property
    def prefix(self) -> str:
        """What the paths of its tensors begin with, among those of the whole model."""
        return f"{self.path}/" if self.path else ""

    def published_paths(self, present: Collection[str]) -> Collection[str]:
        """Return the paths of the tensors that the network has as pvjax defines it, head included.

        For a user's subclass these are its parent's, so any other path is a layer that they added.

        Args:
            present: The paths that it has in the model. They are the answer for a whole network of
                ours, and for a class that does not inherit from one.
        """
        for kind in type(self.network).__mro__:
            if kind.__module__.startswith("pvjax.models."):
                if kind is type(self.network) and not self.stops_early:
                    return present
                names = {field.name for field in dataclasses.fields(kind)} - {"parent", "name"}
                ours = kind(**{name: getattr(self.network, name) for name in names})
                return _tensor_paths(ours, self.image_shape)
        return present


@functools.lru_cache(maxsize=32)
def submodules(module: nn.Module, image_shape: Shape) -> dict[str, Target]:
    """Find every submodule that is called on images or maps. A lone `Backbone` counts as one.

    Args:
        module: The model.
        image_shape: `(height, width, channels)` of its input.

    Returns:
        The submodules by path, each before those within it.
    """
    found: dict[str, Target] = {}

    def record(call: Callable, args: tuple, kwargs: dict, context: Any) -> Any:
        layer, path = context.module, "/".join(context.module.path)
        images: Any = args[0] if args else kwargs.get("images")
        is_called_on_maps = context.method_name == "__call__" and getattr(images, "ndim", 0) == 4
        if is_called_on_maps and (path or isinstance(module, Backbone)):
            network = layer.clone(parent=None, name=None)
            if path in found:  # A backbone's classifier is called at the backbone's own path.
                found[path] = dataclasses.replace(found[path], network=network)
            else:
                stops_early = isinstance(layer, Backbone | Features)
                line = plugins.caller() if isinstance(layer, Backbone) else None
                found[path] = Target(path, network, np.shape(images)[1:], stops_early, line)
        return call(*args, **kwargs)

    with nn.intercept_methods(record):
        _variable_shapes(module, image_shape)
    return found


def named_submodule(module: nn.Module, image_shape: Shape, path: str) -> Target:
    """Return the submodule that a key of the table `model.pretrained` names.

    Raises:
        InputError: There is none. The message lists the model's backbones, or else its layers.
    """
    targets = submodules(module, image_shape)
    if path not in targets:
        backbones = [other for other, target in targets.items() if target.stops_early]
        outermost = [other for other in targets if "/" not in other]
        raise unknown("submodule in model.pretrained", path, backbones or outermost)
    return targets[path]


def by_path(variables: dict) -> dict[str, Any]:
    """Return the parameters and running statistics in one flat dict."""
    flat = {}
    for collection in COLLECTIONS:
        flat.update(flatten_dict(variables.get(collection, {}), sep="/"))
    return flat


@functools.lru_cache(maxsize=32)
def _tensor_paths(network: nn.Module, image_shape: Shape) -> frozenset[str]:
    return frozenset(by_path(_variable_shapes(network, image_shape)))


def _variable_shapes(module: nn.Module, image_shape: Shape) -> dict:
    """Trace `module.init` on one image, without computing anything."""
    images = jax.ShapeDtypeStruct((1, *image_shape), np.float32)
    with ops.stock():
        return jax.eval_shape(lambda images: module.init(jax.random.key(0), images), images)
