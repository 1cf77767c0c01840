"""Validates the numbers, names and points that a label file holds.

Most functions take `where`, the value's place in its file, and raise `OddShape` with it. A reader
catches that error and skips only the one shape.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pvjax.data.annotations import OddShape, corners
from pvjax.errors import InputError

BACKGROUND_NAMES = {"background", "bg", "void", "unlabeled", "unlabelled", "ignore"}
IGNORE_FLAGS = {"iscrowd", "is_crowd", "crowd", "ignore", "ignored", "difficult", "isgroupof"}
"""The names under which formats mark an object as a crowd or ignore region."""
MAX_NUMBER = 1e9


def number(value: object, where: str) -> float:
    """Convert a number or its text to a finite float. A decimal comma is accepted."""
    if not isinstance(value, str | int | float):
        raise OddShape(f"{where}: a number is missing. Add it.")
    try:
        result = float(str(value).replace(",", ".").replace("．", "."))
    except ValueError:
        result = math.nan
    if not abs(result) < MAX_NUMBER:
        raise OddShape(f"{where}: {str(value)[:40]!r} is not a valid number. Fix it.")
    return result


def numbers(entry: Any, keys: str, where: str) -> list[float]:
    """Read the numbers under space-separated `keys` from a dict or an XML element's attributes."""
    return [number(entry.get(key), f"{where}, {key}") for key in keys.split()]


def label(value: object, where: str) -> str:
    """Return a class name with its white space normalised. It must not be empty."""
    words = str(value).replace("\0", "").split() if isinstance(value, str | int) else []
    if not words:
        raise OddShape(f"{where}: a class has no name. Give it one.")
    return " ".join(words)


def is_background(name: str) -> bool:
    """Return whether a name in a mask's legend stands for no class."""
    return name.strip("_").casefold() in BACKGROUND_NAMES


def marks_ignore(*attributes: object) -> bool:
    """Return whether any of these dicts of an object's attributes sets one of `IGNORE_FLAGS`."""
    for entries in attributes:
        if not isinstance(entries, Mapping):
            continue
        for key, value in entries.items():
            is_flag = str(key).casefold() in IGNORE_FLAGS and isinstance(value, str | int | float)
            if is_flag and str(value).strip().casefold() in ("1", "1.0", "true", "yes"):
                return True
    return False


def points(value: object, where: str) -> np.ndarray:
    """Convert a list of [x, y] pairs to an array [P, 2]."""
    if not isinstance(value, list) or not all(isinstance(p, list) and len(p) == 2 for p in value):
        raise OddShape(f"{where} needs `points`, a list of [x, y]. Fix it.")
    return np.array([[number(x, where), number(y, where)] for x, y in value]).reshape(-1, 2)


def box(x: float, y: float, width: float, height: float, where: str) -> np.ndarray:
    """Return the four corners of a box whose top left corner is (x, y)."""
    if width <= 0 or height <= 0:
        raise OddShape(f"{where}: the width and the height must be positive. Fix or remove it.")
    return corners(x, y, x + width, y + height)


def size(width: object, height: object, where: str) -> tuple[float, float] | None:
    """Return an image's declared (width, height), or None if a tool left it out or wrote zeros."""
    declared = number(width or 0, where), number(height or 0, where)
    return declared if min(declared) >= 1 else None


def objects(document: dict, key: str, name: str) -> list[dict[str, Any]]:
    """Return the list of JSON objects under `key`, or refuse the whole file `name`."""
    entries = document.get(key)
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError(f"{name}: `{key}` must be a list of objects. Export the labels again.")
    return entries


def no_area(kind: object, where: str) -> OddShape:
    """Build the error for a kind of shape that encloses nothing, such as a point or a line."""
    return OddShape(f"{where} is a {kind} with no area. Draw a rectangle or a polygon.")
