"""Count a model's parameters and multiply-accumulates (MACs), from shapes alone."""

import collections
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import numpy as np

from pvjax import ops
from pvjax.models import sown
from pvjax.models.build import static_part


class Cost(NamedTuple):
    """A model's number of parameters, and its billions of MACs for one image."""

    params: int
    gmacs: float


def cost(module: nn.Module, image_shape: tuple[int, int, int]) -> Cost:
    """Return a model's cost for one image of `(height, width, channels)`, as the papers count it.

    Each weight of a convolution or linear layer (a parameter named `kernel...`) costs one MAC at
    each position of the layer's output. The products of attention, norms and resizes cost nothing,
    and the savings of `pvjax.ops` are not subtracted. Layers that an ablation leaves unused, which
    the module lists in `idle_layers`, add neither parameters nor MACs.
    """
    variables, macs = traced(static_part(module), image_shape)
    unused = getattr(module, "idle_layers", ())
    used_layers = [layer for name, layer in variables["params"].items() if name not in unused]
    params = sum(leaf.size for leaf in jax.tree.leaves(used_layers))
    used_macs = sum(count for path, count in macs.items() if not path or path[0] not in unused)
    return Cost(params, used_macs / 1e9)


@functools.cache
def traced(module: nn.Module, image_shape: tuple[int, int, int]) -> tuple[dict[str, Any], dict]:
    """Trace a model on one image of `(height, width, channels)`, without computing anything.

    Returns:
        The shapes of its variables, with each layer's output under `intermediates`, and the MACs
        of each layer by its path.
    """
    macs = collections.Counter[tuple[str, ...]]()

    def count(call: Callable, args: tuple, kwargs: dict, context: Any) -> Any:
        output, layer = call(*args, **kwargs), context.module
        if context.method_name == "__call__" and isinstance(output, jax.Array):
            feature_axes = np.size(getattr(layer, "features", 1))  # Several in attention.
            for name, value in layer.variables.get("params", {}).items():
                if name.startswith("kernel") and isinstance(value, jax.Array):
                    macs[layer.path] += value.size * math.prod(output.shape[:-feature_axes])
        return output

    def init(images: jax.Array) -> Any:
        return module.init(jax.random.key(0), images, capture_intermediates=True, mutable=True)

    with ops.stock(), sown.checked(), nn.intercept_methods(count):
        variables = jax.eval_shape(init, jax.ShapeDtypeStruct((1, *image_shape), np.float32))
    return variables, macs
