"""Detect blurred frames, by comparing each frame's fine detail with that of its neighbours."""

from collections.abc import Sequence

import cv2
import numpy as np

from pvjax.field import geometry

BLURRED = 0.55
"""A frame is blurred if it has less than this fraction of its neighbours' sharpness."""
NEIGHBOURS = 7
"""How many frames before it, and how many after it, are its neighbours."""
WORKING_SIDE = 1280
FINE_SIGMA, COARSE_SIGMA = 0.7, 2.5
"""Gaussian scales in pixels. The fine one is above most noise, and above what JPEG discards."""
TILES = (10, 8)
SECOND_DERIVATIVES = (
    np.array([[1, -2, 1]], np.float32),
    np.array([[1], [-2], [1]], np.float32),
    np.array([[1, 0, 0], [0, -2, 0], [0, 0, 1]], np.float32),
    np.array([[0, 0, 1], [0, -2, 0], [1, 0, 0]], np.float32),
)


def sharpness(image: np.ndarray) -> float:
    """Measure the sharpness of an image [H, W, 1 or 3].

    The measure is the energy of the second derivative at a fine scale, divided by that at a coarse
    scale. Being a ratio, it ignores contrast. Being a median over tiles, it ignores the edges of a
    hot spot. Motion smears only one direction, so the worst of four directions counts.
    """
    small, _ = geometry.shrink(image, WORKING_SIDE / max(image.shape))
    pixels = geometry.grey(small).astype(np.float32)
    fine = cv2.GaussianBlur(pixels - pixels.mean(), (0, 0), FINE_SIGMA)
    coarse = cv2.GaussianBlur(pixels - pixels.mean(), (0, 0), COARSE_SIGMA)
    ratios = []
    for kernel in SECOND_DERIVATIVES:
        fine_energy, coarse_energy = _tile_energy(fine, kernel), _tile_energy(coarse, kernel)
        textured = coarse_energy > 1e-9 * coarse_energy.max()  # Skip padding and clipped areas.
        if textured.any():
            ratios.append(np.median(fine_energy[textured] / coarse_energy[textured]))
        else:
            ratios.append(0)
    return float(min(ratios))


def relative_sharpness(values: Sequence[float]) -> list[float]:
    """Divide each frame's sharpness by the median around it, as ground and cameras differ.

    Args:
        values: The `sharpness` of each frame, in the order of the flight.
    """
    fractions = []
    for index, value in enumerate(values):
        typical = np.median(values[max(index - NEIGHBOURS, 0) : index + NEIGHBOURS + 1])
        fractions.append(float(value / typical) if typical else 1.0)
    return fractions


def _tile_energy(pixels: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Return the mean squared response to a filter in each tile."""
    response = cv2.filter2D(pixels, -1, kernel)
    return cv2.resize(response * response, TILES, interpolation=cv2.INTER_AREA)
