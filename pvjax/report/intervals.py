"""How far a figure could move on other test images and with other seeds.

The bootstrap measures the first. Resampling two or three seeds would understate the second, so
their spread enters with Student's t, less the part that the bootstrap has already counted:

    margin² = t²·sampling + max(0, t_runs²·observed − t²·expected)

This is the modified large-sample bound for a sum of variances (Graybill and Wang).
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pvjax.report.bootstrap import Resampled

ALPHA = 0.05
POWER = 0.8
ROUNDING = 1e-7
"""Figures closer than this differ by float32 rounding alone."""
MOST_BORROWED = 4
"""Degrees of freedom that the other variants may lend to a spread."""


@dataclass(frozen=True)
class Spread:
    """The variance of a mean over seeds or folds, and what the test images alone would cause."""

    observed: float
    expected: float
    count: int
    freedom: float


@dataclass(frozen=True)
class Noise:
    """`sampling` is the variance over resamples of the test images, which form `groups`."""

    sampling: float
    groups: float
    spreads: dict[str, Spread]

    @classmethod
    def of(cls, resampled: Resampled) -> "Noise":
        """Seeds and folds are two views of the same runs, and share their degrees of freedom."""
        sampling = float(resampled.figure[1:].var())
        views = {"seeds": resampled.by_seed, "folds": resampled.by_fold}
        freedom, spreads = max(map(len, views.values())) - 1, {}
        for name, rows in views.items():
            if (count := len(rows)) > 1:
                observed = rows[:, 0].var(ddof=1) / count
                expected = (rows[:, 1:] - rows[:, :1]).var(0, ddof=1).mean() / count
                spreads[name] = Spread(observed, min(expected, sampling), count, freedom)
        return cls(sampling, resampled.groups, spreads)

    def margin(self, alpha: float = ALPHA) -> float:
        """Half the width of the 1 − α interval, by the view that shows more noise."""
        t = _student(max(self.groups - 1, 1), alpha)
        excess = (
            _student(spread.freedom, alpha) ** 2 * spread.observed - t**2 * spread.expected
            for spread in self.spreads.values()
        )
        return math.sqrt(t**2 * self.sampling + max([0, *excess]))

    def p_value(self, change: float) -> float:
        """The α whose interval just reaches zero, by bisection of its logarithm."""
        low, high = -30.0, 0.0
        for _ in range(30):
            middle = (low + high) / 2
            wide = self.margin(math.exp(middle)) > abs(change)
            low, high = (middle, high) if wide else (low, middle)
        return math.exp(high)

    def detectable(self, comparisons: int) -> float:
        """The true difference that passes Holm's strictest step with the chance `POWER`."""
        return self.margin(ALPHA / comparisons) + self.margin(2 * (1 - POWER))


def moderated(noises: Sequence[Noise]) -> list[Noise]:
    """Two seeds say little of a variant's spread, but the other variants were run too.

    Their median ratio of observed to expected spread lends degrees of freedom. It can raise a
    spread that came out small by luck, and never lowers one.
    """
    spreads = [dict(noise.spreads) for noise in noises]
    for view in ("seeds", "folds"):
        known = [own for own in spreads if view in own and own[view].expected > ROUNDING**2]
        if len(known) < 2:
            continue
        freedoms = np.array([own[view].count - 1 for own in known])
        ratios = np.array([own[view].observed / own[view].expected for own in known])
        ratios *= freedoms / special.chdtri(freedoms, 0.5)  # The median of χ² is below its mean.
        for index, own in enumerate(known):
            spread, lent = own[view], min(MOST_BORROWED, freedoms.sum() - freedoms[index])
            usual = spread.expected * np.median(np.delete(ratios, index))
            blend = np.average([spread.observed, usual], weights=[freedoms[index], lent])
            own[view] = replace(
                spread, observed=max(spread.observed, blend), freedom=spread.freedom + lent
            )
    return [replace(noise, spreads=own) for noise, own in zip(noises, spreads, strict=True)]


def share_interval(share: float, noise: Noise) -> tuple[float, float]:
    """Wilson's interval, for as many images as would give this margin (Korn and Graubard).

    It stays within 0 and 1, and has a width even where no test image was wrong.
    """
    if (variance := share * (1 - share)) < ROUNDING:
        return wilson(share, noise.groups)
    return wilson(share, variance * (_student(math.inf, ALPHA) / max(noise.margin(), 1e-12)) ** 2)


def wilson(accuracy: float, images: float) -> tuple[float, float]:
    """Wilson's 95% interval: how far an accuracy could move on another sample of images."""
    weight = _student(math.inf, ALPHA) ** 2 / images
    centre = accuracy + weight / 2
    reach = math.sqrt(max(0, weight * accuracy * (1 - accuracy)) + weight**2 / 4)
    return max(0.0, (centre - reach) / (1 + weight)), min(1.0, (centre + reach) / (1 + weight))


def holm(p_values: Sequence[float]) -> list[float]:
    """Holm's adjusted p-values: among many comparisons, some pass an unadjusted test by luck."""
    adjusted, highest = list(p_values), 0.0
    for rank, index in enumerate(sorted(range(len(p_values)), key=p_values.__getitem__)):
        highest = max(highest, (len(p_values) - rank) * p_values[index])
        adjusted[index] = min(1.0, highest)
    return adjusted


def mean(values: Iterable[float | None]) -> float | None:
    """Of the values that are defined, or None when there is none."""
    known = [value for value in values if value is not None and math.isfinite(value)]
    return math.fsum(known) / len(known) if known else None


def _student(freedom: float, alpha: float) -> float:
    if freedom == math.inf:
        return -float(special.ndtri(alpha / 2))
    return -float(special.stdtrit(freedom, alpha / 2))
