"""Merge the detections of many frames (sightings) into one finding per fault on the ground."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from pvjax.data.images import Encoding
from pvjax.field import geometry, gps
from pvjax.field.flight import Flight
from pvjax.field.frames import Frame, group_by_plane
from pvjax.field.matching import PARALLAX

Box = tuple[float, float, float, float]
"""(x0, y0, x1, y1), in pixels."""

MERGE_DISTANCE = 2.5 * PARALLAX
"""Boxes whose centres are closer than this many frame diagonals (25 px at 640×512) are one fault.
That allows for the parallax between two lines of a flight."""
MERGE_OVERLAP = 0.3
"""So are boxes that share this fraction of the smaller one. A frame's edge can cut a large fault,
which moves the centre of its box."""


@dataclass(frozen=True)
class Sighting:
    """A fault that a model detected in one frame.

    Attributes:
        label: The fault's class.
        score: The model's confidence, from 0 to 1.
        box: (x0, y0, x1, y1), in the thermal frame's pixels.
    """

    label: str
    score: float
    box: Box


Finder = Callable[[np.ndarray | None, np.ndarray], list[Sighting]]
"""A function of the registered visible image (or None) and the thermal image, both uint8
[H, W, 1 or 3], that returns the faults in them."""

FrameSighting = tuple[Frame, Sighting]


@dataclass(frozen=True)
class TemperatureFinder:
    """A `Finder` that must be given encoded temperatures in place of the thermal picture.

    Attributes:
        find: The finder.
        encoding: How temperatures were encoded when its model was trained.
    """

    find: Finder
    encoding: Encoding

    def __call__(self, visible: np.ndarray | None, thermal: np.ndarray) -> list[Sighting]:
        return self.find(visible, thermal)


@dataclass(frozen=True)
class Finding:
    """A fault on the ground.

    Attributes:
        frame: The frame that shows it best.
        sighting: The detection in that frame.
        seen: How many frames reported it.
        covered: How many frames show its place. A glint is seen in few of them.
        centre: Its centre in mosaic pixels, or None if its frames are not on the mosaic.
        position: Its longitude and latitude. Without a `centre`, this is the camera's position.
        accuracy: The estimated error of `position` in metres, if it is known.
        corners: The module's outline in `frame`, [4, 2], if the finding is a module.
        modules: How many modules it covers. A warm string covers several.
    """

    frame: Frame
    sighting: Sighting
    seen: int
    covered: int
    centre: np.ndarray | None
    position: gps.Position | None
    accuracy: float | None
    corners: np.ndarray | None = None
    modules: int = 1


def merge(sightings: Sequence[FrameSighting], flight: Flight) -> list[Finding]:
    """Merge the sightings that lie at one place. Two from the same frame are never merged.

    Returns:
        The findings, with the highest score first.
    """
    by_frame = defaultdict(list)
    for frame, sighting in sightings:
        by_frame[frame.name].append((frame, sighting))

    findings = []
    for frames in group_by_plane(flight.frames):
        on_plane = []
        for frame in frames:
            on_plane += by_frame[frame.name]
        if on_plane:
            findings += _merge_on_plane(on_plane, frames, flight)
    return sorted(findings, key=lambda finding: (-finding.sighting.score, -finding.seen))


def box_corners(box: Box) -> np.ndarray:
    """Return a box's corners, [4, 2], clockwise from the top left."""
    x0, y0, x1, y1 = box
    return np.array([[x0, y0], [x1, y0], [x1, y1], [x0, y1]])


def locate(
    flight: Flight, frame: Frame, centre: np.ndarray | None
) -> tuple[gps.Position | None, float | None]:
    """Return the position of a point of the mosaic, and its accuracy in metres.

    Without a point or a georeference, return where the camera took `frame`, and no accuracy.
    """
    if flight.georeference and centre is not None:
        return flight.georeference.locate(centre), flight.georeference.accuracy
    return frame.position, None


