"""Validate settings with pydantic, word its errors plainly, and convert to and from dotted keys."""

import re
from collections.abc import Mapping
from typing import Any, TypeVar

import pydantic
from pydantic.fields import FieldInfo

from pvjax.errors import InputError, unknown

Model = TypeVar("Model", bound=pydantic.BaseModel)


class Section(pydantic.BaseModel):
    """The base of each config section. It is frozen and hashable, and refuses unknown keys."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def parse(schema: type[Model], values: object, where: object) -> Model:
    """Validate values against a pydantic model.

    Args:
        schema: The model's class.
        values: Nested dicts, as they come from a TOML or JSON file.
        where: The file or option that they came from. It begins the message.

    Raises:
        InputError: A value is not valid. The message explains the first one.
    """
    try:
        return schema.model_validate(values)
    except pydantic.ValidationError as error:
        problem = error.errors()[0]
    key = ".".join(map(str, problem["loc"]))
    if problem["type"] == "extra_forbidden":
        raise InputError(f"{where}: {_unknown_key(schema, key, problem['input'])}")
    raise InputError(f"{where}: {describe_value(key, problem)}")


def keys(schema: type[pydantic.BaseModel], prefix: str = "") -> dict[str, FieldInfo]:
    """Return all the fields of a model and of its sections, by dotted keys after `prefix`."""
    found: dict[str, FieldInfo] = {}
    for name, field in schema.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, pydantic.BaseModel):
            found |= keys(field.annotation, f"{prefix}{name}.")
        else:
            found[prefix + name] = field
    return found


def describe_value(key: str, problem: Mapping[str, Any]) -> str:
    """Explain in a sentence or two why a setting's value is not valid.

    Args:
        key: The setting's dotted key.
        problem: One entry of `pydantic.ValidationError.errors()`.
    """
    if problem["type"] == "literal_error":
        expected = problem["ctx"]["expected"]  # It reads like "'a', 'b' or 'c'".
        choices = re.findall(r"[\w-]+", expected.replace(" or ", ","))
        return str(unknown(key, problem["input"], choices))
    if problem["type"] == "value_error":  # One of our validators has worded this.
        return str(problem["ctx"]["error"])
    if problem["type"] == "missing":
        return f"{key} is missing. Give it a value."
    return f"{key} = {problem['input']!r} is not valid. {problem['msg']}."


def flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Turn `{"train": {"epochs": 5}}` into `{"train.epochs": 5}`, with `prefix` before each key."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        if isinstance(value, dict):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def unflatten(settings: Mapping[str, Any], where: object) -> dict[str, Any]:
    """Turn `{"train.epochs": 5}` into `{"train": {"epochs": 5}}`.

    Raises:
        InputError: A key lies under another that has a value. The message begins with `where`.
    """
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


def _unknown_key(schema: type[pydantic.BaseModel], key: str, value: object) -> InputError:
    """Return the error for a key that the schema lacks, with the keys that were likeliest meant."""
    # pydantic stops at an unknown section, but the user typed a whole key.
    while isinstance(value, dict) and value:
        name, value = next(iter(value.items()))
        key += f".{name}"

    valid = list(keys(schema))
    section, last_name = key.partition(".")[0], key.rpartition(".")[2]
    with_same_name = [other for other in valid if other.endswith(f".{last_name}")]
    in_same_section = [other for other in valid if other.startswith(f"{section}.")]
    return unknown("key", key, with_same_name or in_same_section or valid)
