"""Converts masks to polygons and polygons to masks. The round trip keeps every pixel.

A shape is one closed path of (x, y) points, and a pixel is inside it if a ray from the pixel's
centre crosses the path an odd number of times. A slit of zero width is crossed twice and changes
nothing, so the path can follow slits to reach a shape's holes and its separate pieces.

Functions that take `where`, the shape's place in its label file, raise `OddShape` with it.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from pvjax.data.annotations import OddShape, Shape
from pvjax.pixels.raster import MAX_PIXELS

ELLIPSE_CORNERS = 32
MAX_PIECES_COMPARED = 1000
"""Comparing every pair of pieces takes quadratic memory. More are drawn into a mask instead."""
MAX_CROSSINGS = 5_000_000
"""The limit on the pixel rows that an outline's edges cross, which bounds the memory to draw it."""


def outlines(mask: np.ndarray) -> Iterator[np.ndarray]:
    """Trace each connected region of a mask along its pixel edges.

    Args:
        mask: bool [H, W].

    Yields:
        One path [P, 2] for each region, which includes the region's holes.
    """
    import cv2

    rows, columns = np.flatnonzero(mask.any(1)), np.flatnonzero(mask.any(0))
    if not rows.size:
        return
    cropped = mask[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]

    # OpenCV traces pixel centres. At twice the size, each of those is nearest to one pixel corner.
    doubled = cropped.astype(np.uint8).repeat(2, axis=1).repeat(2, axis=0)
    contours, hierarchy = cv2.findContours(doubled, cv2.RETR_CCOMP, cv2.CHAIN_APPROX_SIMPLE)
    rings = [(contour[:, 0] + 1) // 2 + (columns[0], rows[0]) for contour in contours]

    # An outer ring has the parent -1, and its children are its holes.
    children = defaultdict(list)
    for index, parent in enumerate(hierarchy[0, :, 3].tolist()):
        children[parent].append(index)
    for outer in children[-1]:
        holes = [rings[hole] for hole in children[outer]]
        yield joined([rings[outer], *holes])


def joined(rings: Sequence[np.ndarray]) -> np.ndarray:
    """Join closed rings into one path by slits. A ring that lies inside another becomes a hole."""
    start = rings[0][:1]
    pieces = [rings[0]]
    for ring in rings[1:]:
        pieces += [start, ring, ring[:1]]
    return np.concatenate([*pieces, start]).astype(float)


def traced(mask: np.ndarray, corner: Sequence[float], where: str) -> np.ndarray:
    """Return one path around all pixels of a mask [H, W] whose top left lies at `corner` (x, y)."""
    pieces = list(outlines(mask))
    if not pieces:
        raise OddShape(f"{where}: the mask is empty. Fix or remove it.")
    return joined(pieces) + corner


def from_runs(runs: Sequence[float], width: float, height: float, where: str) -> np.ndarray:
    """Return the path around a run-length encoded mask.

    Args:
        runs: The lengths of alternating runs of background and object, row by row.
        width: The pixels in a row.
        height: The number of rows.
        where: The shape's place in its label file.
    """
    width, height = int(width), int(height)
    ends = np.cumsum([0, *runs]).astype(np.int64)
    if min(runs, default=-1) < 0 or min(width, height) < 1 or ends[-1] != width * height:
        raise OddShape(f"{where}: the run lengths do not add up to the mask. Export it again.")
    if len(runs) < 2:
        raise OddShape(f"{where}: the mask is empty. Fix or remove it.")

    # Unpack only the rows that the object spans, since a photograph may hold hundreds of objects.
    object_start, object_end = ends[1], ends[len(runs) // 2 * 2]
    top = object_start // width
    bottom = (object_end + width - 1) // width
    _check_area(width, bottom - top, where)
    lengths = np.diff(ends.clip(top * width, bottom * width))
    is_object = np.arange(len(runs)) % 2 == 1
    mask = np.repeat(is_object, lengths).reshape(-1, width)
    return traced(mask, (0, top), where)


def union(pieces: Sequence[np.ndarray], where: str) -> np.ndarray:
    """Return one path around the union of polygons that may overlap."""
    if len(pieces) <= MAX_PIECES_COMPARED:
        low = np.array([piece.min(0) for piece in pieces])
        high = np.array([piece.max(0) for piece in pieces])
        starts_before_end = (low[:, None] < high).all(axis=2)
        bounds_overlap = starts_before_end & starts_before_end.T
        if not np.triu(bounds_overlap, 1).any():
            return joined(pieces)

    corner, size = _pixel_bounds(np.concatenate(pieces), where)
    mask = np.zeros(size, bool)
    for piece in pieces:
        start, (height, width) = _pixel_bounds(piece, where)
        x, y = (start - corner).astype(int)
        mask[y : y + height, x : x + width] |= inside(piece - start, height, width)
    return traced(mask, corner.tolist(), where)


def erased(shapes: Iterable[Shape], eraser: np.ndarray) -> Iterator[Shape]:
    """Yield the shapes without their pixels under the polygon `eraser`, unless none are left."""
    for shape in shapes:
        if not _bounds_overlap(shape.points, eraser):
            yield shape
            continue
        _pixel_bounds(eraser, shape.where)  # This refuses an eraser that is too large to draw.
        corner, size = _pixel_bounds(shape.points, shape.where)
        mask = inside(shape.points - corner, *size)
        hole = inside(eraser - corner, *size)
        remaining = mask & ~hole
        if not (mask & hole).any():
            yield shape
        elif remaining.any():
            yield shape._replace(points=traced(remaining, corner.tolist(), shape.where))


def area(points: np.ndarray) -> float:
    """Return the area of a polygon that does not cross itself, by the shoelace formula."""
    x, y = points.T
    previous_x, previous_y = np.roll(points, 1, axis=0).T
    return abs(float(x @ previous_y - y @ previous_x)) / 2


def ellipse(centre: Sequence[float] | np.ndarray, radii: Sequence[float] | float) -> np.ndarray:
    """Approximate an upright ellipse, or with one radius a circle, by a polygon."""
    angles = np.linspace(0, 2 * np.pi, ELLIPSE_CORNERS, endpoint=False)
    unit_circle = np.column_stack([np.cos(angles), np.sin(angles)])
    return np.add(centre, np.multiply(radii, unit_circle))


def rotated(points: np.ndarray, degrees: float, pivot: np.ndarray | None = None) -> np.ndarray:
    """Rotate points clockwise on the screen about `pivot`, or by default about their mean."""
    if not degrees:
        return points
    centre = points.mean(0) if pivot is None else pivot
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return (points - centre) @ np.array([[cos, sin], [-sin, cos]]) + centre


def rasterise(shapes: Iterable[Shape], classes: Sequence[str], size: tuple[int, int]) -> np.ndarray:
    """Draw shapes into one mask per class, bool [H, W, classes]. The classes may overlap."""
    masks = np.zeros((*size, len(classes)), bool)
    for shape in shapes:
        masks[..., classes.index(shape.label)] |= inside(shape.points, *size)
    return masks


def inside(points: np.ndarray, height: int, width: int) -> np.ndarray:
    """Return the pixels whose centres lie inside a path, bool [height, width].

    `cv2.fillPoly` is not used, because it also fills the pixels on the outline.
    """
    # List the edges as [edge, end, (x, y)], with the upper end first.
    edges = np.stack([points, np.roll(points, 1, axis=0)], axis=1).astype(float)
    edges = np.take_along_axis(edges, edges[..., 1:].argsort(axis=1), axis=1)

    # Find where each edge crosses the centre line of each pixel row that it spans.
    first_row, stop_row = np.ceil(edges[..., 1] - 0.5).clip(0, height).astype(int).T
    rows_spanned = stop_row - first_row
    edge = np.repeat(np.arange(len(edges)), rows_spanned)
    row = np.arange(len(edge)) + (stop_row - np.cumsum(rows_spanned))[edge]
    (x0, y0), (x1, y1) = edges[edge].transpose(1, 2, 0)
    x = x0 + (row + 0.5 - y0) * (x1 - x0) / (y1 - y0)
    column = np.ceil(x - 0.5).clip(0, width).astype(int)

    # A pixel is inside if an odd number of crossings lie to its left.
    crossings = np.zeros((height, width + 1), bool)
    np.logical_xor.at(crossings, (row, column), True)
    return np.logical_xor.accumulate(crossings[:, :width], axis=1)


def _check_area(width: float, height: float, where: str) -> None:
    """Refuse a shape whose mask would take more memory than the largest image."""
    if (width + 1) * (height + 1) > MAX_PIXELS or max(width, height) > 1e6:
        raise OddShape(f"{where}: the shape is larger than any image that is read. Remove it.")


def _pixel_bounds(points: np.ndarray, where: str) -> tuple[np.ndarray, tuple[int, int]]:
    """Return the top left corner and the (height, width) of the whole pixels around a shape."""
    corner = np.floor(points.min(0))
    width, height = np.ceil(points.max(0)) - corner
    _check_area(width, height, where)
    if abs(np.diff(points[:, 1])).sum() > MAX_CROSSINGS:
        raise OddShape(f"{where}: the outline is too long to draw. Simplify it.")
    return corner, (int(height), int(width))


def _bounds_overlap(a: np.ndarray, b: np.ndarray) -> bool:
    """Return whether the bounding boxes of two sets of points overlap."""
    return bool(((a.min(0) < b.max(0)) & (b.min(0) < a.max(0))).all())
