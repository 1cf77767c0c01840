"""Blend frames onto one canvas. They are added one at a time, so only one is ever in memory."""

from functools import lru_cache

import cv2
import numpy as np

from pvjax.field import geometry

SEAM_SHARPNESS = 250
"""How sharply the frame with the nearest centre wins. A seam is about 20 px wide at 640×512."""
EMPTY_LOG_WEIGHT = np.float32(-1e4)


class Canvas:
    """A mosaic in which each pixel comes from the frame that looks most straight down on it.

    An average of all frames would show the panels twice, because they stand above the ground and
    so shift against it. Weights span hundreds of orders of magnitude, so we keep their logarithms.

    Attributes:
        pixels: The mosaic so far, uint8 [H, W, 1]. It gains colour with the first colour frame.
    """

    def __init__(self, size: geometry.Size) -> None:
        self.pixels = np.zeros((size[1], size[0], 1), np.uint8)
        self._log_weights = np.full(size[::-1], EMPTY_LOG_WEIGHT)

    def add(self, image: np.ndarray, homography: np.ndarray) -> None:
        """Blend in a uint8 [H, W, 1 or 3] frame, given the homography from it to the canvas."""
        if image.shape[2] > self.pixels.shape[2]:
            self.pixels = self.pixels.repeat(3, axis=2)

        # Work only on the window of the canvas that the frame reaches.
        size = geometry.size_of(image)
        corners = geometry.project(homography, geometry.corners(size))
        low = np.maximum(np.floor(corners.min(axis=0)), 0).astype(int)
        high = np.minimum(np.ceil(corners.max(axis=0)) + 1, geometry.size_of(self.pixels))
        width, height = map(int, high - low)
        window = np.s_[low[1] : low[1] + height, low[0] : low[0] + width]
        to_window = geometry.translation(-low) @ homography

        # Update the running weighted mean. Outside the frame, even an empty canvas outweighs it.
        log_weights = cv2.warpPerspective(
            _frame_log_weights(size),
            to_window,
            (width, height),
            flags=cv2.INTER_NEAREST,
            borderValue=(2 * float(EMPTY_LOG_WEIGHT),),
        )
        log_total = np.logaddexp(self._log_weights[window], log_weights)
        fraction = np.exp(log_weights - log_total)[..., None]
        old = self.pixels[window].astype(np.float32)
        new = geometry.warp(image, to_window, (width, height))
        self.pixels[window] = np.rint(old + fraction * (new - old))
        self._log_weights[window] = log_total


@lru_cache(maxsize=2)
def _frame_log_weights(size: geometry.Size) -> np.ndarray:
    """Return a frame's log weights: a narrow Gaussian that also fades out at the frame's edge."""
    width, height = size
    x = np.arange(width) - (width - 1) / 2
    y = (np.arange(height) - (height - 1) / 2)[:, None]
    gaussian = -SEAM_SHARPNESS * (x**2 + y**2) / (width**2 + height**2) * 2
    distance_to_edge = np.minimum(width / 2 - np.abs(x), height / 2 - np.abs(y))
    fade = 20 * np.log(np.minimum(distance_to_edge / (0.03 * max(size)), 1))
    return (gaussian + fade).astype(np.float32)
