"""Reads the YOLO text labels of Darknet and Ultralytics: one file per image, in fractions."""

import math
import re
from collections.abc import Sequence

import numpy as np

from pvjax.data.annotations import Annotation, OddShape, Shape, skipping
from pvjax.data.formats import fields
from pvjax.data.formats.syntax import text_of
from pvjax.errors import InputError

PREDICTIONS_NOTE = (
    "confidences and track numbers are ignored, so every predicted shape counts as a label"
)
KEYPOINTS_NOTE = "keypoints are ignored, and their boxes are used"


def read_yolo(
    raw: bytes, name: str, classes: Sequence[str] | None, keypoints: int = 0
) -> Annotation:
    """Read a file whose lines are `class cx cy w h` or `class x y x y x y ...`.

    Keypoints may follow a box, and a confidence and a track number may follow a box or a polygon.
    They are left out, with a note in the annotation.

    Args:
        raw: The file's content.
        name: The file's name.
        classes: The class names by number. Without them, a class is named by its number.
        keypoints: How many numbers of keypoints follow each box, if that is known.

    Raises:
        InputError: If a line holds something other than numbers, or too few of them.
    """
    rows = {}
    for number, line in enumerate(text_of(raw, name).split("\n"), 1):
        cells = _split_cells(line.partition("#")[0])
        if cells:
            rows[f"{name}, line {number}"] = cells
    is_tracked = all(map(_may_be_tracked_box, rows.values()))

    annotation = Annotation(name, name, fractions=True)
    for where, cells in rows.items():
        class_number, *values = (fields.number(cell, where) for cell in cells)
        if len(values) in (1, 3):
            raise InputError(
                f"{where} has {len(cells)} numbers. Write the class, the centre's x and y, the "
                "width and the height."
            )
        with skipping(annotation):
            class_count = len(classes) if classes else math.inf
            if not class_number.is_integer() or not 0 <= class_number < class_count:
                limit = f" to {len(classes) - 1}, or add its name" if classes else ""
                raise OddShape(f"{where}: there is no class {cells[0]}. Number them from 0{limit}.")
            label = classes[int(class_number)] if classes else f"{class_number:.0f}"
            values, note = _strip_extras(values, keypoints, is_tracked, where)
            if note and note not in annotation.notes:
                annotation.notes.append(note)
            annotation.shapes.append(Shape(label, _outline(values, where), where))
    return annotation


def read_class_list(raw: bytes, name: str) -> list[str]:
    """Read a file such as `classes.txt`, whose first line names class 0."""
    lines = text_of(raw, name).strip().split("\n")
    return [fields.label(line, f"{name}, line {number}") for number, line in enumerate(lines, 1)]


def numbered_classes(lines: list[str]) -> dict[str, str]:
    """Recognise a class list whose lines start with their numbers, as in `0 person`.

    Returns:
        The whole line for each class name, in the order of the numbers. It is empty unless every
        line has a number, the numbers count from 0, and the names differ.
    """
    rows = []
    for line in lines:
        match = re.fullmatch(r"(\d{1,9})[ :.,)]+(\w.*)", line)
        if not match:
            return {}
        rows.append((int(match[1]), match[2], line))
    rows.sort()
    line_by_name = {name: line for _, name, line in rows}
    counts_from_zero = [number for number, _, _ in rows] == list(range(len(lines)))
    return line_by_name if counts_from_zero and len(line_by_name) == len(lines) else {}


def _outline(values: list[float], where: str) -> np.ndarray:
    """Turn four numbers into the corners of a box, and more into those of a polygon."""
    if len(values) != 4:
        return np.reshape(values, (-1, 2))
    x, y, width, height = values
    return fields.box(x - width / 2, y - height / 2, width, height, where)


def _may_be_tracked_box(cells: list[str]) -> bool:
    """Return whether a line reads as a class, a box, a confidence and a track number."""
    return len(cells) == 7 and cells[-1].isdecimal() and cells[-1] != "0"


def _strip_extras(
    values: list[float], keypoints: int, is_tracked: bool, where: str
) -> tuple[list[float], str]:
    """Return only the numbers of the box or polygon, and a note on any that were left out."""
    # Undeclared keypoints show as triples of x, y and a visibility of 0, 1 or 2.
    visibilities = set(values[6::3])
    has_triples = len(values) >= 10 and len(values) % 3 == 1
    looks_like_keypoints = has_triples and 2 in visibilities and visibilities <= {0, 1, 2}
    if looks_like_keypoints or (keypoints and len(values) >= 4 + keypoints):
        return values[:4], KEYPOINTS_NOTE
    if len(values) < 4:
        raise fields.no_area("polygon", where)

    # Coordinates come in pairs, so an odd number at the end is a confidence or a track number.
    last = values[-1]
    in_fractions = max(values[:4]) < 2
    is_track_number = last > 1 and last.is_integer()
    if len(values) % 2:
        if in_fractions and not (0 <= last <= 1 or is_track_number):
            raise OddShape(f"{where}: the last number is not a confidence. Fix or remove it.")
        return values[:-1], PREDICTIONS_NOTE
    if len(values) > 4 and in_fractions and (is_tracked or is_track_number):
        return values[:-2], PREDICTIONS_NOTE
    return values, ""


def _split_cells(line: str) -> list[str]:
    """Split a line at spaces or semicolons, and at commas too if that gives too few cells.

    Otherwise the commas are decimal marks.
    """
    cells = [cell.strip('",') for cell in re.split(r"[\s;]+", line)]
    if sum(map(bool, cells)) < 5:
        cells = [cell.strip('"') for cell in re.split(r"[\s;,]+", line)]
    return [cell for cell in cells if cell]
