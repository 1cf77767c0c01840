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

from pvjax.errors import InputError, unknown
from pvjax.models.table import entry
from pvjax.schema import describe_value


def _fields(module: nn.Module) -> dict[str, pydantic.TypeAdapter]:
    kind: type = type(module)
    return _adapters(kind)


@functools.cache
def _adapters(kind: type) -> dict[str, pydantic.TypeAdapter]:
    hints = typing.get_type_hints(kind, {**vars(nn.module), **vars(typing)}, include_extras=True)
    names = [field.name for field in dataclasses.fields(kind)]
    config = pydantic.ConfigDict(allow_inf_nan=False)
    return {
        name: pydantic.TypeAdapter(hints[name], config=config)
        for name in names
        if name not in ("parent", "name", "classes")
    }


def build(name: str, classes: int, options: Mapping[str, Any] | None = None) -> nn.Module:
    """The named size with a head for `classes`, and `options` in place of its fields."""
    module = entry(name).module
    fields, changes = _fields(module), {}
    for option, value in (options or {}).items():
        key = f"model.options.{option}"
        if option not in fields:
            raise unknown(f"option of {name}", key, (f"model.options.{f}" for f in fields))
        try:
            changes[option] = fields[option].validate_python(value)
        except pydantic.ValidationError as error:
            fault = error.errors()[0]
            if fault["type"] == "missing":
                raise InputError(
                    f"{key} = {value!r} is too short. Write it like {getattr(module, option)}."
                ) from None
            raise InputError(describe_value(key, fault)) from None
        counts = [leaf for leaf in jax.tree.leaves(changes[option]) if type(leaf) is int]
        if min(counts, default=0) < 0:
            raise InputError(f"{key} = {value!r} is not valid. A size cannot be negative.")
    return module.clone(classes=classes, **changes)


def options_of(module: nn.Module) -> dict[str, Any]:
    """Every field as JSON data. Stored with weights, they outlast changes to the named sizes."""
    fields = _fields(module)
    return {name: fields[name].dump_python(getattr(module, name), mode="json") for name in fields}


def knobs(module: nn.Module) -> dict[str, np.ndarray]:
    """The fields that a module reads from its `knobs` collection at run time."""
    return {name: np.array(getattr(module, name), "f") for name in getattr(module, "knobs", ())}


def without_knobs(module: nn.Module) -> nn.Module:
    """The same for all modules that differ in their knobs alone, so they share compiled code."""
    return module.clone(**{name: getattr(type(module), name) for name in knobs(module)})
