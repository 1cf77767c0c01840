"""Check and collect the values that a network's modules sow: auxiliary losses, and metrics.

    self.sow("losses", "align", 0.1 * distance)   # Added to the training loss, and logged.
    self.sow("metrics", "gate", gate.mean())      # Logged.

These two are logged as `losses/align` and `metrics/gate`. Several modules may sow one name, as a
fusion does at every stage. Its losses are then summed, and its metrics averaged.
"""

import functools
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict

from pvjax import console
from pvjax.config import plugins
from pvjax.errors import InputError

COLLECTIONS = ("losses", "metrics")

Sown = dict[str, jax.Array]
"""Float32 scalars by their logged names, such as `losses/align`."""


def is_sown(name: str) -> bool:
    """Tell whether a logged name is that of a sown loss or metric."""
    return name.partition("/")[0] in COLLECTIONS


def losses(collections: Mapping[str, Any]) -> Sown:
    """Return the sum of each sown loss, from the collections that `module.apply` returned."""
    return _reduced(collections, "losses", jnp.sum)


def metrics(collections: Mapping[str, Any]) -> Sown:
    """Return the mean of each sown metric. Every `sow` counts equally, whatever its size."""
    return _reduced(collections, "metrics", jnp.mean)


def _reduced(collections: Mapping[str, Any], collection: str, reduce: Callable) -> Sown:
    """Reduce each sown value to a scalar, and then the scalars that have one name."""
    scalars: dict[str, list[jax.Array]] = {}
    for path, values in flatten_dict(collections.get(collection, {})).items():
        for value in jax.tree.leaves(values):
            scalar = reduce(jnp.asarray(value, jnp.float32))
            scalars.setdefault(f"{collection}/{path[-1]}", []).append(scalar)
    return {name: reduce(jnp.stack(same_name)) for name, same_name in scalars.items()}


def checked() -> AbstractContextManager:
    """Return a context in which a mistaken `sow` is reported with its line.

    Flax stores any value, and drops what is sown into a collection that is not mutable. So the
    network must be run with the `COLLECTIONS` mutable.
    """

    def intercept(call: Callable, args: tuple, kwargs: dict, context: Any) -> Any:
        module = context.module
        if module.scope is not None:  # Flax does not intercept `sow` itself.
            object.__setattr__(module, "sow", functools.partial(_checked_sow, module))
        return call(*args, **kwargs)

    return nn.intercept_methods(intercept)


def _checked_sow(
    module: nn.Module, col: str, name: str, value: Any, *args: Any, **kwargs: Any
) -> bool:
    """Act as `module.sow`, whose argument names these are, and report what would be lost."""
    if col in COLLECTIONS:
        _check_value(col, name, value)
    is_stored = type(module).sow(module, col, name, value, *args, **kwargs)

    if col in COLLECTIONS and not is_stored:
        problem = (
            f"{_describe(col, name)} is lost in a transformation, such as nn.scan or nn.vmap. "
            f'Add "{col}" to its variable_axes.'
        )
        if col == "losses":
            raise InputError(problem)
        _warn_once(problem)
    elif col not in (*COLLECTIONS, "intermediates"):
        problem = (
            f'{_describe(col, name)} is never read. Sow into "losses" to train on a value, or '
            'into "metrics" to log it.'
        )
        if module.is_initializing() and isinstance(value, jax.Array):  # It would become a weight.
            raise InputError(problem)
        _warn_once(problem)
    return is_stored


def _check_value(collection: str, name: str, value: Any) -> None:
    """Refuse a value that is no array, and a loss that is no scalar."""
    if not isinstance(value, jax.Array | np.ndarray | np.number | int | float):
        raise InputError(
            f"{_describe(collection, name)} is a {type(value).__name__}. Sow each number under a "
            "name of its own."
        )
    if collection == "losses" and np.size(value) != 1:
        raise InputError(
            f"{_describe(collection, name)} has the shape {np.shape(value)}. Sow one number, such "
            "as its mean."
        )


def _describe(collection: str, name: str) -> str:
    """Name the value that the user's code is sowing now, with the line that does it."""
    return f"{collection}/{name}{plugins.at(plugins.caller())}"


@functools.cache
def _warn_once(message: str) -> None:
    """Warn, unless this process already has. A network is traced many times."""
    console.warn(message)
