"""Reads LabelMe JSON: one file per image, with polygons, rectangles, circles and masks."""

import base64
import math

import numpy as np

from pvjax.data import polygons
from pvjax.data.annotations import ANY_CLASS, Annotation, OddShape, Shape, corners, skipping
from pvjax.data.formats import fields
from pvjax.errors import InputError
from pvjax.pixels.pictures import read_pixels

KINDS_WITHOUT_AREA = ("point", "points", "line", "linestrip")


def is_labelme(document: object) -> bool:
    """Return whether parsed JSON is in LabelMe's format."""
    return isinstance(document, dict) and "shapes" in document


def read_labelme(document: dict, name: str) -> list[Annotation]:
    """Read the one annotation in the parsed file `name`.

    As in LabelMe's converters, `_background_` and `__ignore__` cut holes in earlier shapes, and
    `__ignore__` is also an ignore region.
    """
    size = fields.size(document.get("imageWidth"), document.get("imageHeight"), name)
    annotation = Annotation(name, name, size=size)
    for number, entry in enumerate(fields.objects(document, "shapes", name), 1):
        with skipping(annotation):
            where = f"{name}, shape {number}"
            points = _outline(entry, where)
            label = fields.label(entry.get("label"), where)
            if label in ("_background_", "__ignore__"):
                annotation.shapes = list(polygons.erased(annotation.shapes, points))
            if label == "__ignore__":
                annotation.shapes.append(Shape(ANY_CLASS, points, where, ignore=True))
            elif label != "_background_":
                ignore = fields.marks_ignore(entry, entry.get("flags"))
                annotation.shapes.append(Shape(label, points, where, ignore))
    return [annotation]


def _outline(entry: dict, where: str) -> np.ndarray:
    """Return the path around a shape of any kind that has an area."""
    kind = entry.get("shape_type") or "polygon"
    points = fields.points(entry.get("points"), where)
    if kind == "mask" and len(points):
        top_left = np.trunc(points.min(0))
        return polygons.traced(_decode_mask(entry.get("mask"), where), top_left, where)
    if kind == "circle" and len(points) == 2:
        return polygons.ellipse(points[0], math.dist(*points))
    if kind == "rectangle" and len(points) == 2:
        return corners(*points.ravel())
    if kind in KINDS_WITHOUT_AREA or len(points) < 3:
        raise fields.no_area(kind, where)
    return points


def _decode_mask(encoded: object, where: str) -> np.ndarray:
    """Decode a base64 PNG of the pixels between a shape's two corners, to bool [H, W]."""
    try:
        pixels = read_pixels(base64.b64decode(str(encoded)), "it")
    except (InputError, ValueError):
        raise OddShape(f"{where}: its `mask` is not an image. Draw it again.") from None
    return np.atleast_3d(pixels)[..., 0] > 0
