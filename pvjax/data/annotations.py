"""The labels of an image, in one form for all file formats.

Each reader in `pvjax.data.formats` returns `Row`s, which give a class to a whole image, or
`Annotation`s, which hold the shapes that were drawn on an image.
"""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pvjax.errors import InputError

MAX_OVERHANG = 0.25
"""Tools leave boxes slightly over the edge. Beyond this fraction of the image, units are wrong."""
ASPECT_TOLERANCE = 0.03

ANY_CLASS = "__ignore__"
"""The label of an ignore region that applies to every class."""
VOID = "__void__"
"""The label of a mask's unlabelled pixels. Only a segmenter ignores them: they often run around
an object, so their bounding box would hide that object's duplicates from a detector's metrics."""


class OddShape(InputError):
    """An error in one shape, which is skipped while the rest of its file is read."""


class Row(NamedTuple):
    """The class of a whole image, and the split that the label file puts it in, if any."""

    path: str
    label: str
    split: str = ""


class Shape(NamedTuple):
    """A labelled polygon. A box is a polygon with four corners.

    Attributes:
        label: The name of the class.
        points: The corners as (x, y), [P, 2].
        where: The file and line that the shape came from, for messages.
        ignore: Whether this is a crowd or ignore region. Such a region is no target, and a
            prediction of its class inside it is no error.
    """

    label: str
    points: np.ndarray
    where: str = ""
    ignore: bool = False


@dataclass(slots=True)
class Annotation:
    """The shapes of one image, as its label file gives them.

    Attributes:
        file: The name of the label file.
        image: The image's path as far as the label file tells it, with or without a suffix.
        shapes: The shapes, ignore regions included.
        size: The (width, height) of the image that they were drawn on, if the file declares it.
        fractions: Whether the points are fractions of the image's size instead of pixels.
        split: The split that the file puts the image in, if any.
        skipped: A message for each invalid shape.
        notes: What the reader assumed or left out.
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
    """Catch an `OddShape`, and add its message to the annotation's `skipped`."""
    try:
        yield
    except OddShape as error:
        annotation.skipped.append(str(error))


def corners(x0: float, y0: float, x1: float, y1: float) -> np.ndarray:
    """Return the four corners of a box, [4, 2]."""
    return np.array([[x0, y0], [x1, y0], [x1, y1], [x0, y1]], float)


def boxes_of(shapes: Sequence[Shape]) -> np.ndarray:
    """Return the bounding box of each shape as (x0, y0, x1, y1), float32 [N, 4]."""
    bounds = [(*shape.points.min(0), *shape.points.max(0)) for shape in shapes]
    return np.array(bounds, np.float32).reshape(-1, 4)


def upright_shapes(annotation: Annotation, size: tuple[int, int], orientation: int) -> list[Shape]:
    """Convert an annotation's shapes to fractions of the upright image.

    Labelling tools show an image upright, so shapes are normally left as they are. If the file
    declares the stored size of an image that EXIF turns by a quarter, the tool ignored the
    orientation, and the shapes are turned too.

    Args:
        annotation: The shapes. Invalid ones are added to its `skipped`.
        size: The (width, height) of the upright image.
        orientation: The image's EXIF orientation, from 1 to 8.

    Returns:
        The valid shapes, clipped to the image and without repeats.

    Raises:
        InputError: If the shapes were drawn on an image with another aspect ratio.
    """
    declared = annotation.size
    needs_turning = False
    if declared and not alike(declared, size):
        needs_turning = orientation > 4 and alike(declared, size[::-1])
        if not needs_turning:
            raise InputError(
                f"{annotation.file} was drawn on a {declared[0]:g}×{declared[1]:g} image, and "
                f"{annotation.image} is {size[0]}×{size[1]}. Label this image, or correct the size."
            )

    frame = (1, 1) if annotation.fractions else declared or size
    distinct = {}
    for shape in annotation.shapes:
        with skipping(annotation):
            points = _to_fractions(shape, frame, annotation.fractions)
            if needs_turning:
                points = _turn_upright(points, orientation)
            points = points.clip(0, 1)
            if not _has_area(points):
                raise OddShape(
                    f"{shape.where}: the shape has no area in the image. Fix or remove it."
                )
            key = shape.label, shape.ignore, points.round(6).tobytes()
            distinct[key] = shape._replace(points=points)
    return list(distinct.values())


def alike(a: Sequence[float], b: Sequence[float]) -> bool:
    """Return whether two sizes have the same aspect ratio, within `ASPECT_TOLERANCE`."""
    return abs(a[0] * b[1] / (a[1] * b[0]) - 1) <= ASPECT_TOLERANCE


def _to_fractions(shape: Shape, frame: Sequence[float], is_fractions: bool) -> np.ndarray:
    """Divide the points by the frame's size, and refuse those that are in the wrong units."""
    points = shape.points / frame
    if abs(points - 0.5).max(initial=0) > 0.5 + MAX_OVERHANG:
        units = "fractions of" if is_fractions else "pixels within"
        raise OddShape(f"{shape.where}: the shape lies far off the image. Give {units} it.")
    if not is_fractions and 0 < shape.points.max(initial=0) < 1:
        raise OddShape(f"{shape.where}: the shape seems to be in fractions. Give it in pixels.")
    return points


def _has_area(points: np.ndarray) -> bool:
    """Return whether any point lies off the line from the first point to the farthest."""
    if len(points) < 3:
        return False
    offsets = points - points[0]
    x, y = offsets[abs(offsets).sum(1).argmax()]
    return bool(abs(offsets @ (y, -x)).max() > 1e-12)


def _turn_upright(points: np.ndarray, orientation: int) -> np.ndarray:
    """Apply EXIF orientation 5, 6, 7 or 8: swap the axes, then mirror none, x, both or y."""
    swapped = points[:, ::-1]
    is_mirrored = [orientation in (6, 7), orientation in (7, 8)]
    return np.where(is_mirrored, 1 - swapped, swapped)
