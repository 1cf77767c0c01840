"""Fit a mosaic to its frames' GPS tags, and convert between degrees and local metres.

Local metres run east and south of an origin, like the axes of an image with north at the top.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pvjax.field import geometry
from pvjax.thermal.tags import Position as Position

RECEIVER_ERROR = 3.0
"""Metres allowed for the error that all tags of a flight share, which no image can reveal."""
GPS_ERROR = 2.0
"""Metres by which one frame's tag may stray from its neighbours', as the tag lags the shutter."""
EARTH_RADIUS, ECCENTRICITY_SQUARED = 6_378_137.0, 0.00669438


@dataclass(frozen=True)
class Georeference:
    """Where a mosaic lies on Earth.

    Attributes:
        origin: The origin of the local metres.
        to_metres: The similarity from mosaic pixels to metres east and south of `origin`.
        error: The RMS distance of the frames' centres from their tags, in metres.
        tilt_error: The metres that a tilted gimbal may add. It is infinite if it is unknown.
    """

    origin: Position
    to_metres: np.ndarray
    error: float
    tilt_error: float = 0.0

    @property
    def accuracy(self) -> float | None:
        """The estimated error of a position in metres, or None if it cannot be estimated."""
        total = self.error + self.tilt_error + RECEIVER_ERROR
        return total if np.isfinite(total) else None

    @property
    def metres_per_pixel(self) -> float:
        """The side of one mosaic pixel on the ground."""
        return float(np.hypot(*self.to_metres[0, :2]))

    @property
    def to_degrees(self) -> np.ndarray:
        """The [2, 3] matrix from a mosaic pixel (x, y, 1) to its longitude and latitude."""
        matrix = self.to_metres[:2] / _metres_per_degree(self.origin)[:, None]
        return matrix + np.outer(self.origin, [0, 0, 1])

    def locate(self, point: np.ndarray) -> Position:
        """Return the longitude and latitude of a mosaic pixel (x, y)."""
        return moved(self.origin, geometry.project(self.to_metres, point))


def moved(origin: Position, metres: np.ndarray) -> Position:
    """Return the position that lies `metres` east and south of `origin`."""
    longitude, latitude = origin + metres / _metres_per_degree(origin)
    return float((longitude + 180) % 360 - 180), float(latitude)


def to_metres(positions: Sequence[Position], origin: Position) -> np.ndarray:
    """Return each position's metres east and south of `origin`, as [N, 2]."""
    degrees = (np.subtract(positions, origin) + 180) % 360 - 180
    return degrees * _metres_per_degree(origin)


def georeference(centres: np.ndarray, positions: Sequence[Position | None]) -> Georeference | None:
    """Fit a similarity from the frames' centres to their GPS tags, ignoring outliers.

    Args:
        centres: Each frame's centre in mosaic pixels, [N, 2].
        positions: Each frame's tag, or None.

    Returns:
        The fit, or None if the tags are too few or too close to give a scale and a direction.
    """
    tags = [position for position in positions if position]
    if len(tags) < 2:
        return None
    origin = sorted(tags)[len(tags) // 2]
    pixels = geometry.to_complex(centres[[position is not None for position in positions]])
    metres = geometry.to_complex(to_metres(tags, origin))

    # Fit metres = factor·pixels + offset, and refit without the tags that are far off.
    design = np.column_stack([pixels, np.ones(len(tags))])
    inliers = np.ones(len(tags), bool)
    for _ in range(5):
        factor, offset = np.linalg.lstsq(design[inliers], metres[inliers])[0]
        errors = np.abs(factor * pixels + offset - metres)
        inliers = errors <= max(3 * np.median(errors), 3 * GPS_ERROR)

    if abs(factor) * pixels[inliers].std() < GPS_ERROR:
        return None
    matrix = geometry.similarity(factor, np.zeros(2), np.array([offset.real, offset.imag]))
    return Georeference(origin, matrix, float(np.sqrt(np.mean(errors[inliers] ** 2))))


def _metres_per_degree(origin: Position) -> np.ndarray:
    """Return the metres east per degree of longitude and south per degree of latitude (WGS 84)."""
    latitude = np.radians(origin[1])
    flattening = 1 - ECCENTRICITY_SQUARED * np.sin(latitude) ** 2
    east, north = np.cos(latitude), (1 - ECCENTRICITY_SQUARED) / flattening
    return np.radians(EARTH_RADIUS / np.sqrt(flattening)) * np.array([east, -north])
