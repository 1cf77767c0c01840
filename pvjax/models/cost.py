"""Parameters and multiply-accumulates, from shapes alone."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from pvjax import ops


class Cost(NamedTuple):
    params: int
    gmacs: float


class _Layer(NamedTuple):
    params: int
    macs: int
    shape: tuple[int, ...]


_TRACED: dict[Hashable, _Layer] = {}


@functools.cache
def cost(module: nn.Module, image_shape: tuple[int, int, int]) -> Cost:
    """The cost of one image, as the papers count it.

    Each weight of a convolution or linear layer (a parameter named `kernel...`) costs one
    multiply-accumulate at each position of the layer's output. Nothing else counts: not the
    products of attention, norms or resizes, nor the savings of `pvjax.ops`.
    """
    summed = _Counts(skip_repeats=_is_ours(module))
    with ops.stock(), nn.intercept_methods(summed):
        images = jax.ShapeDtypeStruct((1, *image_shape), jnp.float32)
        variables = jax.eval_shape(lambda x: module.init(jax.random.key(0), x), images)
    if _is_ours(module):
        return Cost(summed.params, summed.macs / 1e9)
    return Cost(sum(x.size for x in jax.tree.leaves(variables["params"])), summed.macs / 1e9)


def _is_ours(module: nn.Module) -> bool:
    """A borrowed backbone must see each of its layers called, to stop at its head."""
    return type(module).__module__.startswith("pvjax.") and not getattr(module, "backbone", None)


class _Counts:
    """Adds up the layers as they are called. One that repeats an earlier one needs no trace."""

    def __init__(self, skip_repeats: bool) -> None:
        self.skip_repeats = skip_repeats
        self.params = self.macs = 0
        self.seen: set[tuple[str, ...]] = set()

    def __call__(self, call: Callable, args: tuple, kwargs: dict, context: Any) -> Any:
        if context.method_name != "__call__":
            return call(*args, **kwargs)
        module, params, macs = context.module, self.params, self.macs
        shared = module.path in self.seen
        self.seen.add(module.path)
        key = _signature(module, args, kwargs) if self.skip_repeats and not shared else None

        if layer := _TRACED.get(key):
            self.params += layer.params
            self.macs += layer.macs
            return jnp.zeros(layer.shape)

        output = call(*args, **kwargs)
        for name, value in module.variables.get("params", {}).items():
            if isinstance(value, jax.Array):
                self.params += value.size
                if name.startswith("kernel") and isinstance(output, jax.Array):
                    features = np.size(getattr(module, "features", 1))  # Several in attention.
                    self.macs += value.size * math.prod(output.shape[:-features])
        if shared:
            self.params = params
        if key and isinstance(output, jax.Array):
            _TRACED[key] = _Layer(self.params - params, self.macs - macs, output.shape)
        return output


def _signature(module: nn.Module, args: tuple, kwargs: dict) -> Hashable:
    """All that decides a layer's cost, or None if that cannot be hashed."""
    names = [f.name for f in dataclasses.fields(module) if f.name not in ("name", "parent")]
    leaves, structure = jax.tree.flatten((args, kwargs))
    inputs = tuple(getattr(leaf, "shape", leaf) for leaf in leaves)
    key: Any = (type(module), *(getattr(module, name) for name in names), structure, inputs)
    try:
        hash(key)
    except TypeError:
        return None
    return key
