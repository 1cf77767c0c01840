"""Encode temperatures as the 8-bit image that a model takes, on a scale shared by all frames."""

import os

import numpy as np
from PIL import Image

from pvjax.data.images import Encoding, Source, decode
from pvjax.errors import InputError
from pvjax.pixels.pictures import read_pixels

MIN_CELSIUS, KELVIN_PER_LEVEL = -20.0, 0.5
MAX_SPOT_WIDTH = 1 / 7
"""A warm area is a spot if it is narrower than this fraction of the image's shorter side."""


def read_band(source: Source, encoding: Encoding | None, name: str | None = None) -> np.ndarray:
    """Read an image as uint8 [H, W, C]: its picture, or its temperatures in an encoding.

    Args:
        source: A path, bytes, a PIL image or an array. Floats in memory are taken as °C.
        encoding: How to `encode` the temperatures, or None for the picture.
        name: The image's name in messages.

    Raises:
        InputError: The image cannot be decoded, or holds no temperatures.
    """
    if encoding is None:
        return decode(source, name)
    from pvjax.thermal.frame import read_thermal

    if isinstance(source, np.ndarray | Image.Image):
        values = np.ma.masked_invalid(np.atleast_3d(read_pixels(source, name)))
        if values.dtype.kind != "f" or values.shape[2:] != (1,) or not values.count():
            raise InputError(
                f"{name or 'the image'} holds no temperatures, which this model takes. "
                "Give a radiometric file, or floats in °C as [height, width]."
            )
        return encode(values.filled(values.min())[..., 0], encoding)
    name = name or ("the image" if isinstance(source, bytes) else os.fspath(source))
    return encode(read_thermal(source, name=name).require_celsius(name), encoding)


def encode(celsius: np.ndarray, encoding: Encoding) -> np.ndarray:
    """Turn [H, W] temperatures T, in °C, into a uint8 [H, W, 1] image.

        absolute:  (T + 20 °C) / 0.5 K
        local:     96 + 2·(B − median B) / K + 32·asinh((T − B) / 0.5 K)

    B is T without its warm spots. So a cell 0.5 K above its module gains 28 levels, and one 20 K
    above it gains 140, whatever the weather.

    Args:
        celsius: The temperatures.
        encoding: "absolute" or "local".
    """
    if encoding == "absolute":
        levels = (celsius - MIN_CELSIUS) / KELVIN_PER_LEVEL
    else:
        base = without_spots(celsius)
        levels = 96 + 2 * (base - np.median(base)) + 32 * np.arcsinh((celsius - base) / 0.5)
    return np.rint(levels.clip(0, 255)).astype(np.uint8)[..., None]


def without_spots(celsius: np.ndarray) -> np.ndarray:
    """Remove the warm spots from [H, W] temperatures by an opening, once cold gaps are closed."""
    import cv2

    def odd_square(side: float) -> np.ndarray:
        return np.ones((int(side) | 1, int(side) | 1), np.uint8)

    spot_width = MAX_SPOT_WIDTH * min(celsius.shape)
    values = np.ascontiguousarray(celsius, np.float32)
    closed = cv2.morphologyEx(values, cv2.MORPH_CLOSE, odd_square(spot_width / 5))
    return cv2.morphologyEx(closed, cv2.MORPH_OPEN, odd_square(spot_width))
