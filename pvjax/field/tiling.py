"""A search of a large image in overlapping tiles, with one sighting left for each fault."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from pvjax.field.findings import Sighting

OVERLAP = 0.25
"""The least share of a tile that its neighbour shows too. A smaller fault is whole in some tile."""
SAME = 0.5
MARGIN = 3
"""A box this many pixels or less from a tile's inner edge may go on beyond it."""


class _Seen(NamedTuple):
    sighting: Sighting
    tile: np.ndarray
    cut: bool


def search(
    find: Callable[..., list[Sighting]], bands: Sequence[np.ndarray], size: tuple[int, int]
) -> list[Sighting]:
    """`find` gets each tile of `size` (height, width) or less, from every band of one scene."""
    (height, width), seen = bands[-1].shape[:2], []
    for (y0, y1), (x0, x1) in product(spans(height, size[0]), spans(width, size[1])):
        tile = np.array([x0, y0, x1, y1])
        inner = tile != (0, 0, width, height)
        for sighting in find(*(band[y0:y1, x0:x1] for band in bands)):
            box = np.add(sighting.box, (x0, y0, x0, y0))
            cut = bool((inner & (abs(box - tile) <= MARGIN)).any())
            seen.append(_Seen(replace(sighting, box=tuple(box.tolist())), tile, cut))
    return _distinct(seen)


def spans(length: int, side: int) -> list[tuple[int, int]]:
    """The fewest evenly spaced tiles that cover a length and overlap enough."""
    side = min(side, length)
    count = 1 + math.ceil((length - side) / (side * (1 - OVERLAP)))
    return [(start, start + side) for start in map(round, np.linspace(0, length - side, count))]


def _distinct(seen: list[_Seen]) -> list[Sighting]:
    """Whole boxes come before cut ones, and then the surest. Cut ones are pieced together."""
    groups: list[list[_Seen]] = []
    for each in sorted(seen, key=lambda each: (each.cut, -each.sighting.score)):
        if group := next((g for g in groups if any(_same(each, other) for other in g)), None):
            group.append(each)
        else:
            groups.append([each])
    return [_pieced(group) if group[0].cut else group[0].sighting for group in groups]


def _same(a: _Seen, b: _Seen) -> bool:
    """Whatever their labels, judged within the part of the image that both tiles show."""
    first, second = (_shared(np.array(x.sighting.box), a.tile, b.tile) for x in (a, b))
    return _area(_shared(first, second)) > SAME * min(_area(first), _area(second))


def _pieced(group: list[_Seen]) -> Sighting:
    boxes = np.array([each.sighting.box for each in group])
    (x0, y0), (x1, y1) = boxes[:, :2].min(0).tolist(), boxes[:, 2:].max(0).tolist()
    return replace(group[0].sighting, box=(x0, y0, x1, y1))


def _shared(*boxes: np.ndarray) -> np.ndarray:
    return np.concatenate([np.max(boxes, axis=0)[:2], np.min(boxes, axis=0)[2:]])


def _area(box: np.ndarray) -> float:
    return float((box[2:] - box[:2]).clip(0).prod())