def frame_counter(frames: Sequence[Frame]) -> Callable[[np.ndarray], int]:
    """Return a function that counts how many of these frames show a point of their plane."""
    from_plane = np.linalg.inv([frame.to_plane for frame in frames])
    sizes = np.array([frame.size for frame in frames])

    def count_frames(point: np.ndarray) -> int:
        homogeneous = from_plane @ np.append(point, 1)
        pixels = homogeneous[:, :2] / homogeneous[:, 2:]
        return int(((pixels >= 0) & (pixels < sizes)).all(axis=1).sum())

    return count_frames


def _merge_on_plane(
    sightings: Sequence[FrameSighting], frames: Sequence[Frame], flight: Flight
) -> list[Finding]:
    """Merge the sightings of frames that share one plane."""
    corners = np.array(
        [geometry.project(frame.to_plane, box_corners(each.box)) for frame, each in sightings]
    )
    boxes = np.stack([corners.min(axis=1), corners.max(axis=1)], axis=1)
    on_mosaic = frames[0].to_mosaic is not None
    scale = flight.scale if on_mosaic else 1
    max_distance = MERGE_DISTANCE * scale * float(np.hypot(*frames[0].size))
    count_frames = frame_counter(frames)

    findings = []
    for group in _cluster(sightings, boxes, max_distance):
        frame, sighting = _best_sighting([sightings[index] for index in group])
        centre = np.median(boxes[group].mean(axis=1), axis=0)
        covered = max(count_frames(centre), len(group))
        mosaic_centre = centre if on_mosaic else None
        position, accuracy = locate(flight, frame, mosaic_centre)
        findings.append(
            Finding(frame, sighting, len(group), covered, mosaic_centre, position, accuracy)
        )
    return findings


def _cluster(
    sightings: Sequence[FrameSighting], boxes: np.ndarray, max_distance: float
) -> list[list[int]]:
    """Group the sightings' indices, joining equal labels first, and the closest boxes first."""
    candidates = []
    for distance, i, j in _close_pairs(boxes, max_distance):
        labels_differ = sightings[i][1].label != sightings[j][1].label
        candidates.append((labels_differ, distance, i, j))

    # A group maps each of its frames to that frame's sighting. Its members share one dict.
    groups = [{frame.name: index} for index, (frame, _) in enumerate(sightings)]
    for _, _, i, j in sorted(candidates):
        if groups[i].keys().isdisjoint(groups[j]):
            groups[i] |= groups[j]
            for index in list(groups[j].values()):
                groups[index] = groups[i]
    return [list(group.values()) for i, group in enumerate(groups) if i == min(group.values())]


def _close_pairs(boxes: np.ndarray, max_distance: float) -> Iterator[tuple[float, int, int]]:
    """Yield (distance, i, j) for the boxes [N, 2, 2] that may be one fault. Box i is the larger."""
    centres = boxes.mean(axis=1)
    sides = boxes[:, 1] - boxes[:, 0]
    areas, diagonals = sides.prod(axis=1), np.linalg.norm(sides, axis=1)
    neighbours = KDTree(centres).query_ball_point(centres, max_distance + diagonals)
    for i, indices in enumerate(neighbours):
        near = np.array(indices)
        distances = np.linalg.norm(centres[near] - centres[i], axis=1)
        shared = np.minimum(boxes[near, 1], boxes[i, 1]) - np.maximum(boxes[near, 0], boxes[i, 0])
        overlaps = shared.clip(0).prod(axis=1) > MERGE_OVERLAP * np.minimum(areas[near], areas[i])
        is_smaller = (diagonals[near] <= diagonals[i]) & (near != i)
        is_close = ((distances < max_distance) | overlaps) & is_smaller
        for distance, j in zip(distances[is_close], near[is_close], strict=True):
            yield float(distance), i, int(j)


def _best_sighting(sightings: Sequence[FrameSighting]) -> FrameSighting:
    """Pick the label with the highest total score, then its best score, then the most central."""
    totals: dict[str, float] = defaultdict(float)
    for _, sighting in sightings:
        totals[sighting.label] += sighting.score

    def merit(candidate: FrameSighting) -> tuple[float, ...]:
        frame, sighting = candidate
        offset = np.reshape(sighting.box, (2, 2)).mean(axis=0) - geometry.centre(frame.size)
        return totals[sighting.label], sighting.score, -np.hypot(*offset)

    return max(sightings, key=merit)
