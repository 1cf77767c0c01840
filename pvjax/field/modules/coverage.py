"""Find the panels that were not inspected: the frames show them, but no outline covers them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from pvjax.field import geometry
from pvjax.field.modules import grid

SURE_PANELS = 0.9
"""The probability from which an area counts as panels. Grass often passes 0.5."""
MIN_GAP_SIZE = 0.9
"""A gap counts if a module of this relative size fits in it. One cut by the frame does not."""
MIN_SEEN_FRACTION = 0.25
"""Something is a table only if it looks like one in this fraction of the frames that show it."""
RASTER_SIDE = 8
"""The length in pixels of a module's short side, on the raster where frames are compared."""
DEFAULT_OUTLINE = np.array([[0, 0], [5, 0], [0, 9]])
"""The module to assume in a frame that has no outlines."""

Rings = list[np.ndarray]
"""An area, as polygons [K, 2] under the even-odd rule: a ring inside another one is a hole."""


@dataclass(frozen=True)
class FrameGaps:
    """One frame's `gaps`, with the frame's size and its homography onto a shared plane."""

    to_plane: np.ndarray
    size: geometry.Size
    rings: Rings


def gaps(panels: np.ndarray, outlines: np.ndarray) -> Rings:
    """Find the areas of a frame that look like panels, have room for a module, and have no outline.

    Args:
        panels: Each pixel's probability of lying on panels, [H, W].
        outlines: The frame's modules, [N, 3, 2].
    """
    typical = np.median(outlines, axis=0) if len(outlines) else DEFAULT_OUTLINE
    short, long = grid.sides(typical)

    # Subtract the outlines from the panels, on a smaller raster.
    scale = min(1, 2 * RASTER_SIDE / short)
    to_raster = geometry.scaling(scale, scale)
    size = tuple(np.ceil(scale * np.array(geometry.size_of(panels))).astype(int))
    is_panel = (panels > SURE_PANELS).astype(np.uint8)
    small_panels = cv2.resize(is_panel, size, interpolation=cv2.INTER_NEAREST_EXACT)
    uncovered = (small_panels > _rasterize_outlines(size, to_raster, outlines)).astype(np.uint8)

    # Keep what can hold a typical module. A disc finds room on a table that faces another way.
    corners = grid.corners(typical * [[0], [MIN_GAP_SIZE], [MIN_GAP_SIZE]]) * scale
    half_size = np.abs(corners).max(axis=0).astype(int)
    shrunk = corners * (1 - 1 / RASTER_SIDE / 2)
    module_shape = _rasterize(2 * half_size + 1, geometry.translation(half_size), [[shrunk]])
    room = _open(uncovered, module_shape) | _open(uncovered, _disc(long * scale))

    # Away from the frame's edge no module is cut, so a smaller gap may be a foreshortened module.
    border = round(long * scale)
    interior = np.zeros_like(uncovered)
    interior[border:-border, border:-border] = uncovered[border:-border, border:-border]
    room |= _open(interior, _disc(0.8 * short * scale))
    return _trace(room, to_raster)


def uninspected(frames: Sequence[FrameGaps], inspected: np.ndarray) -> Rings:
    """Find the areas of a plane where enough frames have a gap, and no frame has an outline.

    Args:
        frames: The gaps of each frame on the plane.
        inspected: The outlines of the inspected modules on the plane, [N, 3, 2].
    """
    areas, all_rings = [], []
    for frame in frames:
        area = [geometry.project(frame.to_plane, ring) for ring in frame.rings]
        areas.append(area)
        all_rings += area
    if not all_rings:
        return []

    # Choose a raster that holds all the gaps, with at most 4,000 pixels per side.
    points = np.concatenate(all_rings)
    extent = np.ptp(points, axis=0)
    scale = min(1, RASTER_SIDE / np.median(grid.sides(inspected)[:, 0])) if len(inspected) else 0.5
    scale = min(scale, 4000 / extent.max())
    to_raster = geometry.scaling(scale, scale) @ geometry.translation(-points.min(axis=0))
    size = np.ceil(scale * extent).astype(int) + 1

    # At each pixel, count the frames that have a gap there, and the frames that show it at all.
    gap_count, frame_count = np.zeros((2, *size[::-1]), np.uint16)
    for frame, area in zip(frames, areas, strict=True):
        gap_count += _rasterize(size, to_raster, [area])
        frame_count += _rasterize(
            size, to_raster @ frame.to_plane, [[geometry.corners(frame.size)]]
        )
    missed = ((gap_count > 0) & (gap_count >= MIN_SEEN_FRACTION * frame_count)).astype(np.uint8)
    missed &= ~_rasterize_outlines(size, to_raster, inspected)
    return _trace(_open(missed, _disc(0.6 * RASTER_SIDE)), to_raster)


def capacity(area: Rings, outlines: np.ndarray) -> int:
    """Estimate how many modules like `outlines` fit in an area. Without any, count its rings."""
    if not area or not len(outlines):
        return len(area)
    # A hole runs the other way round, so its signed area is subtracted.
    pixels = abs(sum(cv2.contourArea(ring.astype(np.float32), oriented=True) for ring in area))
    return max(round(pixels / np.median(grid.areas(outlines))), 1)


def _rasterize(
    size: Sequence[int] | np.ndarray, to_raster: np.ndarray, areas: Iterable[Rings]
) -> np.ndarray:
    """Draw the union of some areas as a uint8 mask, with a precision of 1/16 pixel."""
    mask = np.zeros((size[1], size[0]), np.uint8)
    for area in areas:
        rings = [np.rint(16 * geometry.project(to_raster, ring)).astype(np.int32) for ring in area]
        if rings:
            cv2.fillPoly(mask, rings, (1,), shift=4)
    return mask


def _rasterize_outlines(
    size: Sequence[int] | np.ndarray, to_raster: np.ndarray, outlines: np.ndarray
) -> np.ndarray:
    """Draw the union of some modules as a uint8 mask."""
    return _rasterize(size, to_raster, [[corners] for corners in grid.corners(outlines)])


def _disc(diameter: float) -> np.ndarray:
    """Return a round structuring element with an odd diameter."""
    side = int(diameter) | 1
    return cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (side, side))


def _open(mask: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Keep those parts of a mask into which the shape fits (a morphological opening)."""
    return cv2.morphologyEx(mask, cv2.MORPH_OPEN, shape, borderValue=(0,))


def _trace(mask: np.ndarray, to_raster: np.ndarray) -> Rings:
    """Return a mask's contours, mapped back from the raster."""
    contours, _ = cv2.findContours(mask, cv2.RETR_LIST, cv2.CHAIN_APPROX_SIMPLE)
    return [geometry.project(np.linalg.inv(to_raster), contour[:, 0]) for contour in contours]
