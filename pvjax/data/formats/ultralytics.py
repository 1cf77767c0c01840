"""Ultralytics' description of a data set, usually `data.yaml`. Its `download` is never run."""

from typing import NamedTuple

from pvjax.data.formats import fields
from pvjax.data.formats.syntax import parse_yaml, text_of
from pvjax.errors import InputError

PART_KEYS = {"train": 0, "val": 1, "valid": 1, "validation": 1, "test": 2}


class Entry(NamedTuple):
    """A folder of images or a text file that lists some, under the key of its part."""

    key: str
    part: int
    path: str


class Description(NamedTuple):
    """`keypoints` counts the numbers that follow each box. Without `names`, classes are numbers."""

    name: str
    names: list[str]
    root: str
    entries: list[Entry]
    keypoints: int
    problems: list[str]


def read_description(raw: bytes, name: str) -> Description | None:
    """None for any other YAML, such as a training run's settings."""
    document = parse_yaml(text_of(raw, name), name)
    if not isinstance(document, dict):
        return None
    keys = {key.strip().casefold(): value for key, value in document.items()}
    entries = [
        Entry(key, part, path.strip().replace("\\", "/"))
        for key, part in PART_KEYS.items()
        for path in (keys[key] if isinstance(keys.get(key), list) else [keys.get(key)])
        if isinstance(path, str) and _is_given(path)
    ]
    if "names" not in keys and not ("nc" in keys and entries):
        return None
    names, count = _names(keys["names"], name) if "names" in keys else [], keys.get("nc")
    problems = []
    if names and isinstance(count, str) and _is_given(count) and count != str(len(names)):
        problems.append(f"{name} has `nc: {count}` and {len(names)} names. Check its names.")
    root, shape = keys.get("path"), keys.get("kpt_shape")
    sides = shape if isinstance(shape, list) and len(shape) == 2 else (0, 0)
    points, numbers = (int(fields.number(side, f"{name}, kpt_shape")) for side in sides)
    root = root.strip().replace("\\", "/") if isinstance(root, str) and _is_given(root) else ""
    return Description(name, names, root, entries, points * numbers, problems)


def _is_given(value: str) -> bool:
    return value.strip() not in ("", "~", "null", "Null", "NULL", "None")


def _names(names: object, name: str) -> list[str]:
    if isinstance(names, dict) and set(names) == set(map(str, range(len(names)))):
        names = [names[str(number)] for number in range(len(names))]
    if not isinstance(names, list) or not names:
        raise InputError(f"{name} needs `names`: a list of the classes, or a table from 0 up.")
    if sum(len(label) for label in names) > 1 << 20:
        raise InputError(f"{name} has over a million characters of `names`. Shorten them.")
    return [fields.label(label, f"{name}, names") for label in names]
