"""Draws masks on their image, for `predict --explain`."""

import itertools
from collections.abc import Iterable

import numpy as np
from PIL import Image

COLOURS = ((255, 59, 48), (10, 132, 255), (255, 214, 10), (191, 90, 242), (0, 230, 118))
OPACITY = 0.35


def tinted(picture: np.ndarray, masks: Iterable[np.ndarray]) -> Image.Image:
    """Tint an image [H, W, 1 or 3] under each bool mask [H, W] with a colour, red first."""
    pixels = np.broadcast_to(picture, (*picture.shape[:2], 3)).copy()
    for mask, colour in zip(masks, itertools.cycle(COLOURS)):
        pixels[mask] = (1 - OPACITY) * pixels[mask] + OPACITY * np.array(colour)
    return Image.fromarray(pixels)
