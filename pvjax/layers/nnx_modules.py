"""Turn the class of a Flax NNX module into a Linen class, for use as a model or as a fusion.

    class Net(nnx.Module):
        def __init__(self, classes, in_channels, width=16, *, rngs): ...

becomes a Linen class of the same name, with the fields `classes` and `width`. The other arguments
are supplied when it is called, and `nnx.bridge` moves the variables between the two forms.
`flax.nnx` is slow to import, so that is left until a user's module needs it.
"""

import functools
import inspect
import sys
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import flax.linen as nn
import jax
from flax.traverse_util import flatten_dict, unflatten_dict

from pvjax.config import plugins
from pvjax.errors import InputError
from pvjax.layers.nnx_layers import shown_to_linen

_COLLECTIONS = ("params", "batch_stats", "constants")
"""Where an `nnx.Param` is kept, an `nnx.BatchStat`, and any other array of the module."""

_SUPPLIED = ("rngs", "in_channels", "input_shape", "token_width", "stage")
"""The arguments of a constructor that pvjax supplies, and that are therefore no options."""

Path = tuple[str, ...]


def is_nnx(kind: type) -> bool:
    """Tell whether a class is an NNX module's."""
    nnx = sys.modules.get("flax.nnx")
    return nnx is not None and issubclass(kind, nnx.Module)


class FromNnx(nn.Module):
    """Runs an NNX module. A subclass has a field for each option of that module's constructor."""

    nnx_class: ClassVar[Any]

    @nn.nowrap
    def run_nnx(
        self, inputs: tuple, train: bool, call_keywords: dict, constructor_keywords: dict
    ) -> Any:
        """Build the NNX module, give it this module's variables, and call it.

        Args:
            inputs: The positional arguments of its call. The first is `[N, H, W, C]`.
            train: Whether its dropout and BatchNorm are in training mode.
            call_keywords: Further arguments of its call, which it gets if it declares them.
            constructor_keywords: Likewise, further arguments of its constructor.
        """
        from flax import nnx

        # Build it. That draws weights at every call, but once they are replaced it is dead code.
        stream = "params" if self.is_initializing() else "dropout"
        rngs = nnx.Rngs(self.make_rng(stream) if self.has_rng(stream) else 0)
        shape = inputs[0].shape[1:]
        module = self._construct(
            constructor_keywords | {"rngs": rngs, "input_shape": shape, "in_channels": shape[-1]}
        )
        if train:
            module.train()
        else:
            module.eval()
        nnx_paths = {_as_text(path): path for path, _ in nnx.to_flat_state(nnx.state(module))}

        # In `init`, those weights become this module's variables.
        bridge = nnx.bridge.ToLinen(lambda: module, skip_rng=True, metadata_fn=None, parent=None)
        if self.is_initializing():
            fresh = bridge.init({}, nnx_method=lambda _: None)
            for collection, arrays in _by_our_collection(fresh).items():
                self._store(collection, arrays)

        offered = call_keywords | {"train": train, "rngs": rngs}
        arguments = _arguments(self.nnx_class, "__call__", inputs, offered)

        def call(module: Any) -> list:
            with shown_to_linen(module, self.scope):
                return [module(*inputs, **arguments)]  # In a list, `cost` does not count it twice.

        # The bridge puts the variables in, calls it, and returns them as they are afterwards.
        stored = {name: flatten_dict(self.variables.get(name, {})) for name in _COLLECTIONS}
        state: dict[tuple, Any] = {}
        for arrays in stored.values():
            state |= {nnx_paths.get(path, path): array for path, array in arrays.items()}
        [outputs], after = bridge.apply(
            {"state": unflatten_dict(state)}, mutable=nn.DenyList("state"), nnx_method=call
        )
        self._keep_changes(stored, _by_our_collection(after))
        return outputs

    @nn.nowrap
    def _construct(self, supplied: dict[str, Any]) -> Any:
        """Build the NNX module from this one's fields, and the supplied values that it declares."""
        fields = {name: getattr(self, name) for name in _options(self.nnx_class)}
        return self.nnx_class(**_arguments(self.nnx_class, "__init__", (), fields | supplied))

    @nn.nowrap
    def _store(self, collection: str, arrays: Mapping[Path, Any]) -> None:
        """Write arrays, by their paths below this module, to one of its collections."""
        for name, tree in unflatten_dict(dict(arrays)).items():
            self.put_variable(collection, name, tree)

    @nn.nowrap
    def _keep_changes(self, before: dict[str, dict], after: dict[str, dict]) -> None:
        """Store the new batch statistics, and refuse any other change, which would be lost."""
        for collection in ("params", "constants"):
            for path, array in before[collection].items():
                if after[collection].get(path, array) is not array:
                    raise InputError(
                        f"{_describe(self.nnx_class, '__call__')} changes {'/'.join(path)}. Only "
                        "an nnx.BatchStat keeps a change from step to step, so make it one."
                    )
        if self.is_mutable_collection("batch_stats") and not self.is_initializing():
            # A cached trunk's statistics are not among those from before, and must not be added.
            statistics = {path: after["batch_stats"][path] for path in before["batch_stats"]}
            self._store("batch_stats", statistics)


