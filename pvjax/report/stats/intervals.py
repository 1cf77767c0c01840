"""How far a result could move on other test images and with other seeds.

The bootstrap measures the first, as the variance `sampling`. Two or three seeds are too few to
resample, so their spread enters with Student's t, less what the bootstrap has already counted:

    margin² = t²·sampling + max(0, t_runs²·observed − t²·expected)

`observed` is the variance of the mean over runs, and `expected` is what the test images alone
would make of it. This is the modified large-sample bound for a sum of variances (Graybill and
Wang). `Spread.squared_margin` explains how a sweep's other variants tighten `t_runs²·observed`.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pvjax.report.stats.bootstrap import Resampled

ALPHA = 0.05
POWER = 0.8
ROUNDING = 1e-7
"""Results that are closer than this differ by float32 rounding alone."""
MAX_BORROWED_DEGREES = 4
"""How many degrees of freedom the other variants may lend to a variant's spread."""
MAX_USUAL_RATIO = 2
"""A spread up to this multiple of the other variants' is taken to be of the same kind."""
_IMAGINED_SWEEPS = 16


@dataclass(frozen=True)
class Spread:
    """How much a variant's seeds, or its folds, disagree.

    Attributes:
        observed: The variance of their mean, estimated from their scatter.
        expected: The variance that the choice of test images alone would give it.
        count: The number of seeds or folds.
        degrees: The degrees of freedom of `observed`.
        usual: What `observed` would be if this variant were as stable as the others.
        borrowed_degrees: The degrees of freedom that the others lend to `usual`.
    """

    observed: float
    expected: float
    count: int
    degrees: int
    usual: float = 0.0
    borrowed_degrees: int = 0

    def squared_margin(self, alpha: float) -> float:
        """Return the squared half-width of a 1 − α interval from this spread alone.

        With two or three runs, Student's t is huge. The other variants were run too, so they
        lend degrees of freedom, but only to as much variance as they show themselves. What goes
        beyond that may come from unstable training, which they say nothing about, and so it
        keeps the variant's own t.
        """
        own_t = student_t(self.degrees, alpha)
        if not self.borrowed_degrees:
            return own_t**2 * self.observed
        shared_t = student_t(self.degrees + self.borrowed_degrees, alpha)
        limit = min(MAX_USUAL_RATIO, self.count - 1) * self.usual
        ordinary = min(max(self.observed, self.usual), limit)
        unusual = max(0.0, self.observed - limit)
        with_others = shared_t**2 * ordinary + own_t**2 * unusual
        # One wildly unstable variant must not cost the others more than standing alone would.
        alone = own_t**2 * max(self.observed, self.expected)
        return min(with_others, alone)

    @property
    def likely(self) -> float:
        """The best guess at the true variance, from this variant's runs and from the others'."""
        weights = [self.count - 1, self.borrowed_degrees]
        return max(float(np.average([self.observed, self.usual], weights=weights)), self.expected)


@dataclass(frozen=True)
class Noise:
    """The uncertainty of one result or one difference.

    Attributes:
        sampling: Its variance over resamples of the test images.
        groups: The effective number of independent groups of test images.
        spreads: Its spread over "seeds" and over "folds", where it has more than one.
    """

    sampling: float
    groups: float
    spreads: dict[str, Spread]

    @classmethod
    def of(cls, resampled: Resampled) -> "Noise":
        """Measure the noise of a resampled result."""
        sampling = float(resampled.pooled[1:].var())
        views = {"seeds": resampled.by_seed, "folds": resampled.by_fold}
        # Seeds and folds are two views of the same runs, and share their degrees of freedom.
        degrees = max(len(rows) for rows in views.values()) - 1
        spreads = {}
        for view, rows in views.items():
            count = len(rows)
            if count > 1:
                observed = float(rows[:, 0].var(ddof=1)) / count
                moves = rows[:, 1:] - rows[:, :1]
                expected = float(moves.var(0, ddof=1).mean()) / count
                spreads[view] = Spread(observed, min(expected, sampling), count, degrees)
        return cls(sampling, resampled.groups, spreads)

    def margin(self, alpha: float = ALPHA) -> float:
        """Return half the width of the 1 − α interval, by the view that shows more noise."""
        t = student_t(max(self.groups - 1, 1), alpha)
        excess = 0.0
        for spread in self.spreads.values():
            excess = max(excess, spread.squared_margin(alpha) - t**2 * spread.expected)
        return math.sqrt(t**2 * self.sampling + excess)

    def p_value(self, change: float) -> float:
        """Find the α at which the interval around `change` just reaches zero, by bisection."""
        low, high = -30.0, 0.0  # Bounds on log α.
        for _ in range(30):
            middle = (low + high) / 2
            if self.margin(math.exp(middle)) > abs(change):
                low = middle
            else:
                high = middle
        return math.exp(high)

    def detectable(self, comparisons: float) -> float:
        """Return the true difference that would be found with the probability `POWER`.

        Another sweep of this design would observe another spread, and so have another margin.
        The probability is averaged over those, at the strictest step of Holm's correction.

        Args:
            comparisons: The number of variants that are compared with the reference. If only a
                fraction of α is left for the test, divide them by it.
        """
        likely = {view: spread.likely for view, spread in self.spreads.items()}
        margins = []
        for quantile in (np.arange(_IMAGINED_SWEEPS) + 0.5) / _IMAGINED_SWEEPS:
            spreads = {}
            for view, spread in self.spreads.items():
                luck = special.chdtri(spread.count - 1, quantile) / (spread.count - 1)
                spreads[view] = replace(spread, observed=luck * likely[view])
            margins.append(replace(self, spreads=spreads).margin(ALPHA / comparisons))

        beyond_images = [likely[view] - spread.expected for view, spread in self.spreads.items()]
        deviation = math.sqrt(self.sampling + max(beyond_images, default=0))
        differences = np.linspace(min(margins), max(margins) + 2 * deviation, 200)
        power = special.ndtr(np.subtract.outer(differences, margins) / deviation).mean(1)
        return float(np.interp(POWER, power, differences))


