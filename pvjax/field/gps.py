"""Where the camera was, and where on Earth that puts the mosaic."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pvjax.field import geometry
from pvjax.thermal.tags import Position as Position
from pvjax.thermal.tags import read_tags

RECEIVER_ERROR = 3.0
"""Metres allowed for the error that all tags of a flight share, which no image can reveal."""
GPS_ERROR = 2.0
"""Metres by which a frame's tag strays from its neighbours': the tag lags the shutter."""
RADIUS, ECCENTRICITY_SQUARED = 6_378_137.0, 0.00669438


@dataclass(frozen=True)
class Georeference:
    """`to_metres` takes mosaic pixels to metres east and south of `origin`.

    `error` is the root mean square distance, in metres, of the frames' centres from their tags.
    `tilt_error` is what a tilted gimbal may add, and is infinite if that is not known.
    """

    origin: Position
    to_metres: np.ndarray
    error: float
    tilt_error: float = 0.0

    @property
    def accuracy(self) -> float | None:
        """An estimate in metres, if one can be made."""
        total = self.error + self.tilt_error + RECEIVER_ERROR
        return total if np.isfinite(total) else None

    @property
    def metres_per_pixel(self) -> float:
        return float(np.hypot(*self.to_metres[0, :2]))

    @property
    def to_degrees(self) -> np.ndarray:
        """[2, 3]: from a mosaic pixel (x, y, 1) to its longitude and latitude."""
        matrix = self.to_metres[:2] / _metres_per_degree(self.origin)[:, None]
        return matrix + np.outer(self.origin, [0, 0, 1])

    def locate(self, point: np.ndarray) -> Position:
        return moved(self.origin, geometry.project(self.to_metres, point))


def read_position(path: Path) -> Position | None:
    """The GPS tag, unless it is missing, broken, or the zeros of a receiver with no fix."""
    return read_tags(path).position


def moved(origin: Position, metres: np.ndarray) -> Position:
    """The place that lies so far east and south of `origin`."""
    longitude, latitude = origin + metres / _metres_per_degree(origin)
    return float((longitude + 180) % 360 - 180), float(latitude)


def to_metres(positions: Sequence[Position], origin: Position) -> np.ndarray:
    """East and south of `origin`: the axes of an image with north at the top."""
    return ((np.subtract(positions, origin) + 180) % 360 - 180) * _metres_per_degree(origin)


def georeference(centres: np.ndarray, positions: Sequence[Position | None]) -> Georeference | None:
    """The similarity from frames' centres to their tags, leaving out tags that are far off.

    None if the tags are too few or too close together to give a scale and a direction.
    """
    tags = [position for position in positions if position]
    if len(tags) < 2:
        return None
    origin = sorted(tags)[len(tags) // 2]
    pixels = centres[[position is not None for position in positions]] @ [1, 1j]
    metres = to_metres(tags, origin) @ [1, 1j]
    kept = np.ones(len(tags), bool)
    for _ in range(5):
        design = np.column_stack([pixels, np.ones(len(tags))])
        factor, offset = np.linalg.lstsq(design[kept], metres[kept])[0]
        errors = np.abs(factor * pixels + offset - metres)
        kept = errors <= max(3 * np.median(errors), 3 * GPS_ERROR)
    if abs(factor) * pixels[kept].std() < GPS_ERROR:
        return None
    matrix = geometry.similarity(factor, np.zeros(2), np.array([offset.real, offset.imag]))
    return Georeference(origin, matrix, float(np.sqrt(np.mean(errors[kept] ** 2))))


def _metres_per_degree(origin: Position) -> np.ndarray:
    latitude = np.radians(origin[1])
    squash = 1 - ECCENTRICITY_SQUARED * np.sin(latitude) ** 2
    east, north = np.cos(latitude), (1 - ECCENTRICITY_SQUARED) / squash
    return np.radians(RADIUS / np.sqrt(squash)) * np.array([east, -north])
