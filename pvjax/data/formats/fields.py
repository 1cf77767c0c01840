"""The numbers, names and points in a label file. One that is of no use costs only its shape."""

import math
from typing import Any

import numpy as np

from pvjax.data.annotations import OddShape, corners
from pvjax.errors import InputError

BACKGROUND = {"background", "bg", "void", "unlabeled", "unlabelled", "ignore"}


def number(value: object, where: str) -> float:
    is_plain = isinstance(value, str | int | float)
    try:
        found = float(str(value).replace(",", ".").replace("．", ".")) if is_plain else math.nan
    except ValueError:
        found = math.nan
    if not abs(found) < 1e9:
        fault = f"{str(value)[:40]!r} is no valid number" if is_plain else "a number is missing"
        raise OddShape(f"{where}: {fault}. Mend it.")
    return found


def numbers(entry: Any, keys: str, where: str) -> list[float]:
    """Those of a table or an XML element, by their names."""
    return [number(entry.get(key), f"{where}, {key}") for key in keys.split()]


def label(value: object, where: str) -> str:
    name = " ".join(str(value).replace("\0", "").split()) if isinstance(value, str | int) else ""
    if not name:
        raise OddShape(f"{where}: a class has no name. Give it one.")
    return name


def is_background(name: str) -> bool:
    return name.strip("_").casefold() in BACKGROUND


def points(value: object, where: str) -> np.ndarray:
    if not isinstance(value, list) or not all(isinstance(p, list) and len(p) == 2 for p in value):
        raise OddShape(f"{where} needs `points`, a list of [x, y]. Mend it.")
    return np.array([[number(x, where) for x in point] for point in value]).reshape(-1, 2)


def box(x: float, y: float, width: float, height: float, where: str) -> np.ndarray:
    if width <= 0 or height <= 0:
        raise OddShape(f"{where}: the width and the height must be positive. Mend or drop it.")
    return corners(x, y, x + width, y + height)


def size(width: object, height: object, where: str) -> tuple[float, float] | None:
    """Some tools write zeros."""
    found = number(width or 0, where), number(height or 0, where)
    return found if min(found) >= 1 else None


def objects(document: dict, key: str, name: str) -> list[dict[str, Any]]:
    entries = document.get(key)
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError(f"{name}: `{key}` must be a list of objects. Export the labels again.")
    return entries


def no_area(kind: object, where: str) -> OddShape:
    return OddShape(f"{where} is a {kind} with no area. Draw a rectangle or a polygon.")
