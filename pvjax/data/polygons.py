"""Masks as polygons, and polygons as masks. The round trip keeps every pixel.

A shape is one closed path, and a point is inside it after an odd number of crossings. A slit of no
width is crossed twice, so slits lead to a shape's holes and to its other pieces.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from pvjax.data.annotations import OddShape, Shape
from pvjax.pixels.raster import MAX_PIXELS

ELLIPSE_CORNERS = 32
MOST_COMPARED = 1000
MOST_CROSSINGS = 5_000_000


def outlines(mask: np.ndarray) -> Iterator[np.ndarray]:
    """A polygon along the pixel edges of each region, with its holes.

    OpenCV traces pixel centres. At twice the size, each of those is nearest to one pixel corner.
    """
    import cv2

    rows, columns = (np.flatnonzero(mask.any(axis)) for axis in (1, 0))
    if not rows.size:
        return
    mask = mask[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
    doubled = mask.astype(np.uint8).repeat(2, axis=1).repeat(2, axis=0)
    contours, tree = cv2.findContours(doubled, cv2.RETR_CCOMP, cv2.CHAIN_APPROX_SIMPLE)
    rings = [(contour[:, 0] + 1) // 2 + (columns[0], rows[0]) for contour in contours]
    children = defaultdict(list)
    for index, parent in enumerate(tree[0, :, 3].tolist()):
        children[parent].append(index)
    for index in children[-1]:
        yield joined([rings[index], *(rings[hole] for hole in children[index])])


def joined(rings: Sequence[np.ndarray]) -> np.ndarray:
    """One path round them all. A ring that lies within another is a hole in it."""
    first = rings[0]
    detours = (part for ring in rings[1:] for part in (first[:1], ring, ring[:1]))
    return np.concatenate([first, *detours, first[:1]]).astype(float)


def traced(mask: np.ndarray, corner: Sequence[float], where: str) -> np.ndarray:
    """One path round all the pixels of an object, whose mask starts at `corner`."""
    if not (pieces := list(outlines(mask))):
        raise OddShape(f"{where}: the mask is empty. Mend or drop it.")
    return joined(pieces) + corner


def from_runs(runs: Sequence[float], length: float, lines: float, where: str) -> np.ndarray:
    """The path round a mask given row by row as run lengths, which start with background.

    Only the rows that the object spans are unpacked, since a photograph may hold hundreds.
    """
    ends, length, lines = np.cumsum([0, *runs]).astype(np.int64), int(length), int(lines)
    if min(runs, default=-1) < 0 or min(length, lines) < 1 or ends[-1] != length * lines:
        raise OddShape(f"{where}: the run lengths do not add up to the mask. Export it again.")
    if len(runs) < 2:
        raise OddShape(f"{where}: the mask is empty. Mend or drop it.")
    top, bottom = ends[1] // length, -(-ends[len(runs) // 2 * 2] // length)
    check_area(length, bottom - top, where)
    spans = np.diff(ends.clip(top * length, bottom * length))
    mask = np.repeat(np.arange(len(runs)) % 2 == 1, spans).reshape(-1, length)
    return traced(mask, (0, top), where)


def union(pieces: Sequence[np.ndarray], where: str) -> np.ndarray:
    """One path round polygons that may overlap."""
    if len(pieces) <= MOST_COMPARED:
        low, high = (np.array([end(piece, axis=0) for piece in pieces]) for end in (np.min, np.max))
        before = (low[:, None] < high).all(axis=2)
        if not np.triu(before & before.T, 1).any():
            return joined(pieces)
    corner, size = _frame(np.concatenate(pieces), where)
    mask = np.zeros(size, bool)
    for piece in pieces:
        start, (height, width) = _frame(piece, where)
        x, y = (start - corner).astype(int)
        mask[y : y + height, x : x + width] |= inside(piece - start, height, width)
    return traced(mask, corner.tolist(), where)


def erased(shapes: Iterable[Shape], eraser: np.ndarray) -> Iterator[Shape]:
    """The shapes without what lies under the eraser."""
    for shape in shapes:
        if not _bounds_meet(shape.points, eraser):
            yield shape
            continue
        _frame(eraser, shape.where)
        corner, size = _frame(shape.points, shape.where)
        mask, hole = (inside(points - corner, *size) for points in (shape.points, eraser))
        if not (mask & hole).any():
            yield shape
        elif (left := mask & ~hole).any():
            yield shape._replace(points=traced(left, corner.tolist(), shape.where))


def area(points: np.ndarray) -> float:
    """Of a polygon that does not cross itself."""
    (x, y), (next_x, next_y) = points.T, np.roll(points, 1, axis=0).T
    return abs(float(x @ next_y - y @ next_x)) / 2


def ellipse(centre: Sequence[float] | np.ndarray, radii: Sequence[float] | float) -> np.ndarray:
    turn = np.linspace(0, 2 * np.pi, ELLIPSE_CORNERS, endpoint=False)
    return np.add(centre, np.multiply(radii, np.column_stack([np.cos(turn), np.sin(turn)])))


def rotated(points: np.ndarray, degrees: float, pivot: np.ndarray | None = None) -> np.ndarray:
    """Clockwise on the screen, by default about the shape's centre."""
    if not degrees:
        return points
    centre = points.mean(0) if pivot is None else pivot
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return (points - centre) @ np.array([[cos, sin], [-sin, cos]]) + centre


