"""Reads the text labels of KAIST (bbGt) and VEDAI: one file per image, with shapes in pixels."""

import re

import numpy as np

from pvjax.data.annotations import ANY_CLASS, Annotation, Shape, skipping
from pvjax.data.formats import fields
from pvjax.data.formats.syntax import text_of

BBGT = rb"\A\W*% bbGt"
VEDAI = rb"\A\s*(-?[\d.]+[ \t]+){3}\d+([ \t]+[01]){2}(?=.*\d\d)([ \t]+-?\d+){8}[ \t\r]*(\n|\Z)"
MAX_CELLS = 14
"""The cells in a line of VEDAI, the longer of the two formats."""


def is_pixel_text(raw: bytes) -> bool:
    """Return whether a text file starts like one of the two formats."""
    return bool(re.match(BBGT, raw) or re.match(VEDAI, raw))


def read_pixel_text(raw: bytes, name: str) -> Annotation:
    """Read one shape from each line of the file `name`. A `%` starts a comment."""
    annotation = Annotation(name, name)
    read_line = _bbgt_shape if re.match(BBGT, raw) else _vedai_shape
    for number, line in enumerate(text_of(raw, name).split("\n"), 1):
        cells = line.partition("%")[0].split()
        if cells:
            padding = [None] * MAX_CELLS  # A short line is then reported as a missing number.
            with skipping(annotation):
                annotation.shapes.append(read_line([*cells, *padding], f"{name}, line {number}"))
    return annotation


def _bbgt_shape(cells: list[str | None], where: str) -> Shape:
    """Read `class x y w h occluded xv yv wv hv ignore angle`.

    As in bbGt's own evaluation, an ignored box applies to every class.
    """
    x, y, width, height = (fields.number(cell, where) for cell in cells[1:5])
    ignore = fields.marks_ignore({"ignore": cells[10]})
    label = ANY_CLASS if ignore else fields.label(cells[0], where)
    return Shape(label, fields.box(x, y, width, height, where), where, ignore)


def _vedai_shape(cells: list[str | None], where: str) -> Shape:
    """Read the centre, an angle, the class, two flags, and the corners' four x and four y."""
    corners = np.reshape([fields.number(cell, where) for cell in cells[6:14]], (2, 4)).T
    return Shape(fields.label(cells[3], where), corners, where)
