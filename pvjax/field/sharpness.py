"""Which frames are blurred: the variance of the Laplacian, against the frames around each."""

from collections.abc import Sequence

import cv2
import numpy as np

from pvjax.field import geometry

BLURRED = 0.4
"""A frame with less than this share of its neighbours' sharpness is blurred."""
NEIGHBOURS = 7
"""On each side, in the order of the flight."""


def sharpness(image: np.ndarray) -> float:
    return float(cv2.meanStdDev(cv2.Laplacian(geometry.grey(image), cv2.CV_16S))[1].item() ** 2)


def relative_sharpness(values: Sequence[float]) -> list[float]:
    """Each value over the median around it, for gravel, grass and cameras differ tenfold."""
    ratios = []
    for index, value in enumerate(values):
        around = np.median(values[max(index - NEIGHBOURS, 0) : index + NEIGHBOURS + 1])
        ratios.append(float(value / around) if around else 1.0)
    return ratios