def rasterise(shapes: Iterable[Shape], classes: Sequence[str], size: tuple[int, int]) -> np.ndarray:
    """bool [H, W, classes]: the pixels whose centres lie in a shape. Classes may overlap."""
    masks = np.zeros((*size, len(classes)), bool)
    for shape in shapes:
        masks[..., classes.index(shape.label)] |= inside(shape.points, *size)
    return masks


def inside(points: np.ndarray, height: int, width: int) -> np.ndarray:
    """Pixels with an odd number of edges to their left. `cv2.fillPoly` would add the outline."""
    edges = np.stack([points, np.roll(points, 1, axis=0)], axis=1).astype(float)
    edges = np.take_along_axis(edges, edges[..., 1:].argsort(axis=1), axis=1)
    first, stop = np.ceil(edges[..., 1] - 0.5).clip(0, height).astype(int).T
    edge = np.repeat(np.arange(len(edges)), stop - first)
    row = np.arange(len(edge)) + (stop - np.cumsum(stop - first))[edge]
    (x0, y0), (x1, y1) = edges[edge].transpose(1, 2, 0)
    x = x0 + (row + 0.5 - y0) * (x1 - x0) / (y1 - y0)
    crossings = np.zeros((height, width + 1), bool)
    np.logical_xor.at(crossings, (row, np.ceil(x - 0.5).clip(0, width).astype(int)), True)
    return np.logical_xor.accumulate(crossings[:, :width], axis=1)


def check_area(width: float, height: float, where: str) -> None:
    if (width + 1) * (height + 1) > MAX_PIXELS or max(width, height) > 1e6:
        raise OddShape(f"{where}: the shape is larger than any image that is read. Drop it.")


def _frame(points: np.ndarray, where: str) -> tuple[np.ndarray, tuple[int, int]]:
    """The corner, the height and the width of the whole pixels round a shape."""
    corner = np.floor(points.min(0))
    width, height = np.ceil(points.max(0)) - corner
    check_area(width, height, where)
    if abs(np.diff(points[:, 1])).sum() > MOST_CROSSINGS:
        raise OddShape(f"{where}: the outline is too long to draw. Simplify it.")
    return corner, (int(height), int(width))


def _bounds_meet(a: np.ndarray, b: np.ndarray) -> bool:
    return bool(((a.min(0) < b.max(0)) & (b.min(0) < a.max(0))).all())
