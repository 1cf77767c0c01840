"""Parameters and multiply-accumulates, from shapes alone."""

import collections
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import numpy as np

from pvjax import ops
from pvjax.models.build import static_part


class Cost(NamedTuple):
    params: int
    gmacs: float


def cost(module: nn.Module, image_shape: tuple[int, int, int]) -> Cost:
    """The cost of one image, as the papers count it.

    Each weight of a convolution or linear layer (a parameter named `kernel...`) costs one
    multiply-accumulate at each position of the layer's output. Nothing else counts: not the
    products of attention, norms or resizes, nor the savings of `pvjax.ops`, nor the
    `idle_layers` of a control.
    """
    (variables, macs), idle = (
        traced(static_part(module), image_shape),
        getattr(module, "idle_layers", ()),
    )
    params = jax.tree.leaves([x for name, x in variables["params"].items() if name not in idle])
    used = (count for path, count in macs.items() if not path or path[0] not in idle)
    return Cost(sum(x.size for x in params), sum(used) / 1e9)


@functools.cache
def traced(module: nn.Module, image_shape: tuple[int, int, int]) -> tuple[dict[str, Any], dict]:
    """For one image: the shapes of the variables and of each layer's output, and its MACs."""
    macs = collections.Counter[tuple[str, ...]]()

    def count(call: Callable, args: tuple, kwargs: dict, context: Any) -> Any:
        output, layer = call(*args, **kwargs), context.module
        if context.method_name == "__call__" and isinstance(output, jax.Array):
            features = np.size(getattr(layer, "features", 1))  # Several axes in attention.
            for name, value in layer.variables.get("params", {}).items():
                if name.startswith("kernel") and isinstance(value, jax.Array):
                    macs[layer.path] += value.size * math.prod(output.shape[:-features])
        return output

    def init(images: jax.Array) -> Any:
        return module.init(jax.random.key(0), images, capture_intermediates=True, mutable=True)

    with ops.stock(), nn.intercept_methods(count):
        variables = jax.eval_shape(init, jax.ShapeDtypeStruct((1, *image_shape), np.float32))
    return variables, macs
