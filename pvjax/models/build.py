"""Build a Flax module from a model's name and options, and read those options back from it.

This module also handles runtime hyperparameters. They are the fields that a model lists in its
`knobs` class attribute, such as CTFNet's `ratios`. Their values are inputs of the compiled step,
stored in the `knobs` collection of the variables, so that one compilation serves all values:

    shared = static_part(module)                          # equal for all ratios
    variables["knobs"] = runtime_hyperparameters(module)  # this trial's ratios
    with_runtime_hyperparameters(shared, variables).apply(variables, images)
"""

import dataclasses
import functools
import typing
from collections.abc import Mapping
from typing import Any

import flax.linen as nn
import jax
import numpy as np
import pydantic

from pvjax import ops
from pvjax.config import plugins
from pvjax.config.schema import describe_value
from pvjax.errors import InputError, unknown
from pvjax.layers.fusion import check_fusion, stored_name
from pvjax.models.table import MODELS, entry, required_fields

_NOT_OPTIONS = ("parent", "name", "classes")
_PROBE_IMAGES = jax.ShapeDtypeStruct((1, 64, 64, 3), np.float32)


def build(name: str, classes: int, options: Mapping[str, Any] | None = None) -> nn.Module:
    """Build the model of this name.

    Args:
        name: A name that `pvjax models` lists, a registered name, or `module:Class`.
        classes: The number of outputs of its head.
        options: New values for the module's fields, as in `model.options`.

    Returns:
        An unbound, hashable Flax module.

    Raises:
        InputError: An option is unknown, has the wrong type, or is required and missing.
    """
    module = entry(name).module
    fields = _option_types(module)
    changes = {}
    for option, value in (options or {}).items():
        changes[option] = _validated_option(name, module, option, value)

    for field in required_fields(type(module)):
        if field in fields and field not in changes and getattr(module, field) is None:
            raise InputError(f"{name} has no default for {field}. Set model.options.{field}.")

    # Modules are the keys of the caches of compiled code, so their lists become tuples.
    defaults = {field: plugins.hashable(getattr(module, field)) for field in fields}
    module = module.clone(classes=classes, **defaults | changes)
    if _has_fusion_hook(module):
        check_fusion(module.fusion, module.fusion_options)
    return module


def _validated_option(name: str, module: nn.Module, option: str, value: Any) -> Any:
    """Convert one option of the model `name` to its field's type, or raise an `InputError`."""
    fields = _option_types(module)
    key = f"model.options.{option}"
    if option not in fields:
        raise unknown(f"option of {name}", key, (f"model.options.{field}" for field in fields))

    # `--set` reads the word "none" as None, but some of our text fields take that word.
    is_built_in = name in MODELS
    means_the_word = value is None and is_built_in and isinstance(getattr(module, option), str)
    try:
        converted = fields[option].validate_python("none" if means_the_word else value)
    except pydantic.ValidationError as error:
        problem = error.errors()[0]
        if problem["type"] == "missing":
            raise InputError(
                f"{key} = {value!r} is too short. Write it like {getattr(module, option)}."
            ) from None
        raise InputError(describe_value(key, problem)) from None

    converted = plugins.hashable(converted)
    holds_sizes = is_built_in and option != "fusion_options"  # Those may be the user's.
    if holds_sizes and any(type(leaf) is int and leaf < 0 for leaf in jax.tree.leaves(converted)):
        raise InputError(f"{key} = {value!r} is not valid. A size cannot be negative.")
    return converted


def _option_types(module: nn.Module) -> dict[str, pydantic.TypeAdapter]:
    """Return a validator for each field of the module that `model.options` may set."""
    module_class: type = type(module)
    return _validators(module_class)


@functools.cache
def _validators(module_class: type) -> dict[str, pydantic.TypeAdapter]:
    """Build the validators of `_option_types` from a class's annotations, which is slow."""
    try:
        hints = typing.get_type_hints(module_class, None, vars(nn.module), include_extras=True)
    except NameError:
        hints = {}

    adapters: dict[str, pydantic.TypeAdapter] = {}
    for field in dataclasses.fields(module_class):
        if field.name in _NOT_OPTIONS:
            continue
        try:
            adapter = pydantic.TypeAdapter(hints[field.name], config={"allow_inf_nan": False})
        except (KeyError, pydantic.PydanticUserError):
            # A type that cannot be checked, such as a dtype or a function, takes any value.
            adapter = pydantic.TypeAdapter(Any)
        adapters[field.name] = adapter
    return adapters


