"""What a label file says of an image, whatever its format."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pvjax.errors import InputError

OVERHANG = 0.25
"""Tools leave boxes slightly over the edge. Past this share of the image, units are wrong."""
ASPECT_TOLERANCE = 0.03


class OddShape(InputError):
    """A fault that costs one shape, and not its whole file."""


class Row(NamedTuple):
    """The class of a whole image."""

    path: str
    label: str
    split: str = ""


class Shape(NamedTuple):
    """A labelled polygon; a box is one with four corners. `where` names its file and line."""

    label: str
    points: np.ndarray
    where: str = ""


@dataclass(slots=True)
class Annotation:
    """One image's shapes, in pixels of a frame of `size` (width, height), if that is declared.

    `image` is the image's path, with or without its ending, as far as the label file knows it.
    `skipped` has a message for each shape of no use, and `notes` what was assumed or ignored.
    """

    file: str
    image: str
    shapes: list[Shape] = field(default_factory=list)
    size: tuple[float, float] | None = None
    fractions: bool = False
    split: str = ""
    skipped: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


@contextlib.contextmanager
def skipping(annotation: Annotation) -> Iterator[None]:
    """Go on after an odd shape, and keep its message."""
    try:
        yield
    except OddShape as error:
        annotation.skipped.append(str(error))


def corners(x0: float, y0: float, x1: float, y1: float) -> np.ndarray:
    return np.array([[x0, y0], [x1, y0], [x1, y1], [x0, y1]], float)


def boxes_of(shapes: Sequence[Shape]) -> np.ndarray:
    """The bounds of each shape as (x0, y0, x1, y1)."""
    bounds = [(*shape.points.min(0), *shape.points.max(0)) for shape in shapes]
    return np.array(bounds, np.float32).reshape(-1, 4)


def upright_shapes(annotation: Annotation, size: tuple[int, int], orientation: int) -> list[Shape]:
    """The shapes as fractions of the upright image of `size`: clipped to it, and each once.

    A shape that is of no use there joins the annotation's `skipped`.
    Labelling tools show an image upright. Only a declared size that is the stored one, and not the
    upright one, shows that a tool ignored the EXIF orientation: then its shapes are turned too.
    """
    frame = (1, 1) if annotation.fractions else annotation.size or size
    turned = False
    if (drawn := annotation.size) and not alike(drawn, size):
        turned = orientation > 4 and alike(drawn, size[::-1])
        if not turned:
            raise InputError(
                f"{annotation.file} was drawn on a {drawn[0]:g}×{drawn[1]:g} image, and "
                f"{annotation.image} is {size[0]}×{size[1]}. Label this image, or mend the size."
            )
    shapes = {}
    for shape in annotation.shapes:
        with skipping(annotation):
            points = _within(shape, frame, annotation.fractions)
            points = (_turn(points, orientation) if turned else points).clip(0, 1)
            if not _has_area(points):
                raise OddShape(
                    f"{shape.where}: the shape has no area in the image. Mend or drop it."
                )
            shapes[shape.label, points.round(6).tobytes()] = shape._replace(points=points)
    return list(shapes.values())


def alike(a: Sequence[float], b: Sequence[float]) -> bool:
    """Whether two sizes have one aspect ratio."""
    return abs(a[0] * b[1] / (a[1] * b[0]) - 1) <= ASPECT_TOLERANCE


def _within(shape: Shape, frame: Sequence[float], fractions: bool) -> np.ndarray:
    points = shape.points / frame
    if abs(points - 0.5).max(initial=0) > 0.5 + OVERHANG:
        units = "fractions of" if fractions else "pixels within"
        raise OddShape(f"{shape.where}: the shape lies far off the image. Give {units} it.")
    if not fractions and 0 < shape.points.max(initial=0) < 1:
        raise OddShape(f"{shape.where}: the shape seems to be in fractions. Give it in pixels.")
    return points


def _has_area(points: np.ndarray) -> bool:
    """Whether any point lies off the line from the first to the farthest."""
    if len(points) < 3:
        return False
    offsets = points - points[0]
    x, y = offsets[abs(offsets).sum(1).argmax()]
    return bool(abs(offsets @ (y, -x)).max() > 1e-12)


def _turn(points: np.ndarray, orientation: int) -> np.ndarray:
    """EXIF orientations 5 to 8 swap the axes, and then mirror none, x, both or y."""
    swapped = points[:, ::-1]
    return np.where([orientation in (6, 7), orientation in (7, 8)], 1 - swapped, swapped)
