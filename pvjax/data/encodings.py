"""Temperatures as the 8-bit image that a model takes, on a scale that every frame shares."""

import os

import numpy as np
from PIL import Image

from pvjax.data.images import Encoding, Source, decode
from pvjax.errors import InputError
from pvjax.pixels.pictures import read_pixels

COLDEST, KELVIN_PER_LEVEL = -20.0, 0.5
SPOT = 1 / 7
"""Of the shorter side. What is warm and narrower than this is a spot, and what is wider a level."""


def read_band(source: Source, encoding: Encoding | None, name: str | None = None) -> np.ndarray:
    """The picture, or else the temperatures in that encoding. Floats in memory are °C."""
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
    """uint8 [H, W, 1].

    absolute:  (T + 20 °C) / 0.5 K
    local:     96 + 2·(B − median B) / K + 32·asinh((T − B) / 0.5 K)

    B is T without its warm spots: an opening, once narrow cold gaps are closed. So a cell 0.5 K
    above its module gains 28 levels and one 20 K above it 140, whatever the weather.
    """
    if encoding == "absolute":
        levels = (celsius - COLDEST) / KELVIN_PER_LEVEL
    else:
        base = without_spots(celsius)
        levels = 96 + 2 * (base - np.median(base)) + 32 * np.arcsinh((celsius - base) / 0.5)
    return np.rint(levels.clip(0, 255)).astype(np.uint8)[..., None]


def without_spots(celsius: np.ndarray) -> np.ndarray:
    import cv2

    side = SPOT * min(celsius.shape)
    gap, spot = (np.ones((int(length) | 1,) * 2, np.uint8) for length in (side / 5, side))
    closed = cv2.morphologyEx(np.ascontiguousarray(celsius, np.float32), cv2.MORPH_CLOSE, gap)
    return cv2.morphologyEx(closed, cv2.MORPH_OPEN, spot)
