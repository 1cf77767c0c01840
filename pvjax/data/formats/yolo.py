"""YOLO text, as Darknet and Ultralytics write it: one file an image, in fractions of its size."""

import math
import re
from collections.abc import Sequence

import numpy as np

from pvjax.data.annotations import Annotation, OddShape, Shape, skipping
from pvjax.data.formats import fields
from pvjax.data.formats.syntax import text_of
from pvjax.errors import InputError

PREDICTED = "confidences and track numbers are ignored, so every predicted shape counts as a label"
POSED = "keypoints are ignored, and their boxes are used"


def read_yolo(
    raw: bytes, name: str, classes: Sequence[str] | None, keypoints: int = 0
) -> Annotation:
    """A line is `class cx cy w h`, or `class x y x y x y ...`.

    After a box may come `keypoints` more numbers, and after either a confidence and a track's id.
    """
    lines = (_cells(line.partition("#")[0]) for line in text_of(raw, name).split("\n"))
    rows = {f"{name}, line {number}": cells for number, cells in enumerate(lines, 1) if cells}
    found = Annotation(name, name, fractions=True)
    is_tracked = all(
        len(cells) == 7 and cells[-1].isdecimal() and cells[-1] != "0" for cells in rows.values()
    )
    for where, cells in rows.items():
        label, *values = (fields.number(cell, where) for cell in cells)
        if len(values) in (1, 3):
            raise InputError(
                f"{where} has {len(cells)} numbers. Write the class, the centre's x and y, the "
                "width and the height."
            )
        with skipping(found):
            if not label.is_integer() or not 0 <= label < (len(classes) if classes else math.inf):
                limit = f" to {len(classes) - 1}, or add its name" if classes else ""
                raise OddShape(f"{where}: there is no class {cells[0]}. Number them from 0{limit}.")
            values, note = _geometry(values, keypoints, is_tracked, where)
            found.notes += [note] * bool(note and note not in found.notes)
            if len(values) == 4:
                x, y, width, height = values
                points = fields.box(x - width / 2, y - height / 2, width, height, where)
            else:
                points = np.reshape(values, (-1, 2))
            found.shapes.append(
                Shape(classes[int(label)] if classes else f"{label:.0f}", points, where)
            )
    return found


def read_class_list(raw: bytes, name: str) -> list[str]:
    """`classes.txt`: line k names class k − 1."""
    lines = text_of(raw, name).strip().split("\n")
    return [fields.label(line, f"{name}, line {number}") for number, line in enumerate(lines, 1)]


def numbered_classes(lines: list[str]) -> dict[str, str]:
    """The line of each class, in order, if all are like `0 person` and count from 0."""
    matches = filter(None, (re.fullmatch(r"(\d{1,9})[ :.,)]+(\w.*)", line) for line in lines))
    rows = sorted((int(match[1]), match[2], match[0]) for match in matches)
    found = {name: line for _, name, line in rows}
    counts_up = [row[0] for row in rows] == list(range(len(lines)))
    return found if counts_up and len(found) == len(lines) else {}


def _geometry(
    values: list[float], keypoints: int, is_tracked: bool, where: str
) -> tuple[list[float], str]:
    """The numbers of the box or polygon, and a note on the others."""
    flags = set(values[6::3])
    has_flags = len(values) > 6 and len(values) % 3 == 1 and 2 in flags and flags <= {0, 1, 2}
    if (keypoints and len(values) >= 4 + keypoints) or (has_flags and (len(values) - 4) // 3 > 1):
        return values[:4], POSED
    if len(values) < 4:
        raise fields.no_area("polygon", where)
    last, in_fractions = values[-1], max(values[:4]) < 2
    if len(values) % 2:
        if not (0 <= last <= 1 or (last > 0 and last.is_integer())) and in_fractions:
            raise OddShape(f"{where}: the last number is no confidence. Mend or drop it.")
        return values[:-1], PREDICTED
    if len(values) > 4 and in_fractions and (is_tracked or (last > 1 and last.is_integer())):
        return values[:-2], PREDICTED
    return values, ""


def _cells(line: str) -> list[str]:
    """Commas part the numbers, unless spaces or semicolons do: then they are decimal marks."""
    cells = [cell.strip('",') for cell in re.split(r"[\s;]+", line)]
    if sum(map(bool, cells)) < 5:
        cells = [cell.strip('"') for cell in re.split(r"[\s;,]+", line)]
    return list(filter(None, cells))
