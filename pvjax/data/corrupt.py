"""Simulate field conditions, to test how robust a classifier is.

Each function takes a uint8 [H, W, C] picture and returns another with the same channels.
"""

from collections.abc import Callable

import numpy as np
from PIL import Image, ImageDraw

from pvjax.data.images import Preprocessing, fit

Corruption = Callable[[np.ndarray, np.random.Generator], np.ndarray]

FOG_TRANSMISSION = (0.4, 0.7)
AIRLIGHT = 230
RAIN_STREAKS = 300
RAIN_CANVAS = 512
WEATHER_SIDE = 640  # Larger pictures are shrunk to this first: no model here takes more.


def shrink(picture: np.ndarray, side: int) -> np.ndarray:
    """Imitate a camera with `side` pixels along the longer edge. Nothing is enlarged."""
    scale = min(1, side / max(picture.shape[:2]))
    height, width = (max(1, round(length * scale)) for length in picture.shape[:2])
    return fit(picture, Preprocessing(height=height, width=width, channels=picture.shape[2]))


def light(picture: np.ndarray, gain: float) -> np.ndarray:
    """Imitate a wrong exposure, min(gain·I, 255), which clips highlights or merges dark levels."""
    return np.rint(np.minimum(np.arange(256) * gain, 255)).astype(np.uint8)[picture]


def fog(picture: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Add fog: a veil whose transmission varies smoothly over the picture."""
    coarse = Image.fromarray(rng.uniform(*FOG_TRANSMISSION, (4, 4)).astype(np.float32))
    return _veiled(picture, coarse)


def rain(picture: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Add rain: a veil of thin parallel streaks, whose size follows the picture's."""
    canvas = Image.new("F", (RAIN_CANVAS, RAIN_CANVAS), 1)
    pen, slant = ImageDraw.Draw(canvas), rng.uniform(-0.4, 0.4)
    for x, y in rng.uniform(-0.05, 1, (RAIN_STREAKS, 2)) * RAIN_CANVAS:
        length = rng.uniform(0.04, 0.1) * RAIN_CANVAS
        pen.line([(x, y), (x + slant * length, y + length)], rng.uniform(0.3, 0.7), width=2)
    return _veiled(picture, canvas)


def _veiled(picture: np.ndarray, transmission: Image.Image) -> np.ndarray:
    """Apply the scattering model t·I + (1 − t)·A, for a transmission t and the airlight A."""
    picture = shrink(picture, WEATHER_SIDE)
    resized = transmission.resize((picture.shape[1], len(picture)), Image.Resampling.BILINEAR)
    t = np.asarray(resized)[..., None]
    return np.rint(t * picture + (1 - t) * AIRLIGHT).astype(np.uint8)


CONDITIONS: dict[str, Corruption] = {
    "source size 320": lambda picture, rng: shrink(picture, 320),
    "source size 640": lambda picture, rng: shrink(picture, 640),
    "source size 1024": lambda picture, rng: shrink(picture, 1024),
    "strong light": lambda picture, rng: light(picture, 1.6),
    "weak light": lambda picture, rng: light(picture, 0.4),
    "fog": fog,
    "rain": rain,
}
