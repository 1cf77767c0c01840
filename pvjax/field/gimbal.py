"""A camera that does not look straight down: what ground it sees, and how that ground is skewed."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pvjax.field import geometry, gps
from pvjax.field.matching import Features, link
from pvjax.thermal.tags import Tags

LEVEL, STEEPEST = 3.0, 60.0
"""Degrees off nadir: up to which a camera counts as level, and beyond which nothing is mended."""
DOUBT = 0.15
"""Of the distance from the tag to the frame's centre: 5° of yaw, and 12% of the height."""
FOCAL_LENGTHS = np.geomspace(0.5, 4, 16)
"""To try, in frame diagonals. Too few cameras state their pixels' size to read it from tags."""
SAMPLED_LINKS = 8


def tilt(tags: Tags) -> float:
    """Degrees from straight down towards the yaw. Zero if the tags do not say."""
    return 0.0 if tags.pitch is None else (tags.pitch + 270) % 360 - 180


def aim(tags: Tags) -> tuple[gps.Position | None, float]:
    """The ground at the frame's centre, and the metres that the tilt may add to its error.

    The ground is taken to be as high as the point of take-off. Roll does not move the centre.
    """
    angle = tilt(tags)
    if tags.position is None or abs(angle) < 0.5:
        return tags.position, 0.0
    if abs(angle) > STEEPEST or tags.altitude is None or tags.altitude <= 0:
        return tags.position, np.inf if abs(angle) > LEVEL else 0.0
    reach = tags.altitude * float(np.tan(np.radians(angle)))
    if tags.yaw is None:
        return tags.position, abs(reach)
    yaw = np.radians(tags.yaw)
    east_south = reach * np.array([np.sin(yaw), -np.cos(yaw)])
    return gps.moved(tags.position, east_south), DOUBT * abs(reach)


def levellings(features: Sequence[Features], tags: Sequence[Tags]) -> list[np.ndarray]:
    """For each frame, the homography onto the view from straight above its centre.

    The focal length is the one under which neighbours differ by a similarity alone. If none does
    better than the frames as they are, the tags are not believed.
    """
    tilted = [i for i in range(len(tags) - 1) if LEVEL < abs(tilt(tags[i])) <= STEEPEST]
    sample = tilted[:: len(tilted) // SAMPLED_LINKS + 1]
    links = {i: found for i in sample if (found := link(features[i], features[i + 1]))}

    def levelling(index: int, focal: float | None) -> np.ndarray:
        return _levelling(features[index].size, tags[index], focal)

    def misfit(focal: float | None) -> float:
        errors = []
        for i, found in links.items():
            a = geometry.project(levelling(i, focal), found.first) @ [1, 1j]
            b = geometry.project(levelling(i + 1, focal), found.second) @ [1, 1j]
            design = np.column_stack([a, np.ones(len(a))])
            errors.append(np.abs(design @ np.linalg.lstsq(design, b)[0] - b).mean() / b.std())
        return float(np.mean(errors))

    focal = min([None, *FOCAL_LENGTHS], key=misfit) if links else None
    return [levelling(index, focal) for index in range(len(tags))]


def level(features: Features, levelling: np.ndarray) -> Features:
    return replace(features, points=geometry.project(levelling, features.points))


def warning(tags: Sequence[Tags]) -> str | None:
    """What a user should know about the frames that are tilted."""
    tilted = [each for each in tags if abs(tilt(each)) > LEVEL]
    if not tilted:
        return None
    angle = np.median([abs(tilt(each)) for each in tilted])
    share = f"{len(tilted):,} of {len(tags):,} frames"
    said = f"the gimbal is tilted about {angle:.0f}° off nadir in {share}."
    doubt = max(aim(each)[1] for each in tilted)
    if doubt == np.inf:
        return (
            f"{said} Beyond {STEEPEST:.0f}°, or with no altitude, that cannot be allowed for: "
            "positions may be far off. Fly with the camera straight down."
        )
    return f"{said} Positions allow for that on flat ground, with up to {doubt:.1f} m more error."


def _levelling(size: geometry.Size, tags: Tags, focal: float | None) -> np.ndarray:
    """(x, y) → (x, y / cos θ) / (1 + y·tan θ / f), about the centre."""
    if focal is None or not LEVEL < abs(tilt(tags)) <= STEEPEST:
        return np.eye(3)
    upside_down = 90 < (tags.roll or 0) % 360 < 270
    angle = np.radians(tilt(tags)) * (-1 if upside_down else 1)
    limit = 1.2 / size[1]  # The far edge grows 2.5 times at most: the horizon has no place.
    keystone = np.clip(np.tan(angle) / (focal * np.hypot(*size)), -limit, limit)
    shape = np.array([[1, 0, 0], [0, 1 / np.cos(angle), 0], [0, keystone, 1]])
    middle = geometry.centre(size)
    return geometry.translation(middle) @ shape @ geometry.translation(-middle)
