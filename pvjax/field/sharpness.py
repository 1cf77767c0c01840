"""Which frames are blurred: fine detail over coarse, against the frames around each."""

from collections.abc import Sequence

import cv2
import numpy as np

from pvjax.field import geometry

BLURRED = 0.55
"""A frame with less than this share of its neighbours' sharpness is blurred."""
NEIGHBOURS = 7
"""On each side, in the order of the flight."""
WORKING_SIDE = 1280
FINE, COARSE = 0.7, 2.5
"""Gaussian scales in pixels. The fine one is above most of the noise, and of what JPEG drops."""
TILES = (10, 8)
CURVATURES = (np.array([[1, -2, 1]]), np.array([[1], [-2], [1]]), *(
    np.diag([1, -2, 1])[::side] for side in (1, -1)
))  # fmt: skip


def sharpness(image: np.ndarray) -> float:
    """The energy of the second derivative at a fine scale over that at a coarse one.

    As a ratio it ignores contrast, and as a median over tiles it ignores a hot spot's edges.
    Motion smears one direction only, so the worst of four counts.
    """
    small = geometry.shrink(image, WORKING_SIDE / max(image.shape))[0]
    pixels = geometry.grey(small).astype(np.float32)
    smoothed = [cv2.GaussianBlur(pixels - pixels.mean(), (0, 0), s) for s in (FINE, COARSE)]
    ratios = []
    for kernel in CURVATURES:
        curved = (cv2.filter2D(each, -1, kernel.astype(np.float32)) for each in smoothed)
        fine, coarse = (cv2.resize(c * c, TILES, interpolation=cv2.INTER_AREA) for c in curved)
        textured = coarse > 1e-9 * coarse.max()  # Not a margin, nor clipped to white.
        ratios.append(np.median(fine[textured] / coarse[textured]) if textured.any() else 0)
    return float(min(ratios))


def relative_sharpness(values: Sequence[float]) -> list[float]:
    """Each value over the median around it, for gravel, grass and cameras differ."""
    ratios = []
    for index, value in enumerate(values):
        around = np.median(values[max(index - NEIGHBOURS, 0) : index + NEIGHBOURS + 1])
        ratios.append(float(value / around) if around else 1.0)
    return ratios
