"""Simulated field conditions. Each maps a decoded uint8 picture to another of its channels."""

import functools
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
    """As from a camera with `side` pixels along the longer edge. Nothing is enlarged."""
    scale = min(1, side / max(picture.shape[:2]))
    height, width = (max(1, round(length * scale)) for length in picture.shape[:2])
    return fit(picture, Preprocessing(height=height, width=width, channels=picture.shape[2]))


def light(picture: np.ndarray, gain: float) -> np.ndarray:
    """min(gain·I, 255): a wrong exposure, which clips highlights or merges dark levels."""
    return np.rint(np.minimum(np.arange(256) * gain, 255)).astype(np.uint8)[picture]


def fog(picture: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """t·I + (1 − t)·A, the scattering model, with a transmission t that varies smoothly."""
    coarse = Image.fromarray(rng.uniform(*FOG_TRANSMISSION, (4, 4)).astype(np.float32))
    return _veiled(picture, coarse)


def rain(picture: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The same veil in thin parallel streaks, whose size follows the picture's."""
    canvas = Image.new("F", (RAIN_CANVAS, RAIN_CANVAS), 1)
    pen, slant = ImageDraw.Draw(canvas), rng.uniform(-0.4, 0.4)
    for x, y in rng.uniform(-0.05, 1, (RAIN_STREAKS, 2)) * RAIN_CANVAS:
        length = rng.uniform(0.04, 0.1) * RAIN_CANVAS
        pen.line([(x, y), (x + slant * length, y + length)], rng.uniform(0.3, 0.7), width=2)
    return _veiled(picture, canvas)


def _veiled(picture: np.ndarray, transmission: Image.Image) -> np.ndarray:
    picture = shrink(picture, WEATHER_SIDE)
    resized = transmission.resize((picture.shape[1], len(picture)), Image.Resampling.BILINEAR)
    t = np.asarray(resized)[..., None]
    return np.rint(t * picture + (1 - t) * AIRLIGHT).astype(np.uint8)


def _steady(change: Callable[..., np.ndarray], **settings: float) -> Corruption:
    changed = functools.partial(change, **settings)
    return lambda picture, rng: changed(picture)


CONDITIONS: dict[str, Corruption] = {
    **{f"source size {side}": _steady(shrink, side=side) for side in (320, 640, 1024)},
    "strong light": _steady(light, gain=1.6),
    "weak light": _steady(light, gain=0.4),
    "fog": fog,
    "rain": rain,
}
