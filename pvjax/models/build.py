"""A module from a name and options, and back."""

import dataclasses
import functools
import typing
from collections.abc import Mapping
from typing import Any

import flax.linen as nn
import jax
import numpy as np
import pydantic

from pvjax.config import plugins
from pvjax.config.schema import describe_value
from pvjax.errors import InputError, unknown
from pvjax.layers.fusion import check_fusion
from pvjax.models.table import MODELS, entry, required_fields


def _fields(module: nn.Module) -> dict[str, pydantic.TypeAdapter]:
    kind: type = type(module)
    return _adapters(kind)


@functools.cache
def _adapters(kind: type) -> dict[str, pydantic.TypeAdapter]:
    """A field whose type cannot be checked, such as a dtype or a function, takes any value."""
    try:
        hints = typing.get_type_hints(kind, None, vars(nn.module), include_extras=True)
    except NameError:
        hints = {}

    def adapter(name: str) -> pydantic.TypeAdapter:
        try:
            return pydantic.TypeAdapter(hints[name], config={"allow_inf_nan": False})
        except (KeyError, pydantic.PydanticUserError):
            return pydantic.TypeAdapter(Any)

    names = [field.name for field in dataclasses.fields(kind)]
    return {name: adapter(name) for name in names if name not in ("parent", "name", "classes")}


def build(name: str, classes: int, options: Mapping[str, Any] | None = None) -> nn.Module:
    """The named size with a head for `classes`, and `options` in place of its fields."""
    module = entry(name).module
    fields, changes = _fields(module), {}
    for option, value in (options or {}).items():
        key = f"model.options.{option}"
        if option not in fields:
            raise unknown(f"option of {name}", key, (f"model.options.{f}" for f in fields))
        try:
            # `--set` reads that word as None.
            none = value is None and isinstance(getattr(module, option), str) and name in MODELS
            changes[option] = plugins.hashable(
                fields[option].validate_python("none" if none else value)
            )
        except pydantic.ValidationError as error:
            fault = error.errors()[0]
            if fault["type"] == "missing":
                raise InputError(
                    f"{key} = {value!r} is too short. Write it like {getattr(module, option)}."
                ) from None
            raise InputError(describe_value(key, fault)) from None
        counts = [leaf for leaf in jax.tree.leaves(changes[option]) if type(leaf) is int]
        if name in MODELS and min(counts, default=0) < 0:
            raise InputError(f"{key} = {value!r} is not valid. A size cannot be negative.")
    for field in required_fields(type(module)):
        if field in fields and field not in changes and getattr(module, field) is None:
            raise InputError(f"{name} has no default for {field}. Set model.options.{field}.")
    frozen = {field: plugins.hashable(getattr(module, field)) for field in fields}
    module = module.clone(classes=classes, **frozen | changes)
    if _fuses(module):
        check_fusion(module.fusion, module.fusion_options)
    return module


def _fuses(module: nn.Module) -> bool:
    """Whether it has the fusion hook, as CTFNet, the detectors and their subclasses do."""
    field = module.__dataclass_fields__.get("fusion_options")
    return field is not None and field.type is plugins.Options


def options_of(module: nn.Module) -> dict[str, Any]:
    """Every field that is JSON data. Stored with weights, they outlast changes to named sizes."""
    options = {}
    for name, adapter in _fields(module).items():
        value = getattr(module, name)
        if name == "fusion" and _fuses(module) and isinstance(value, type):
            options[name] = plugins.path_of(value)
        elif all(isinstance(x, str | int | float) for x in jax.tree.leaves(value)):
            options[name] = adapter.dump_python(value, mode="json", warnings=False)
    return options


def import_path(module: nn.Module) -> str | None:
    """`module:Class` of a user's model, if that class and `options_of` give the model back."""
    kind, path = type(module), plugins.path_of(type(module))
    unstored = _fields(module).keys() - options_of(module).keys()
    by_default = all(getattr(module, f) is kind.__dataclass_fields__[f].default for f in unstored)
    return path if by_default and not path.startswith("pvjax.") else None


def runtime_hyperparameters(module: nn.Module) -> dict[str, np.ndarray]:
    """The fields that a module reads from its `knobs` collection at run time."""
    return {name: np.array(getattr(module, name), "f") for name in getattr(module, "knobs", ())}


def static_part(module: nn.Module) -> nn.Module:
    """The same for all modules that differ in their knobs alone, so they share compiled code."""
    return module.clone(
        **{name: getattr(type(module), name) for name in runtime_hyperparameters(module)}
    )
