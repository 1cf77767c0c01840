"""What a model saw in each frame, merged into one finding for each fault on the ground."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from pvjax.data.images import Encoding
from pvjax.field import geometry, gps
from pvjax.field.flight import Flight
from pvjax.field.frames import Frame, planes
from pvjax.field.matching import PARALLAX

Box = tuple[float, float, float, float]

SAME_PLACE = 2.5 * PARALLAX
"""In frame diagonals: 25 px at 640×512. Panels slide furthest between two lines of a flight."""
SAME_AREA = 0.3
"""The share of the smaller box. A frame's edge cuts a large fault, and so moves its centre."""


@dataclass(frozen=True)
class Sighting:
    """A fault in one frame. `box` is (x0, y0, x1, y1) in thermal pixels."""

    label: str
    score: float
    box: Box


Finder = Callable[[np.ndarray | None, np.ndarray], list[Sighting]]
"""Takes the registered visible image, if any, and the thermal one, as uint8 [H, W, 1 or 3]."""

View = tuple[Frame, Sighting]


@dataclass(frozen=True)
class OnTemperatures:
    """A `Finder` whose thermal image is the frame's temperatures, encoded as in its training."""

    find: Finder
    encoding: Encoding

    def __call__(self, visible: np.ndarray | None, thermal: np.ndarray) -> list[Sighting]:
        return self.find(visible, thermal)


@dataclass(frozen=True)
class Finding:
    """A fault on the ground. `frame` and `sighting` are the best view of it.

    `seen` frames reported it, of the `covered` that show its place: a glint is seen in few.
    `centre` is in mosaic pixels. Off the mosaic there is none, and `position` is the camera's.
    `corners` outline the module in `frame`, if the finding is one. A string has more `modules`.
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


def merge(views: Sequence[View], flight: Flight) -> list[Finding]:
    """The findings, highest score first. One frame's sightings always stay apart."""
    by_frame, findings = defaultdict(list), []
    for view in views:
        by_frame[view[0].name].append(view)
    for plane in planes(flight.frames):
        if not (seen := [view for frame in plane for view in by_frame[frame.name]]):
            continue
        rings = np.array([geometry.project(frame.to_plane, ring(s.box)) for frame, s in seen])
        boxes = np.stack([rings.min(axis=1), rings.max(axis=1)], axis=1)
        covering, mapped = coverage(plane), plane[0].to_mosaic is not None
        reach = SAME_PLACE * (flight.scale if mapped else 1) * float(np.hypot(*plane[0].size))
        for group in _groups(seen, boxes, reach):
            frame, sighting = _best([seen[index] for index in group])
            centre = np.median(boxes[group].mean(axis=1), axis=0)
            counts = len(group), max(covering(centre), len(group))
            point = centre if mapped else None
            findings.append(Finding(frame, sighting, *counts, point, *locate(flight, frame, point)))
    return sorted(findings, key=lambda finding: (-finding.sighting.score, -finding.seen))


def ring(box: Box) -> np.ndarray:
    x0, y0, x1, y1 = box
    return np.array([[x0, y0], [x1, y0], [x1, y1], [x0, y1]])


def locate(
    flight: Flight, frame: Frame, centre: np.ndarray | None
) -> tuple[gps.Position | None, float | None]:
    """A point of the mosaic on Earth, and its accuracy. Failing that, where the camera was."""
    if (fit := flight.georeference) and centre is not None:
        return fit.locate(centre), fit.accuracy
    return frame.position, None


def _groups(views: Sequence[View], boxes: np.ndarray, reach: float) -> list[list[int]]:
    """Joins sightings of one label first, and the closest first."""
    groups = [{frame.name: index} for index, (frame, _) in enumerate(views)]
    for _, _, i, j in sorted(
        (views[i][1].label != views[j][1].label, distance, i, j)
        for distance, i, j in _close(boxes, reach)
    ):
        if groups[i].keys().isdisjoint(groups[j]):
            groups[i] |= groups[j]
            for index in list(groups[j].values()):
                groups[index] = groups[i]
    return [list(group.values()) for i, group in enumerate(groups) if i == min(group.values())]


def _close(boxes: np.ndarray, reach: float) -> Iterator[tuple[float, int, int]]:
    """The distance and indices of boxes that may be one fault, each pair from its larger box."""
    centres, sides = boxes.mean(axis=1), boxes[:, 1] - boxes[:, 0]
    areas, diagonals = sides.prod(axis=1), np.linalg.norm(sides, axis=1)
    for i, found in enumerate(KDTree(centres).query_ball_point(centres, reach + diagonals)):
        near = np.array(found)
        distances = np.linalg.norm(centres[near] - centres[i], axis=1)
        shared = np.minimum(boxes[near, 1], boxes[i, 1]) - np.maximum(boxes[near, 0], boxes[i, 0])
        overlap = shared.clip(0).prod(axis=1) > SAME_AREA * np.minimum(areas[near], areas[i])
        same = ((distances < reach) | overlap) & (diagonals[near] <= diagonals[i]) & (near != i)
        for distance, j in zip(distances[same], near[same], strict=True):
            yield float(distance), i, int(j)


def _best(views: Sequence[View]) -> View:
    """Of the label with the highest total, the highest score, and then the most central view."""
    totals: dict[str, float] = defaultdict(float)
    for _, sighting in views:
        totals[sighting.label] += sighting.score

    def merit(view: View) -> tuple[float, ...]:
        frame, sighting = view
        offset = np.reshape(sighting.box, (2, 2)).mean(axis=0) - geometry.centre(frame.size)
        return totals[sighting.label], sighting.score, -np.hypot(*offset)

    return max(views, key=merit)


def coverage(plane: Sequence[Frame]) -> Callable[[np.ndarray], int]:
    """Counts the frames that show a point of their plane."""
    inverses = np.linalg.inv([frame.to_plane for frame in plane])
    sizes = np.array([frame.size for frame in plane])

    def covering(point: np.ndarray) -> int:
        spots = inverses @ np.append(point, 1)
        spots = spots[:, :2] / spots[:, 2:]
        return int(((spots >= 0) & (spots < sizes)).all(axis=1).sum())

    return covering
