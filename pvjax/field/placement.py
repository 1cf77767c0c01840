"""Which frames to match, at a cost that grows linearly with the flight, and where each lands."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import Delaunay

from pvjax.field import geometry, gps
from pvjax.field.adjustment import Links, adjust, reprojection
from pvjax.field.matching import Features, Link, link
from pvjax.field.progress import track

AHEAD = 2
"""Each frame is matched with this many of the next, so that one bad frame breaks no chain."""
STRAYS = 20
"""A group that is still apart has this many of its frames matched with as many placed ones."""
ROUNDS = 6
STRONG = 40
"""Inliers with which a link outweighs tags that are somewhat off."""
STALE = 15.0
"""Metres by which the tags of a slow or coarse receiver may be off."""
PACE = 0.15
"""By how much a drone's step changes from one frame to the next."""
WIDEST = 200.0
"""Metres across a frame, beyond which no module could be made out."""

Pair = tuple[int, int]


@dataclass(frozen=True)
class Placement:
    """Homographies onto one plane by the frame's index, and every match's error in frame pixels.

    `islands` are the smaller groups of frames that overlap each other, each on a plane of its own.
    """

    homographies: dict[int, np.ndarray]
    links: int
    errors: np.ndarray
    islands: list[dict[int, np.ndarray]]


def place(features: Sequence[Features], positions: Sequence[gps.Position | None]) -> Placement:
    """Matches frames that follow each other or whose tags are close, then those that land close.

    Without GPS the later rounds zip neighbouring lines of the flight together from their turns.
    """
    count, sizes = len(features), [feature.size for feature in features]
    metres = {}
    if tags := {index: position for index, position in enumerate(positions) if position}:
        known = list(tags.values())
        metres = dict(zip(tags, gps.to_metres(known, known[0]), strict=True))
    pairs = {(i, j) for i in range(count) for j in range(i + 1, min(i + 1 + AHEAD, count))}
    pairs |= _neighbours(metres)
    tried: set[Pair] = set()
    links: Links = {}
    placed, agreeing = adjust(sizes, links, positions)
    for _ in range(ROUNDS):
        found = _match(features, sorted(pairs - tried))
        tried |= pairs
        if found:
            links = {**links, **found}
            placed, agreeing = adjust(sizes, _plausible(links, sizes, metres), positions)
        centres = {i: geometry.project(h, geometry.centre(sizes[i])) for i, h in placed.items()}
        pairs = {
            (i, j)
            for i, j in _neighbours(centres)
            if np.linalg.norm(centres[i] - centres[j]) < max(sizes[i])
        }
        if not found or pairs <= tried:
            pairs |= _last_resort(count, placed)
        if pairs <= tried:
            break
    errors = [reprojection(placed[i], placed[j], each) for (i, j), each in agreeing.items()]
    groups, rest = [placed], _plausible(links, sizes, metres)
    while rest := {pair: each for pair, each in rest.items() if groups[-1].keys().isdisjoint(pair)}:
        if len(group := adjust(sizes, rest, positions)[0]) < 2:
            break
        groups.append(group)
    return Placement(placed, len(agreeing), np.concatenate([[], *errors]), groups[1:])


def _match(features: Sequence[Features], pairs: Sequence[Pair]) -> dict[Pair, Link]:
    found = {(i, j): link(features[i], features[j]) for i, j in track(pairs, "Matching frames")}
    return {pair: each for pair, each in found.items() if each}


def _neighbours(points: Mapping[int, np.ndarray]) -> set[Pair]:
    """The edges of the Delaunay triangulation: three a frame, reaching across to the next line."""
    indices = np.array(sorted(points))
    if len(indices) < 4:
        return _pairs([indices])
    spots = np.array([points[index] for index in indices])
    spots += np.random.default_rng(0).normal(0, 0.01, spots.shape)  # Never one line or one spot.
    return _pairs(indices[Delaunay(spots - spots.mean(axis=0)).simplices])


def _last_resort(count: int, placed: Mapping[int, np.ndarray]) -> set[Pair]:
    """For a few frames in no order and with no tags: the strays against the placed ones."""
    inside, outside = list(placed), [index for index in range(count) if index not in placed]
    if len(inside) * len(outside) > STRAYS**2:
        inside, outside = (each[:: len(each) // STRAYS + 1] for each in (inside, outside))
    return _pairs(itertools.product(inside, outside))


def _pairs(groups: Iterable[Iterable[int]]) -> set[Pair]:
    return {pair for group in groups for pair in itertools.combinations(sorted(map(int, group)), 2)}


def _plausible(
    links: Links, sizes: Sequence[geometry.Size], metres: Mapping[int, np.ndarray]
) -> Links:
    """The links that the tags allow. One between look-alikes needs their support, or the pace's."""
    lengths = {}
    for (i, j), each in links.items():
        if i in metres and j in metres:
            moved = geometry.project(each.similarity, geometry.centre(sizes[i]))
            widths = np.linalg.norm(moved - geometry.centre(sizes[j])) / max(sizes[j])
            lengths[i, j] = widths, np.linalg.norm(metres[i] - metres[j])
    sure = [lengths[pair] for pair in lengths if links[pair].unique] or [*lengths.values()]
    scale = np.median([ground / (widths + 1e-9) for widths, ground in sure] or [0])

    def allowed(pair: Pair, each: Link) -> bool:
        if pair not in lengths:
            return each.unique or _keeps_pace(pair, links, sizes)
        widths, ground = lengths[pair]
        misfit = abs(widths * min(scale, WIDEST) - ground)
        if not each.unique:  # Tags that stand still support nothing.
            return bool(misfit < min(2 * gps.GPS_ERROR, ground / 2))
        if each.inliers < STRONG:
            return bool(misfit <= 3 * gps.GPS_ERROR)
        return bool(misfit <= STALE) or any(_is_wild(index, metres) for index in pair)

    return {pair: each for pair, each in links.items() if allowed(pair, each)}


def _keeps_pace(pair: Pair, links: Links, sizes: Sequence[geometry.Size]) -> bool:
    """Whether a link moves as a sure one just before or after it does: dead reckoning."""

    def pace(i: int, j: int) -> np.ndarray:
        moved = geometry.project(links[i, j].similarity, geometry.centre(sizes[i]))
        return (moved - geometry.centre(sizes[j])) / (j - i)

    first, second = pair
    near = ((i, i + 1) for i in range(first - 3, second + 3))
    sure = (pace(*each) for each in near if each in links and links[each].unique)
    return second - first <= AHEAD and any(
        np.linalg.norm(pace(*pair) - known) < PACE * np.linalg.norm(known) for known in sure
    )


def _is_wild(index: int, metres: Mapping[int, np.ndarray]) -> bool:
    """Whether a tag is far from most of those just before and after it, which agree."""
    around = np.array([metres[i] for i in range(index - 3, index + 4) if i in metres])
    distances = np.linalg.norm(around - np.median(around, axis=0), axis=1)
    own = np.linalg.norm(metres[index] - np.median(around, axis=0))
    return bool(own > STALE + 3 * np.median(distances))