class _Model(FromNnx):
    """The base of an NNX model's Linen class."""

    def __call__(self, images: jax.Array, train: bool = False) -> Any:
        return self.run_nnx((images,), train, call_keywords={}, constructor_keywords={})


class _Fusion(FromNnx):
    """The base of an NNX fusion's Linen class."""

    def __call__(
        self, first: jax.Array, second: Any, train: bool, *, stage: int, tokens: Any = None
    ) -> Any:
        call_keywords, constructor_keywords = {"stage": stage}, {"stage": stage}
        if tokens is not None:
            call_keywords["tokens"] = tokens
            constructor_keywords["token_width"] = tokens.shape[-1]
        return self.run_nnx((first, second), train, call_keywords, constructor_keywords)


@functools.cache
def linen_model(kind: Any) -> type[nn.Module]:
    """Return the Linen class of an NNX model.

    Raises:
        InputError: Its constructor does not take `classes`.
    """
    if "classes" not in _options(kind):
        raise InputError(
            f"{_describe(kind, '__init__')} does not take `classes`. Add that argument for the "
            "number of its outputs."
        )
    return _linen_class(kind, _Model)


@functools.cache
def linen_fusion(kind: Any) -> type[nn.Module]:
    """Return the Linen class of an NNX fusion."""
    return _linen_class(kind, _Fusion)


def _linen_class(kind: Any, base: type[FromNnx]) -> type[nn.Module]:
    """Subclass `base` under the NNX class's own name, by which a model file then knows it."""
    required, optional, defaults = {}, {}, {}
    for name, parameter in _options(kind).items():
        annotation = Any if parameter.annotation is parameter.empty else parameter.annotation
        if parameter.default is parameter.empty:
            required[name] = annotation
        else:
            optional[name], defaults[name] = annotation, plugins.hashable(parameter.default)

    namespace = {
        "__module__": kind.__module__,
        "__qualname__": kind.__qualname__,
        "__annotations__": required | optional,
        "nnx_class": kind,
    }
    if hasattr(kind, "task"):
        namespace["task"] = kind.task
    return type(kind.__name__, (base,), namespace | defaults)


def _options(kind: Any) -> dict[str, inspect.Parameter]:
    """Return the arguments of an NNX class's constructor that are fields of its Linen class."""
    options = {}
    for name, parameter in list(inspect.signature(kind.__init__).parameters.items())[1:]:
        is_named = parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        is_reserved_by_linen = name in ("name", "parent", "scope") or hasattr(FromNnx, name)
        if is_named and name not in _SUPPLIED and not is_reserved_by_linen:
            options[name] = parameter
    return options


def _arguments(kind: Any, method: str, inputs: tuple, offered: dict[str, Any]) -> dict[str, Any]:
    """Return the offered keywords that a method declares after its `inputs`.

    Raises:
        InputError: It needs an argument that it would not get.
    """
    try:
        return plugins.declared_keywords(getattr(kind, method), 1 + len(inputs), offered)
    except TypeError as error:
        raise InputError(
            f"{_describe(kind, method)} cannot be called ({error}). It may declare these "
            f"keywords: {', '.join(offered)}."
        ) from None


def _by_our_collection(bridged: Mapping[str, Any]) -> dict[str, dict[Path, Any]]:
    """Sort the bridge's collections, one for each type of variable, into flat `_COLLECTIONS`."""
    from flax import nnx

    ours: dict[str, dict[Path, Any]] = {name: {} for name in _COLLECTIONS}
    for type_name, tree in bridged.items():
        variable_type, collection = nnx.variable_type_from_name(type_name), "constants"
        if issubclass(variable_type, nnx.Param):
            collection = "params"
        elif issubclass(variable_type, nnx.BatchStat):
            collection = "batch_stats"
        for path, array in flatten_dict(tree).items():
            ours[collection][_as_text(path)] = array
    return ours


def _as_text(path: tuple) -> Path:
    """Write the positions in an NNX path as text, as in `layers/0/kernel`."""
    return tuple(map(str, path))


def _describe(kind: Any, method: str) -> str:
    """Name a method of the user's class for a message, with its line."""
    function: Callable = getattr(kind, method)
    return f"{plugins.path_of(kind)}.{method}{plugins.at(plugins.definition(function))}"
