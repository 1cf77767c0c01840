"""Where the camera was, and where on Earth that puts the mosaic."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image

from pvjax.data.images import FORMATS
from pvjax.field import geometry

Position = tuple[float, float]
"""Longitude, then latitude, in degrees of WGS 84."""

GPS_ERROR = 2.0
"""Metres by which a frame's tag strays from its neighbours': the tag lags the shutter."""
RADIUS, ECCENTRICITY_SQUARED = 6_378_137.0, 0.00669438


@dataclass(frozen=True)
class Georeference:
    """`to_metres` takes mosaic pixels to metres east and south of `origin`.

    `error` is the root mean square distance, in metres, of the frames' centres from their tags.
    """

    origin: Position
    to_metres: np.ndarray
    error: float

    @property
    def metres_per_pixel(self) -> float:
        return float(np.hypot(*self.to_metres[0, :2]))

    def locate(self, point: np.ndarray) -> Position:
        metres = geometry.project(self.to_metres, point)
        longitude, latitude = self.origin + metres / _metres_per_degree(self.origin)
        return float((longitude + 180) % 360 - 180), float(latitude)


def read_position(path: Path) -> Position | None:
    """The GPS tag, unless it is missing, broken, or the zeros of a receiver with no fix."""
    try:
        with Image.open(path, formats=FORMATS) as image:
            tags = image.getexif().get_ifd(ExifTags.IFD.GPSInfo)
        latitude, longitude = (
            sum(float(part) / 60**place for place, part in enumerate(tags[key]))
            * (-1 if tags[key - 1].upper().startswith(("S", "W")) else 1)
            for key in (ExifTags.GPS.GPSLatitude, ExifTags.GPS.GPSLongitude)
        )
    except Exception:  # Broken tags raise nearly every type, and are no fault of the picture.
        return None
    valid = abs(latitude) < 90 and abs(longitude) <= 180 and (latitude or longitude)
    return (longitude, latitude) if valid else None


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
