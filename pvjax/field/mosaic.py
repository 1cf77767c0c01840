"""Blending frames onto one canvas, one at a time."""

from functools import lru_cache

import cv2
import numpy as np

from pvjax.field import geometry

SEAM = 250
"""How sharply the frame with the nearest centre wins. A seam is about 20 px wide at 640×512."""
NOTHING = np.float32(-1e4)


class Canvas:
    """Each pixel comes from the frame that looks most straight down on it.

    An average of all frames would double the panels, which stand above the ground and so move
    against it. Weights are kept as logarithms, since they span hundreds of orders of magnitude.
    """

    def __init__(self, size: geometry.Size) -> None:
        self.pixels = np.zeros((size[1], size[0], 1), np.uint8)
        self._weights = np.full(size[::-1], NOTHING)

    def add(self, image: np.ndarray, homography: np.ndarray) -> None:
        if image.shape[2] > self.pixels.shape[2]:
            self.pixels = self.pixels.repeat(3, axis=2)
        size = geometry.size_of(image)
        outline = geometry.project(homography, geometry.corners(size))
        low = np.maximum(np.floor(outline.min(axis=0)), 0).astype(int)
        high = np.minimum(np.ceil(outline.max(axis=0)) + 1, geometry.size_of(self.pixels))
        width, height = map(int, high - low)
        window = np.s_[low[1] : low[1] + height, low[0] : low[0] + width]
        into = geometry.translation(-low) @ homography

        weights = cv2.warpPerspective(
            _log_weights(size),
            into,
            (width, height),
            flags=cv2.INTER_NEAREST,
            borderValue=(2 * float(NOTHING),),
        )
        total = np.logaddexp(self._weights[window], weights)
        share = np.exp(weights - total)[..., None]
        old = self.pixels[window].astype(np.float32)
        self.pixels[window] = np.rint(
            old + share * (geometry.warp(image, into, (width, height)) - old)
        )
        self._weights[window] = total


@lru_cache(maxsize=2)
def _log_weights(size: geometry.Size) -> np.ndarray:
    """A narrow bell, which also fades out at the frame's edge."""
    x, y = (np.arange(side) - (side - 1) / 2 for side in size)
    bell = -SEAM * (x**2 + y[:, None] ** 2) / (size[0] ** 2 + size[1] ** 2) * 2
    margin = np.minimum(size[0] / 2 - np.abs(x), size[1] / 2 - np.abs(y[:, None]))
    return (bell + 20 * np.log(np.minimum(margin / (0.03 * max(size)), 1))).astype(np.float32)
