"""LabelMe JSON: one file an image, with polygons, rectangles, circles and masks."""

import base64
import math

import numpy as np

from pvjax.data import polygons
from pvjax.data.annotations import Annotation, OddShape, Shape, corners, skipping
from pvjax.data.formats import fields
from pvjax.errors import InputError
from pvjax.pixels.pictures import read_pixels

ERASERS = ("_background_", "__ignore__")
"""LabelMe's converters paint these over earlier shapes, which is how its users cut holes."""
NO_AREA = ("point", "points", "line", "linestrip")


def is_labelme(document: object) -> bool:
    return isinstance(document, dict) and "shapes" in document


def read_labelme(document: dict, name: str) -> list[Annotation]:
    size = fields.size(document.get("imageWidth"), document.get("imageHeight"), name)
    found = Annotation(name, name, size=size)
    for number, entry in enumerate(fields.objects(document, "shapes", name), 1):
        with skipping(found):
            where = f"{name}, shape {number}"
            points, label = _outline(entry, where), fields.label(entry.get("label"), where)
            if label in ERASERS:
                found.shapes[:] = list(polygons.erased(found.shapes, points))
            else:
                found.shapes.append(Shape(label, points, where))
    return [found]


def _outline(entry: dict, where: str) -> np.ndarray:
    kind, points = entry.get("shape_type") or "polygon", fields.points(entry.get("points"), where)
    if kind == "mask" and len(points):
        return polygons.traced(_mask(entry.get("mask"), where), np.trunc(points.min(0)), where)
    if kind == "circle" and len(points) == 2:
        return polygons.ellipse(points[0], math.dist(*points))
    if kind == "rectangle" and len(points) == 2:
        return corners(*points.ravel())
    if kind in NO_AREA or len(points) < 3:
        raise fields.no_area(kind, where)
    return points


def _mask(encoded: object, where: str) -> np.ndarray:
    """A PNG in base 64, of the pixels from the first corner to the second."""
    try:
        return np.atleast_3d(read_pixels(base64.b64decode(str(encoded)), "it"))[..., 0] > 0
    except (InputError, ValueError):
        raise OddShape(f"{where}: its `mask` is no picture. Draw it again.") from None
