"""Search a large image in overlapping tiles, and keep one sighting of each fault."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from pvjax.field.findings import Sighting

TILE_OVERLAP = 0.25
"""The minimum fraction of a tile that its neighbour shows too. A smaller fault is whole in one."""
DUPLICATE_OVERLAP = 0.5
"""Two boxes are one fault if they share more than this fraction of the smaller one."""
EDGE_DISTANCE = 3
"""A box within this many pixels of a tile's inner edge may continue beyond it."""


@dataclass(frozen=True)
class _TileSighting:
    """A sighting and its tile's box, in image pixels, and whether the tile's edge may cut it."""

    sighting: Sighting
    tile: np.ndarray
    is_cut: bool


def search(
    find: Callable[..., list[Sighting]], bands: Sequence[np.ndarray], size: tuple[int, int]
) -> list[Sighting]:
    """Run a detector on each tile of an image, and merge what neighbouring tiles both report.

    Args:
        find: Takes the same tile of each band, and returns sightings in the tile's pixels.
        bands: Registered images of one scene, [H, W, C] each.
        size: A tile's height and width. An image that is smaller gives smaller tiles.

    Returns:
        The sightings, in the image's pixels.
    """
    height, width = bands[-1].shape[:2]
    found = []
    for (y0, y1), (x0, x1) in product(_spans(height, size[0]), _spans(width, size[1])):
        tile = np.array([x0, y0, x1, y1])
        is_inner_edge = tile != (0, 0, width, height)
        for sighting in find(*(band[y0:y1, x0:x1] for band in bands)):
            box = np.add(sighting.box, (x0, y0, x0, y0))
            is_cut = bool((is_inner_edge & (abs(box - tile) <= EDGE_DISTANCE)).any())
            found.append(_TileSighting(replace(sighting, box=tuple(box.tolist())), tile, is_cut))
    return _remove_duplicates(found)


def _spans(length: int, side: int) -> list[tuple[int, int]]:
    """Return the start and end of the fewest evenly spaced tiles that overlap enough."""
    side = min(side, length)
    count = 1 + math.ceil((length - side) / (side * (1 - TILE_OVERLAP)))
    return [(start, start + side) for start in map(round, np.linspace(0, length - side, count))]


def _remove_duplicates(found: list[_TileSighting]) -> list[Sighting]:
    """Keep each fault's most confident whole box. If all its boxes are cut, take their union."""
    groups: list[list[_TileSighting]] = []
    for candidate in sorted(found, key=lambda each: (each.is_cut, -each.sighting.score)):
        for group in groups:
            if any(_same_fault(candidate, member) for member in group):
                group.append(candidate)
                break
        else:
            groups.append([candidate])
    return [_union(group) if group[0].is_cut else group[0].sighting for group in groups]


def _same_fault(first: _TileSighting, second: _TileSighting) -> bool:
    """Compare two boxes, whatever their labels, within the area that both of their tiles show."""
    first_box = _intersection(np.array(first.sighting.box), first.tile, second.tile)
    second_box = _intersection(np.array(second.sighting.box), first.tile, second.tile)
    smaller_area = min(_area(first_box), _area(second_box))
    return _area(_intersection(first_box, second_box)) > DUPLICATE_OVERLAP * smaller_area


def _union(group: list[_TileSighting]) -> Sighting:
    """Return the group's first sighting, with a box that holds all of the group's boxes."""
    boxes = np.array([each.sighting.box for each in group])
    x0, y0 = boxes[:, :2].min(axis=0).tolist()
    x1, y1 = boxes[:, 2:].max(axis=0).tolist()
    return replace(group[0].sighting, box=(x0, y0, x1, y1))


def _intersection(*boxes: np.ndarray) -> np.ndarray:
    return np.concatenate([np.max(boxes, axis=0)[:2], np.min(boxes, axis=0)[2:]])


def _area(box: np.ndarray) -> float:
    return float((box[2:] - box[:2]).clip(0).prod())
