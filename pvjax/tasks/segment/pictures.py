"""Masks, drawn on their image."""

from collections.abc import Iterable

import numpy as np
from PIL import Image

COLOURS = ((255, 59, 48), (10, 132, 255), (255, 214, 10), (191, 90, 242), (0, 230, 118))
TINT = 0.35


def tinted(picture: np.ndarray, masks: Iterable[np.ndarray]) -> Image.Image:
    """Each class under a colour of its own, red first."""
    pixels = np.broadcast_to(picture, (*picture.shape[:2], 3)).copy()
    for number, mask in enumerate(masks):
        pixels[mask] = (1 - TINT) * pixels[mask] + TINT * np.array(COLOURS[number % len(COLOURS)])
    return Image.fromarray(pixels)