def _has_fusion_hook(module: nn.Module) -> bool:
    """Tell whether the module takes a fusion module, as CTFNet and the detectors do."""
    field = module.__dataclass_fields__.get("fusion_options")
    return field is not None and field.type is plugins.Options


def options_of(module: nn.Module) -> dict[str, Any]:
    """Return every field of the module that can be written as JSON, in the form `build` takes.

    A model file stores them with the weights, so it does not depend on a name's current defaults.
    """
    options = {}
    for name, adapter in _option_types(module).items():
        value = getattr(module, name)
        if name == "fusion" and _has_fusion_hook(module):
            options[name] = stored_name(value)
        elif all(isinstance(leaf, str | int | float) for leaf in jax.tree.leaves(value)):
            options[name] = adapter.dump_python(value, mode="json", warnings=False)
    return options


def import_path(module: nn.Module) -> str | None:
    """Return `module:Class` for a user's model that can be rebuilt from its class and options.

    The result is None for our own models, and if a field that `options_of` cannot store differs
    from its default.
    """
    module_class = type(module)
    if _is_built_in(module_class):
        return None
    for name in _option_types(module).keys() - options_of(module).keys():
        if getattr(module, name) is not module_class.__dataclass_fields__[name].default:
            return None
    return plugins.path_of(module_class)


def _is_built_in(module_class: type) -> bool:
    """Tell whether pvjax itself defines this class."""
    return module_class.__module__.startswith("pvjax.")


def runtime_hyperparameters(module: nn.Module) -> dict[str, np.ndarray]:
    """Return the fields that the module lists in `knobs`, as float32 arrays by name."""
    names = getattr(module, "knobs", ())
    return {name: np.array(getattr(module, name), np.float32) for name in names}


def static_part(module: nn.Module) -> nn.Module:
    """Return the module with its runtime hyperparameters reset to their defaults.

    Modules that differ only in those fields have equal static parts, and so share compiled code.
    A module that needs them as Python numbers, as in `if self.ratios[0]:`, is returned unchanged,
    and is compiled once for each value.
    """
    reset = _with_defaults(module)
    return reset if _accepts_traced_fields(reset) else module


def with_runtime_hyperparameters(module: nn.Module, variables: Mapping[str, Any]) -> nn.Module:
    """Undo `static_part`: put the values of `variables["knobs"]` into the module's fields.

    Args:
        module: The result of `static_part`.
        variables: The model's collections. Their arrays may be traced.

    Returns:
        The module, ready for `apply`. A field that is a tuple becomes a tuple of scalar arrays.
    """
    stored = variables.get("knobs", {})
    values = {name: stored[name] for name in getattr(module, "knobs", ()) if name in stored}
    if not values or not _accepts_traced_fields(_with_defaults(module)):
        return module
    return _with_arrays(module, values)


def _with_defaults(module: nn.Module) -> nn.Module:
    """Reset the fields that are listed in `knobs` to the defaults of the module's class."""
    names = getattr(module, "knobs", ())
    return module.clone(**{name: getattr(type(module), name) for name in names})


def _with_arrays(module: nn.Module, arrays: Mapping[str, Any]) -> nn.Module:
    """Set fields of the module from arrays, with each axis as a tuple."""

    def as_field(array: Any) -> Any:
        return tuple(map(as_field, array)) if np.ndim(array) else array

    return module.clone(**{name: as_field(array) for name, array in arrays.items()})


def _accepts_traced_fields(module: nn.Module) -> bool:
    """Tell whether the module can run while the fields in its `knobs` are traced arrays."""
    if _is_built_in(type(module)) or not getattr(module, "knobs", ()):
        return True
    return not _fails_only_when_traced(module)


@functools.lru_cache(maxsize=64)
def _fails_only_when_traced(module: nn.Module) -> bool:
    """Trace a user's module on a dummy image, with its `knobs` as arrays and then as numbers."""

    def can_trace(arrays: Mapping[str, Any]) -> bool:
        def init(arrays: Mapping[str, Any], images: jax.Array) -> Any:
            return _with_arrays(module, arrays).init(jax.random.key(0), images)

        try:
            with ops.stock():
                jax.eval_shape(init, arrays, _PROBE_IMAGES)
        except Exception:  # A user's module may raise anything. Real faults are reported later.
            return False
        return True

    return not can_trace(runtime_hyperparameters(module)) and can_trace({})
