"""The base of every config section, and its errors in plain words."""

import re
from collections.abc import Mapping
from typing import Any, TypeVar

import pydantic
from pydantic.fields import FieldInfo

from pvjax.errors import InputError, unknown

Model = TypeVar("Model", bound=pydantic.BaseModel)


class Section(pydantic.BaseModel):
    """Frozen, hashable settings that refuse a key they do not know."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def parse(schema: type[Model], values: object, where: object) -> Model:
    """Validate, and word the first fault for the person who typed it."""
    try:
        return schema.model_validate(values)
    except pydantic.ValidationError as error:
        raise InputError(f"{where}: {_describe(schema, error.errors()[0])}") from None


def keys(schema: type[pydantic.BaseModel], prefix: str = "") -> dict[str, FieldInfo]:
    """Every setting by its dotted key."""
    found: dict[str, FieldInfo] = {}
    for name, field in schema.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, pydantic.BaseModel):
            found |= keys(field.annotation, f"{prefix}{name}.")
        else:
            found[prefix + name] = field
    return found


def _describe(schema: type[pydantic.BaseModel], fault: Mapping[str, Any]) -> str:
    key, value = ".".join(map(str, fault["loc"])), fault["input"]
    if fault["type"] == "extra_forbidden":
        while isinstance(value, dict) and value:
            name, value = next(iter(value.items()))
            key += f".{name}"
        valid = list(keys(schema))
        same_end = [k for k in valid if k.endswith("." + key.rpartition(".")[2])]
        section = [k for k in valid if k.startswith(key.partition(".")[0] + ".")]
        return str(unknown("key", key, same_end or section or valid))
    return describe_value(key, fault)


def describe_value(key: str, fault: Mapping[str, Any]) -> str:
    if fault["type"] == "literal_error":
        return str(
            unknown(
                key,
                fault["input"],
                re.findall(r"[\w-]+", fault["ctx"]["expected"].replace(" or ", ",")),
            )
        )
    if fault["type"] == "value_error":
        return str(fault["ctx"]["error"])
    if fault["type"] == "missing":
        return f"{key} is missing. Give it a value."
    return f"{key} = {fault['input']!r} is not valid. {fault['msg']}."


def flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Values by dotted key."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        if isinstance(value, dict):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def unflatten(settings: Mapping[str, Any], where: object) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    for key, value in settings.items():
        *sections, last = key.split(".")
        branch = tree
        for section in sections:
            branch = branch.setdefault(section, {})
            if not isinstance(branch, dict):
                raise InputError(f"{where}: {section} is set both as a value and as a table.")
        branch[last] = value
    return tree
