"""Correct for a camera that does not look straight down.

A tilted camera sees ground that is not below its GPS tag (`ground_target`), and it sees that
ground in perspective (`rectifications`).
"""

from collections.abc import Sequence

import numpy as np

from pvjax.console import count
from pvjax.field import geometry, gps
from pvjax.field.matching import Features, link
from pvjax.thermal.tags import Tags

MIN_TILT, MAX_TILT = 3.0, 60.0
"""Frames are rectified only if their degrees off nadir lie between these."""
OFFSET_ERROR = 0.15
"""The error of the offset from the tag to the frame's centre, as a fraction of that offset. It
allows for 5° in the yaw and 12% in the height."""
FOCAL_LENGTHS = np.geomspace(0.5, 4, 16)
"""The focal lengths to try, in frame diagonals. Too few cameras state their pixel size for us to
compute it from the tags."""
SAMPLED_LINKS = 8


def tilt(tags: Tags) -> float:
    """Return the camera's degrees from straight down, towards its yaw. Zero if it is unknown."""
    return 0.0 if tags.pitch is None else (tags.pitch + 270) % 360 - 180


def ground_target(tags: Tags) -> tuple[gps.Position | None, float]:
    """Locate the ground at a frame's centre, assuming it is level with the take-off point.

    Returns:
        The position, and the metres that the tilt may add to its error. If the tags are not enough
        to correct for a tilt, this is the camera's position, and the error may be infinite.
    """
    angle = tilt(tags)
    if tags.position is None or abs(angle) < 0.5:
        return tags.position, 0.0
    if abs(angle) > MAX_TILT or tags.altitude is None or tags.altitude <= 0:
        return tags.position, np.inf if abs(angle) > MIN_TILT else 0.0
    offset = tags.altitude * float(np.tan(np.radians(angle)))
    if tags.yaw is None:
        return tags.position, abs(offset)
    yaw = np.radians(tags.yaw)
    east_south = offset * np.array([np.sin(yaw), -np.cos(yaw)])
    return gps.moved(tags.position, east_south), OFFSET_ERROR * abs(offset)


def rectifications(features: Sequence[Features], tags: Sequence[Tags]) -> list[np.ndarray]:
    """Return for each frame the homography onto the view from straight above its centre.

    This needs the focal length. We choose the one under which consecutive frames differ most
    nearly by a similarity. If no focal length beats the frames as they are, the tags are
    ignored, and every homography is the identity.

    Args:
        features: The key points of each frame, in the order of the flight.
        tags: The tags of each frame.
    """
    tilted = [i for i in range(len(tags) - 1) if MIN_TILT < abs(tilt(tags[i])) <= MAX_TILT]
    links_to_next = {}
    for i in tilted[:: len(tilted) // SAMPLED_LINKS + 1]:
        if matched := link(features[i], features[i + 1]):
            links_to_next[i] = matched

    def rectification(index: int, focal_length: float | None) -> np.ndarray:
        return _rectification(features[index].size, tags[index], focal_length)

    def similarity_error(focal_length: float | None) -> float:
        errors = []
        for i, matched in links_to_next.items():
            first = geometry.project(rectification(i, focal_length), matched.first)
            second = geometry.project(rectification(i + 1, focal_length), matched.second)
            design = np.column_stack([geometry.to_complex(first), np.ones(len(first))])
            target = geometry.to_complex(second)
            fitted = design @ np.linalg.lstsq(design, target)[0]
            errors.append(np.abs(fitted - target).mean() / target.std())
        return float(np.mean(errors))

    best = min([None, *FOCAL_LENGTHS], key=similarity_error) if links_to_next else None
    return [rectification(index, best) for index in range(len(tags))]


def warning(tags: Sequence[Tags]) -> str | None:
    """Return a warning about the tilted frames among these, or None if there are none."""
    tilted = [each for each in tags if abs(tilt(each)) > MIN_TILT]
    if not tilted:
        return None
    angle = np.median([abs(tilt(each)) for each in tilted])
    frames = f"{len(tilted):,} of {count(len(tags), 'frame')}"
    fact = f"the gimbal is tilted about {angle:.0f}° off nadir in {frames}."
    error = max(ground_target(each)[1] for each in tilted)
    if error == np.inf:
        return (
            f"{fact} Beyond {MAX_TILT:.0f}°, or with no altitude, that cannot be allowed for: "
            "positions may be far off. Fly with the camera straight down."
        )
    return f"{fact} Positions allow for that on flat ground, with up to {error:.1f} m more error."


def _rectification(size: geometry.Size, tags: Tags, focal_length: float | None) -> np.ndarray:
    """Return the map (x, y) → (x, y / cos θ) / (1 + y·tan θ / f) about the frame's centre."""
    if focal_length is None or not MIN_TILT < abs(tilt(tags)) <= MAX_TILT:
        return np.eye(3)
    upside_down = 90 < (tags.roll or 0) % 360 < 270
    angle = np.radians(tilt(tags)) * (-1 if upside_down else 1)
    limit = 1.2 / size[1]  # The far edge may grow 2.5 times. The horizon would grow without end.
    keystone = np.clip(np.tan(angle) / (focal_length * np.hypot(*size)), -limit, limit)
    perspective = np.array([[1, 0, 0], [0, 1 / np.cos(angle), 0], [0, keystone, 1]])
    centre = geometry.centre(size)
    return geometry.translation(centre) @ perspective @ geometry.translation(-centre)
