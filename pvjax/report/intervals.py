"""Means, 95% intervals and tests for the handful of repeats that an experiment has."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from scipy import special

ALPHA = 0.05
ROUNDING = 1e-7
"""Figures closer than this differ by float32 rounding alone."""


@dataclass(frozen=True)
class Estimate:
    """A mean over repeats. One repeat has no standard error."""

    mean: float
    count: int
    standard_error: float | None

    @property
    def margin(self) -> float | None:
        """Half the width of Student's 95% t interval."""
        if self.standard_error is None:
            return None
        return float(special.stdtrit(self.count - 1, 1 - ALPHA / 2)) * self.standard_error

    @property
    def p_value(self) -> float | None:
        """Two-sided, against a mean of zero. Undefined when the repeats show no spread."""
        if self.standard_error is None or self.standard_error < ROUNDING:
            return None
        return 2 * float(special.stdtr(self.count - 1, -abs(self.mean) / self.standard_error))


def estimate(values: Iterable[float | None]) -> Estimate | None:
    """The mean of the values that are defined, or None when there is none."""
    known = [value for value in values if value is not None and math.isfinite(value)]
    if not known:
        return None
    count = len(known)
    mean = math.fsum(known) / count
    if count == 1:
        return Estimate(mean, 1, None)
    variance = math.fsum((value - mean) ** 2 for value in known) / (count - 1)
    return Estimate(mean, count, math.sqrt(variance / count))


def mean(values: Iterable[float | None]) -> float | None:
    found = estimate(values)
    return found.mean if found else None


def wilson(accuracy: float, images: int) -> tuple[float, float]:
    """Wilson's 95% interval: how far an accuracy could move on another sample of images."""
    weight = float(special.ndtri(1 - ALPHA / 2)) ** 2 / images
    centre = accuracy + weight / 2
    reach = math.sqrt(weight * accuracy * (1 - accuracy) + weight**2 / 4)
    return max(0.0, (centre - reach) / (1 + weight)), min(1.0, (centre + reach) / (1 + weight))


def holm(p_values: Sequence[float]) -> list[float]:
    """Holm's adjusted p-values: among many comparisons, some pass an unadjusted test by luck."""
    adjusted, highest = list(p_values), 0.0
    for rank, index in enumerate(sorted(range(len(p_values)), key=p_values.__getitem__)):
        highest = max(highest, (len(p_values) - rank) * p_values[index])
        adjusted[index] = min(1.0, highest)
    return adjusted
