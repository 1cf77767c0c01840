"""Show the layers of a running NNX module to Linen.

pvjax counts operations, freezes BatchNorm and caches a trunk by intercepting the calls of Linen
modules. To `nnx.bridge`, a whole NNX module is one such call. So while it runs, each of its layers
is called through an `NnxLayer` at that layer's path, and its `sow` is passed on to Linen's.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import flax.linen as nn
from flax.core.tracers import current_trace

from pvjax.config import plugins
from pvjax.errors import InputError


class NnxLayer(nn.Module):
    """Stands for one layer of an NNX module.

    Attributes:
        run: The layer's own call.
        features: The layer's output channels, as a Linen layer names them.
        is_batch_norm: Whether the layer is an `nnx.BatchNorm`.
    """

    run: Callable
    features: Any
    is_batch_norm: bool

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        outputs = self.run(*args, **kwargs)
        if self.is_initializing():  # `capture_intermediates` does not reach through the bridge.
            self.sow("intermediates", "__call__", outputs)
        return outputs


class _Sower(nn.Module):
    """Sows for an NNX module, in a scope of its own, where no name is taken by a layer."""

    def __call__(self, collection: str, name: str, value: Any) -> bool:
        return self.sow(collection, name, value)


@dataclass(frozen=True)
class _Running:
    """The NNX module that is running now.

    Attributes:
        scope: The Linen scope that holds its variables.
        paths: The path of each of its layers, by the layer's `id`.
        trace: The JAX trace in which it was called. A scope cannot be used in any other.
    """

    scope: Any
    paths: dict[int, tuple]
    trace: Any


_running: ContextVar[_Running | None] = ContextVar("running", default=None)


@contextlib.contextmanager
def shown_to_linen(module: Any, scope: Any) -> Iterator[None]:
    """Within this block, the layers of an NNX module appear as Linen modules below `scope`.

    Args:
        module: A module that was built for this one call, as its layers are changed.
        scope: The scope of the Linen module that runs it.
    """
    from flax import nnx

    paths = {}
    for path, layer in list(nnx.iter_modules(module)):
        object.__setattr__(layer, "__class__", _reporting_subclass(type(layer)))
        paths[id(layer)] = path
    token = _running.set(_Running(scope, paths, current_trace()))
    try:
        yield
    finally:
        _running.reset(token)


@functools.cache
def _reporting_subclass(kind: Any) -> type:
    """Return a subclass of an NNX class whose `__call__` and `sow` go through Linen."""
    from flax import nnx

    @functools.wraps(kind.__call__)  # `nnx.Sequential` reads its signature.
    def call(layer: Any, *args: Any, **kwargs: Any) -> Any:
        run, running = functools.partial(kind.__call__, layer), _reachable_from(layer)
        if running is None or not running.paths[id(layer)]:
            return run(*args, **kwargs)
        scope = running.scope
        for name in running.paths[id(layer)]:
            scope = scope.push(str(name), reuse=True)
        features, is_batch_norm = getattr(layer, "out_features", 1), issubclass(kind, nnx.BatchNorm)
        return NnxLayer(run, features, is_batch_norm, parent=scope)(*args, **kwargs)

    def sow(layer: Any, variable_type: Any, name: str, value: Any, *_: Any, **__: Any) -> bool:
        collection, running = variable_type, _reachable_from(layer)
        if not isinstance(collection, str):
            collection = nnx.variable_name_from_type(variable_type, allow_register=True)
        if running is not None:
            return _Sower(parent=running.scope.push("_sown", reuse=True))(collection, name, value)
        if collection != "intermediates":
            raise InputError(
                f"{collection}/{name}{plugins.at(plugins.caller())} is lost in a transformation, "
                "such as nnx.scan or nnx.remat. Return it from there, and sow it outside."
            )
        return False

    has_call = any("__call__" in vars(base) for base in kind.__mro__)
    methods = {"sow": sow, "__call__": call} if has_call else {"sow": sow}
    return type(kind)(kind.__name__, (kind,), methods)


def _reachable_from(layer: Any) -> _Running | None:
    """Return the running module, unless the layer runs inside a JAX or NNX transformation."""
    running = _running.get()
    if running and id(layer) in running.paths and running.trace == current_trace():
        return running
    return None
