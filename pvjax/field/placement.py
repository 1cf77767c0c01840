"""Choose which pairs of frames to match, reject implausible matches, and place the frames.

Only nearby frames are matched, so the cost grows linearly with the length of the flight.
"""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import Delaunay

from pvjax.field import geometry, gps
from pvjax.field.adjustment import Links, adjust, reprojection_errors
from pvjax.field.matching import Features, Link, link
from pvjax.field.progress import track

LOOK_AHEAD = 2
"""Each frame is matched with this many of the next, so that one bad frame breaks no chain."""
FALLBACK_FRAMES = 20
"""As a last resort, about this many unplaced frames are matched with as many placed ones."""
MAX_ROUNDS = 6
STRONG_INLIERS = 40
"""A link with this many inliers is believed even if the GPS tags disagree somewhat."""
MAX_TAG_ERROR = 15.0
"""Metres by which the tags of a slow or coarse receiver may be off."""
MAX_SPEED_CHANGE = 0.15
"""The fraction by which a drone's velocity may change from one frame to the next."""
MAX_FRAME_WIDTH = 200.0
"""Metres across a frame, beyond which no module could be made out."""

Pair = tuple[int, int]
"""The indices of two frames, the smaller one first."""


@dataclass(frozen=True)
class Placement:
    """Where the frames lie.

    Attributes:
        homographies: For each frame of the largest group, by index, the homography onto its plane.
        links: How many links agree with those homographies.
        errors: The reprojection error of every match of those links, in frame pixels.
        islands: The homographies of each smaller group of overlapping frames, onto its own plane.
    """

    homographies: dict[int, np.ndarray]
    links: int
    errors: np.ndarray
    islands: list[dict[int, np.ndarray]]


def place(features: Sequence[Features], positions: Sequence[gps.Position | None]) -> Placement:
    """Match frames in rounds, and fit them onto one plane.

    The first round matches frames that follow each other or whose GPS tags are close. Each later
    round matches the frames that landed close together. Without GPS, that joins neighbouring lines
    of the flight like a zip, starting from the turn between them.

    Args:
        features: The key points of each frame, in the order of the flight.
        positions: The position of the ground at each frame's centre, or None.
    """
    frame_count = len(features)
    sizes = [each.size for each in features]
    metres = _local_metres(positions)

    pairs = _neighbour_pairs(metres)
    for i in range(frame_count):
        pairs.update((i, j) for j in range(i + 1, min(i + 1 + LOOK_AHEAD, frame_count)))

    tried: set[Pair] = set()
    links: dict[Pair, Link] = {}
    placed, agreeing = adjust(sizes, links, positions)
    for _ in range(MAX_ROUNDS):
        new_links = _match(features, sorted(pairs - tried))
        tried |= pairs
        if new_links:
            links |= new_links
            placed, agreeing = adjust(sizes, _plausible(links, sizes, metres), positions)
        pairs = _overlapping_pairs(placed, sizes)
        if not new_links or pairs <= tried:
            pairs |= _fallback_pairs(frame_count, placed)
        if pairs <= tried:
            break

    errors = [reprojection_errors(placed[i], placed[j], each) for (i, j), each in agreeing.items()]
    islands = _place_islands(placed, _plausible(links, sizes, metres), sizes, positions)
    return Placement(placed, len(agreeing), np.concatenate([[], *errors]), islands)


def _local_metres(positions: Sequence[gps.Position | None]) -> dict[int, np.ndarray]:
    """Return each tagged frame's metres east and south of the first tag, by the frame's index."""
    tagged = {index: position for index, position in enumerate(positions) if position}
    if not tagged:
        return {}
    tags = list(tagged.values())
    return dict(zip(tagged, gps.to_metres(tags, tags[0]), strict=True))


def _match(features: Sequence[Features], pairs: Sequence[Pair]) -> dict[Pair, Link]:
    """Return the links of those pairs that match."""
    links = {}
    for i, j in track(pairs, "Matching frames"):
        if matched := link(features[i], features[j]):
            links[i, j] = matched
    return links


def _place_islands(
    placed: dict[int, np.ndarray],
    links: Links,
    sizes: Sequence[geometry.Size],
    positions: Sequence[gps.Position | None],
) -> list[dict[int, np.ndarray]]:
    """Place the remaining groups of linked frames, from the largest to the smallest."""
    islands: list[dict[int, np.ndarray]] = []
    while True:
        links = {pair: each for pair, each in links.items() if placed.keys().isdisjoint(pair)}
        if not links:
            return islands
        placed, _ = adjust(sizes, links, positions)
        if len(placed) < 2:
            return islands
        islands.append(placed)


