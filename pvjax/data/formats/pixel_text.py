"""Text files of one image's shapes in pixels, as two public sets of pairs ship them."""

import re

import numpy as np

from pvjax.data.annotations import Annotation, Shape, skipping
from pvjax.data.formats import fields
from pvjax.data.formats.syntax import text_of

BBGT = rb"\A\W*% bbGt"
VEDAI = rb"\A\s*(-?[\d.]+[ \t]+){3}\d+([ \t]+[01]){2}(?=.*\d\d)([ \t]+-?\d+){8}[ \t\r]*(\n|\Z)"


def is_pixel_text(raw: bytes) -> bool:
    return bool(re.match(BBGT, raw) or re.match(VEDAI, raw))


def read_pixel_text(raw: bytes, name: str) -> Annotation:
    """A line of KAIST's bbGt is `class x y w h ...`.

    One of VEDAI is the centre, an angle, the class, two flags, and the corners' four x and four y.
    """
    found, read = Annotation(name, name), _bbgt if re.match(BBGT, raw) else _vedai
    for number, line in enumerate(text_of(raw, name).split("\n"), 1):
        if cells := line.partition("%")[0].split():
            with skipping(found):
                found.shapes.append(read([*cells, *[None] * 14], f"{name}, line {number}"))
    return found


def _bbgt(cells: list[str | None], where: str) -> Shape:
    x, y, width, height = (fields.number(cell, where) for cell in cells[1:5])
    return Shape(fields.label(cells[0], where), fields.box(x, y, width, height, where), where)


def _vedai(cells: list[str | None], where: str) -> Shape:
    corners = np.reshape([fields.number(cell, where) for cell in cells[6:14]], (2, 4)).T
    return Shape(fields.label(cells[3], where), corners, where)
