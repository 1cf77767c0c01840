"""What a label file says of an image, whatever its format."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pvjax.errors import InputError

OVERHANG = 0.25
"""Tools leave boxes slightly over the edge. Past this share of the image, units are wrong."""
ASPECT_TOLERANCE = 0.03


class Shape(NamedTuple):
    """A labelled polygon; a box is one with four corners. `where` names its file and line."""

    label: str
    points: np.ndarray
    where: str = ""


class Annotation(NamedTuple):
    """One image's shapes, in pixels of a frame of `size` (width, height), if that is declared.

    `image` is the image's path, with or without its ending, as far as the label file knows it.
    """

    file: str
    image: str
    shapes: list[Shape]
    size: tuple[float, float] | None = None
    fractions: bool = False


def corners(x0: float, y0: float, x1: float, y1: float) -> np.ndarray:
    return np.array([[x0, y0], [x1, y0], [x1, y1], [x0, y1]], float)


def boxes_of(shapes: Sequence[Shape]) -> np.ndarray:
    """The bounds of each shape as (x0, y0, x1, y1)."""
    bounds = [(*shape.points.min(0), *shape.points.max(0)) for shape in shapes]
    return np.array(bounds, np.float32).reshape(-1, 4)


def upright_shapes(annotation: Annotation, size: tuple[int, int], orientation: int) -> list[Shape]:
    """The shapes as fractions of the upright image of `size`: clipped to it, and each once.

    Labelling tools show an image upright. Only a declared size that is the stored one, and not the
    upright one, shows that a tool ignored the EXIF orientation: then its shapes are turned too.
    """
    frame = (1, 1) if annotation.fractions else annotation.size or size
    turned = False
    if annotation.size and not alike(frame, size):
        turned = orientation > 4 and alike(frame, size[::-1])
        if not turned:
            raise InputError(
                f"{annotation.file} was drawn on a {frame[0]:g}×{frame[1]:g} image, and "
                f"{annotation.image} is {size[0]}×{size[1]}. Label this image, or mend the size."
            )
    shapes = {}
    for shape in annotation.shapes:
        points = shape.points / frame
        if abs(points - 0.5).max() > 0.5 + OVERHANG:
            units = "fractions of" if annotation.fractions else "pixels within"
            raise InputError(f"{shape.where}: the shape lies far off the image. Give {units} it.")
        points = (_turn(points, orientation) if turned else points).clip(0, 1)
        if not np.ptp(points, axis=0).all():
            raise InputError(f"{shape.where}: the shape has no area in the image. Mend or drop it.")
        shapes[shape.label, points.round(6).tobytes()] = shape._replace(points=points)
    return list(shapes.values())


def alike(a: Sequence[float], b: Sequence[float]) -> bool:
    """Whether two sizes have one aspect ratio."""
    return abs(a[0] * b[1] / (a[1] * b[0]) - 1) <= ASPECT_TOLERANCE


def _turn(points: np.ndarray, orientation: int) -> np.ndarray:
    """EXIF orientations 5 to 8 swap the axes, and then mirror none, x, both or y."""
    swapped = points[:, ::-1]
    return np.where([orientation in (6, 7), orientation in (7, 8)], 1 - swapped, swapped)