def _neighbour_pairs(points: Mapping[int, np.ndarray]) -> set[Pair]:
    """Return the Delaunay edges of some points: about three per point, also across flight lines."""
    indices = np.array(sorted(points))
    if len(indices) < 4:
        return _pairs_within([indices])
    coordinates = np.array([points[index] for index in indices])
    # The triangulation fails on points that coincide or lie on one line.
    coordinates += np.random.default_rng(0).normal(0, 0.01, coordinates.shape)
    return _pairs_within(indices[Delaunay(coordinates - coordinates.mean(axis=0)).simplices])


def _overlapping_pairs(
    placed: Mapping[int, np.ndarray], sizes: Sequence[geometry.Size]
) -> set[Pair]:
    """Return the neighbours among the placed frames that are less than a frame's width apart."""
    centres = {i: geometry.project(each, geometry.centre(sizes[i])) for i, each in placed.items()}
    pairs = set()
    for i, j in _neighbour_pairs(centres):
        if np.linalg.norm(centres[i] - centres[j]) < max(sizes[i]):
            pairs.add((i, j))
    return pairs


def _fallback_pairs(frame_count: int, placed: Mapping[int, np.ndarray]) -> set[Pair]:
    """Pair unplaced frames with placed ones, which rescues a few unordered frames without tags."""
    inside = list(placed)
    outside = [index for index in range(frame_count) if index not in placed]
    if len(inside) * len(outside) > FALLBACK_FRAMES**2:
        inside = inside[:: len(inside) // FALLBACK_FRAMES + 1]
        outside = outside[:: len(outside) // FALLBACK_FRAMES + 1]
    return _pairs_within(itertools.product(inside, outside))


def _pairs_within(groups: Iterable[Iterable[int]]) -> set[Pair]:
    """Return every pair of frames that share a group."""
    pairs: set[Pair] = set()
    for group in groups:
        pairs.update(itertools.combinations(sorted(map(int, group)), 2))
    return pairs


def _plausible(
    links: Links, sizes: Sequence[geometry.Size], metres: Mapping[int, np.ndarray]
) -> Links:
    """Keep the links that the GPS tags allow.

    A link that is not `unique` needs positive support, from the tags or from the drone's speed.
    """
    # Measure each link's length twice: in frame widths by its matches, and in metres by the tags.
    lengths = {}
    for i, j in links:
        if i in metres and j in metres:
            widths = np.linalg.norm(_centre_shift((i, j), links, sizes)) / max(sizes[j])
            lengths[i, j] = widths, np.linalg.norm(metres[i] - metres[j])
    reliable = [lengths[pair] for pair in lengths if links[pair].unique] or list(lengths.values())
    ratios = [distance / (widths + 1e-9) for widths, distance in reliable]
    frame_width = min(np.median(ratios or [0]), MAX_FRAME_WIDTH)

    def is_plausible(pair: Pair, candidate: Link) -> bool:
        if pair not in lengths:
            return candidate.unique or _matches_speed(pair, links, sizes)
        widths, distance = lengths[pair]
        disagreement = abs(widths * frame_width - distance)
        if not candidate.unique:  # Tags that hardly move give no support.
            return bool(disagreement < min(2 * gps.GPS_ERROR, distance / 2))
        if candidate.inliers < STRONG_INLIERS:
            return bool(disagreement <= 3 * gps.GPS_ERROR)
        return bool(disagreement <= MAX_TAG_ERROR) or any(_is_outlier(i, metres) for i in pair)

    return {pair: each for pair, each in links.items() if is_plausible(pair, each)}


def _centre_shift(pair: Pair, links: Links, sizes: Sequence[geometry.Size]) -> np.ndarray:
    """Return how far the first frame's centre lies from the second's, in the second's pixels."""
    i, j = pair
    first_centre = geometry.project(links[pair].similarity, geometry.centre(sizes[i]))
    return first_centre - geometry.centre(sizes[j])


def _matches_speed(pair: Pair, links: Links, sizes: Sequence[geometry.Size]) -> bool:
    """Return whether a link implies the same velocity as a unique link just before or after it."""
    first, second = pair
    if second - first > LOOK_AHEAD:
        return False
    velocity = _centre_shift(pair, links, sizes) / (second - first)
    for i in range(first - 3, second + 3):
        if (i, i + 1) in links and links[i, i + 1].unique:
            known = _centre_shift((i, i + 1), links, sizes)
            if np.linalg.norm(velocity - known) < MAX_SPEED_CHANGE * np.linalg.norm(known):
                return True
    return False


def _is_outlier(index: int, metres: Mapping[int, np.ndarray]) -> bool:
    """Return whether a tag is far from those just before and after it, while they agree."""
    nearby = np.array([metres[i] for i in range(index - 3, index + 4) if i in metres])
    centre = np.median(nearby, axis=0)
    typical_distance = np.median(np.linalg.norm(nearby - centre, axis=1))
    return bool(np.linalg.norm(metres[index] - centre) > MAX_TAG_ERROR + 3 * typical_distance)
