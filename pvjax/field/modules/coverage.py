"""Panel area that the frames show, and that no outline covers: seen, but not inspected.

An area is a list of rings [K, 2], filled by the even-odd rule, so a ring in a ring is a hole.
"""

from collections.abc import Sequence

import cv2
import numpy as np

from pvjax.field import geometry
from pvjax.field.modules import grid

FITS = 0.9
"""A gap counts if a module of this relative size fits in. One that the frame cuts is smaller."""
LEAST_SEEN = 0.25
"""What looks like a table in less than this fraction of the frames over it is something else."""
CELL = 8
"""The pixels of a module's short side, on the raster on which areas are compared."""
Rings = list[np.ndarray]


def gaps(panels: np.ndarray, outlines: np.ndarray) -> Rings:
    """The parts of a frame's mask of panels [H, W] that have room for a module, and no outline."""
    usual = np.median(outlines, axis=0) if len(outlines) else np.array([[0, 0], [5, 0], [0, 9]])
    short, long = grid.sides(usual)
    onto = geometry.scaling(*[min(1, 2 * CELL / short)] * 2)
    size = tuple(np.ceil(onto[0, 0] * np.array(geometry.size_of(panels))).astype(int))
    shown = cv2.resize(panels.astype(np.uint8), size, interpolation=cv2.INTER_NEAREST_EXACT)
    free = np.uint8(1) * (shown > _filled(size, onto, *([r] for r in grid.corners(outlines))))
    corners = grid.corners(usual * [[0], [FITS], [FITS]]) * onto[0, 0]
    half = np.abs(corners).max(axis=0).astype(int)
    module = _filled(2 * half + 1, geometry.translation(half), [corners * (1 - 1 / CELL / 2)])
    # A disc finds room on a table that is turned another way.
    room = _opened(free, module) | _opened(free, _disc(long * onto[0, 0]))
    # Away from the frame's edge nothing is cut, and a foreshortened module is smaller than usual.
    rim, inner = round(long * onto[0, 0]), np.zeros_like(free)
    inner[rim:-rim, rim:-rim] = free[rim:-rim, rim:-rim]
    return _rings(room | _opened(inner, _disc(0.8 * short * onto[0, 0])), onto)


def uninspected(
    frames: Sequence[tuple[np.ndarray, geometry.Size, Rings]], inspected: np.ndarray
) -> Rings:
    """On a plane: where enough frames have gaps, and none has an outline.

    Each frame gives its matrix onto the plane, its size and its `gaps`.
    """
    areas = [[geometry.project(matrix, ring) for ring in rings] for matrix, _, rings in frames]
    if not (rings := [ring for area in areas for ring in area]):
        return []
    points = np.concatenate(rings)
    scale = min(1, CELL / np.median(grid.sides(inspected)[:, 0])) if len(inspected) else 0.5
    scale = min(scale, 4000 / np.ptp(points, axis=0).max())
    onto = geometry.scaling(scale, scale) @ geometry.translation(-points.min(axis=0))
    size = np.ceil(scale * np.ptp(points, axis=0)).astype(int) + 1
    votes, shown = np.zeros((2, *size[::-1]), np.uint16)
    for (matrix, frame, _), area in zip(frames, areas, strict=True):
        votes += _filled(size, onto, area)
        shown += _filled(size, onto @ matrix, [geometry.corners(frame)])
    free = ((votes > 0) & (votes >= LEAST_SEEN * shown)).astype(np.uint8)
    free &= ~_filled(size, onto, *([ring] for ring in grid.corners(inspected)))
    return _rings(_opened(free, _disc(0.6 * CELL)), onto)


def in_modules(area: Rings, outlines: np.ndarray) -> int:
    """About how many modules the area would hold. With no outline to go by, one for each ring."""
    if not area or not len(outlines):
        return len(area)
    pixels = abs(sum(cv2.contourArea(ring.astype(np.float32), oriented=True) for ring in area))
    return max(round(pixels / np.median(grid.areas(outlines))), 1)


def _filled(size: Sequence[int] | np.ndarray, onto: np.ndarray, *areas: Rings) -> np.ndarray:
    mask = np.zeros((size[1], size[0]), np.uint8)
    for area in filter(None, areas):
        rings = [np.rint(16 * geometry.project(onto, ring)).astype(np.int32) for ring in area]
        cv2.fillPoly(mask, rings, (1,), shift=4)
    return mask


def _disc(diameter: float) -> np.ndarray:
    return cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (int(diameter) | 1,) * 2)


def _opened(mask: np.ndarray, shape: np.ndarray) -> np.ndarray:
    return cv2.morphologyEx(mask, cv2.MORPH_OPEN, shape, borderValue=(0,))


def _rings(mask: np.ndarray, onto: np.ndarray) -> Rings:
    found = cv2.findContours(mask, cv2.RETR_LIST, cv2.CHAIN_APPROX_SIMPLE)[0]
    return [geometry.project(np.linalg.inv(onto), ring[:, 0]) for ring in found]