def borrow_spreads(noises: Sequence[Noise]) -> list[Noise]:
    """Tell each variant's spreads what is usual among the other variants of its sweep.

    The usual spread is the others' mean ratio of observed to expected variance. It is a mean
    and not a median, so that a few unstable variants make all of them more cautious.

    Returns:
        The noises in their order, with `usual` and `borrowed_degrees` set in their spreads.
    """
    all_spreads = [dict(noise.spreads) for noise in noises]
    for view in ("seeds", "folds"):
        members = [s for s in all_spreads if view in s and s[view].expected > ROUNDING**2]
        if len(members) < 2:
            continue
        degrees = np.array([spreads[view].count - 1 for spreads in members])
        ratios = np.array([spreads[view].observed / spreads[view].expected for spreads in members])
        degrees_of_others = degrees.sum() - degrees
        ratios_of_others = (degrees @ ratios - degrees * ratios) / degrees_of_others
        borrowed = np.minimum(np.minimum(2 * degrees, degrees_of_others), MAX_BORROWED_DEGREES)
        for index, spreads in enumerate(members):
            usual = spreads[view].expected * max(0.0, float(ratios_of_others[index]))
            spreads[view] = replace(
                spreads[view], usual=usual, borrowed_degrees=int(borrowed[index])
            )
    return [replace(noise, spreads=s) for noise, s in zip(noises, all_spreads, strict=True)]


def proportion_interval(proportion: float, noise: Noise) -> tuple[float, float]:
    """Return Wilson's interval for as many images as would give this noise (Korn and Graubard).

    It stays between 0 and 1, and has a width even if no test image was wrong.
    """
    variance = proportion * (1 - proportion)
    if variance < ROUNDING:
        return wilson(proportion, noise.groups)
    standard_error = max(noise.margin(), 1e-12) / student_t(math.inf, ALPHA)
    return wilson(proportion, variance / standard_error**2)


def wilson(accuracy: float, images: float) -> tuple[float, float]:
    """Return Wilson's 95% interval for an accuracy that was measured on independent images."""
    weight = student_t(math.inf, ALPHA) ** 2 / images
    centre = accuracy + weight / 2
    reach = math.sqrt(max(0, weight * accuracy * (1 - accuracy)) + weight**2 / 4)
    return max(0.0, (centre - reach) / (1 + weight)), min(1.0, (centre + reach) / (1 + weight))


def holm(p_values: Sequence[float]) -> list[float]:
    """Correct p-values by Holm's method, since some of many comparisons would pass by luck."""
    corrected = list(p_values)
    highest = 0.0
    for position, index in enumerate(sorted(range(len(p_values)), key=p_values.__getitem__)):
        highest = max(highest, (len(p_values) - position) * p_values[index])
        corrected[index] = min(1.0, highest)
    return corrected


@functools.lru_cache(maxsize=1024)
def student_t(degrees: float, alpha: float) -> float:
    """Return the two-sided critical value of Student's t. Infinite degrees give the normal's."""
    if degrees == math.inf:
        return -float(special.ndtri(alpha / 2))
    return -float(special.stdtrit(degrees, alpha / 2))
