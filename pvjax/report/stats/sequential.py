"""The group-sequential test behind `--until`, which looks at the results after each round of seeds.

Each look is a new chance of a false alarm. So the looks share the error rate α by the spending
function of Lan and DeMets (1983), in its Pocock form. After the fraction t of the seeds,

    α · ln(1 + (e − 1) · t)

has been spent. That gives each look a stricter level, and the intervals at those levels hold the
truth at all looks together (the repeated confidence intervals of Jennison and Turnbull, 1989).
The levels depend on how alike the looks are. Later ones repeat the earlier seeds, and all share the
test images. Both enter through a look's information, which is the inverse of its variance.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from pvjax.report.stats.intervals import ALPHA, ROUNDING, Noise, holm, student_t
from pvjax.report.stats.measurement import Measurement, with_borrowed_spreads

FIRST_LOOK = 3
"""The seeds of the first round. Two can rarely decide anything."""
GROWTH = 4 / 3
"""Each round brings the number of seeds to this multiple."""
MIN_CHANCE_OF_A_VERDICT = 0.1
"""A comparison is given up if even endless seeds would be less likely than this to settle it."""
_IMAGE_RATIOS = (0, 0.25, 0.5, 1, 2, 4, 8, 16)
"""An estimated `image_ratio` is rounded down to one of these, which errs on the strict side."""
_GRID_CELLS = 200

WITHIN_NOISE = "within noise"
EQUIVALENT = "equivalent"
TEST_SET_TOO_SMALL = "test set too small"
UNDECIDED = "undecided"
"""The verdict of a comparison that awaits its next look."""


def looks_until(max_seeds: int) -> tuple[int, ...]:
    """Return the numbers of seeds at which to look, such as `(3, 4, 6, 8, 11, 16)` for 16."""
    looks = []
    seeds = FIRST_LOOK
    while seeds * math.sqrt(GROWTH) < max_seeds:  # A look just before the last is not worth its α.
        looks.append(seeds)
        seeds = math.ceil(seeds * GROWTH)
    return (*looks, max_seeds)


@functools.cache
def nominal_levels(
    looks: tuple[int, ...], alpha: float, image_ratio: float = 0
) -> tuple[float, ...]:
    """Return a two-sided level for each look, so that a false alarm has the chance `alpha`.

    Without a true difference, the score moves like a Brownian motion in the information. Its
    density among the paths that have not crossed a bound is carried on a grid.

    Args:
        looks: The rising numbers of seeds.
        alpha: The error rate to spend.
        image_ratio: The variance that is due to the test images alone, as a multiple of the
            variance that is due to the seeds at the last look.
    """
    from scipy.optimize import brentq  # It is slow to import, and most reports have no looks.

    positions, masses = np.zeros(1), np.ones(1)
    levels = []
    information = spent = 0.0
    for seeds in looks:
        before, information = information, (image_ratio + 1) / (image_ratio + looks[-1] / seeds)
        deviation = math.sqrt(information - before)
        budget = alpha * math.log(1 + (math.e - 1) * seeds / looks[-1]) - spent
        spent += budget

        bound = brentq(_excess_crossing, 0, 20, args=(positions, masses, deviation, budget))
        levels.append(2 * float(special.ndtr(-bound / math.sqrt(information))))

        edges = np.linspace(-bound, bound, _GRID_CELLS + 1)
        below_edges = special.ndtr((edges[:, None] - positions) / deviation) @ masses
        positions, masses = (edges[:-1] + edges[1:]) / 2, np.diff(below_edges)
    return tuple(levels)


def _excess_crossing(
    bound: float, positions: np.ndarray, masses: np.ndarray, deviation: float, budget: float
) -> float:
    """Return by how much the chance of a step past ±`bound` exceeds `budget`."""
    above = special.ndtr((positions - bound) / deviation)
    below = special.ndtr((-positions - bound) / deviation)
    return float(masses @ (above + below)) - budget


def alpha_fractions(
    looks: tuple[int, ...], comparisons: int, image_ratio: float = 0
) -> dict[int, float]:
    """Return the fraction of α at which each look tests, by its number of seeds.

    The fractions are those of the strictest step of Holm's correction. They are a little smaller
    than the other steps would need, and so are safe for all. `nominal_levels` explains the rest.
    """
    alpha = ALPHA / comparisons
    levels = nominal_levels(looks, alpha, image_ratio)
    return {seeds: level / alpha for seeds, level in zip(looks, levels, strict=True)}


@dataclass(frozen=True)
class Finding:
    """What one comparison showed at its latest look.

    Attributes:
        seeds: The number of seeds at that look.
        measurement: The difference.
        alpha_fraction: The fraction of α at which it was tested.
        p_value_before_holm: Its p-value, corrected for the looks alone.
        p_value: The same, corrected for the other comparisons too. None if there was no test.
        verdict: The conclusion in words. Any but `UNDECIDED` is final.
    """

    seeds: int
    measurement: Measurement
    alpha_fraction: float
    p_value_before_holm: float
    p_value: float | None
    verdict: str


class SequentialTest:
    """Decides a sweep's comparisons look by look.

    Args:
        comparisons: The number of variants that are compared with a reference.
        looks: The rising numbers of seeds at which `look` is called.
        margin: A difference that is known to be smaller than this is equivalent.
        sign: The sign of a change for the better.

    Attributes:
        findings: The latest finding of each comparison that has had a look, by its name.
    """

    def __init__(
        self, comparisons: int, looks: Sequence[int], margin: float, sign: int = 1
    ) -> None:
        self.findings: dict[str, Finding] = {}
        self._looks = tuple(looks)
        self._comparisons, self._margin, self._sign = comparisons, margin, sign
        # Equivalence can be false in one direction only, so its test is one-sided, with
        # Bonferroni's correction. It is never laxer than the 95% interval that the report shows.
        self._equivalence_alpha = min(ALPHA, 2 * ALPHA / comparisons)

    def is_open(self, name: str) -> bool:
        """Tell whether this comparison needs another look."""
        return name not in self.findings or self.findings[name].verdict == UNDECIDED

    def look(self, seeds: int, measurements: Mapping[str, Measurement]) -> None:
        """Test the open comparisons, which are measured on their first `seeds` seeds."""
        closed = {name: f for name, f in self.findings.items() if not self.is_open(name)}
        earlier = {name: finding.measurement for name, finding in closed.items()}
        borrowed = with_borrowed_spreads(earlier | dict(measurements))

        # A closed comparison keeps its place in Holm's correction, with the p-value that it had.
        before_holm = {name: finding.p_value_before_holm for name, finding in closed.items()}
        fractions = {name: self._fractions(borrowed[name]) for name in measurements}
        for name in measurements:
            before_holm[name] = 1.0
            if _can_be_tested(borrowed[name]):
                single_look = borrowed[name].noise_of_change.p_value(borrowed[name].value)
                before_holm[name] = min(1.0, single_look / fractions[name][seeds])
        untested = [1.0] * (self._comparisons - len(before_holm))
        corrected = dict(zip(before_holm, holm([*before_holm.values(), *untested]), strict=False))
        holm_alpha = ALPHA / max(1, self._comparisons - sum(p < ALPHA for p in corrected.values()))

        for name in measurements:
            measurement = borrowed[name]
            p_value = corrected[name] if _can_be_tested(measurement) else None
            verdict = self._verdict(measurement, seeds, p_value, holm_alpha)
            self.findings[name] = Finding(
                seeds, measurement, fractions[name][seeds], before_holm[name], p_value, verdict
            )

    def _fractions(self, measurement: Measurement) -> dict[int, float]:
        """Return the fraction of α for each look, by what this comparison's noise consists of."""
        ratio = 0.0
        if _can_be_tested(measurement):
            noise = measurement.noise_of_change
            seeds = noise.spreads["seeds"]
            from_seeds_at_the_end = seeds.likely * seeds.count / self._looks[-1]
            ratio = _variance_from_images(noise) / (from_seeds_at_the_end + ROUNDING**2)
        rounded = max(step for step in _IMAGE_RATIOS if step <= ratio)
        return alpha_fractions(self._looks, self._comparisons, rounded)

    def _verdict(
        self, measurement: Measurement, seeds: int, p_value: float | None, holm_alpha: float
    ) -> str:
        """Conclude one comparison at one look."""
        change, noise = measurement.value, measurement.noise_of_change
        is_last_look = seeds == self._looks[-1]
        if p_value is None:
            if len(measurement.resampled.by_seed) < 2:
                return "too few seeds"  # Most runs were lost, and more would be.
            if abs(change) < ROUNDING:
                return "equal in every pair"
            return "no spread" if is_last_look else UNDECIDED

        if p_value < ALPHA:
            return "better" if self._sign * change > 0 else "worse"
        half_width = noise.margin(self._equivalence_alpha * self._fractions(measurement)[seeds])
        if abs(change) + half_width < self._margin:
            return EQUIVALENT
        if self._chance_of_a_verdict(measurement, holm_alpha) < MIN_CHANCE_OF_A_VERDICT:
            return TEST_SET_TOO_SMALL
        return WITHIN_NOISE if is_last_look else UNDECIDED

    def _chance_of_a_verdict(self, measurement: Measurement, holm_alpha: float) -> float:
        """Return the probability that endless seeds would settle a comparison (predictive power).

        They would move the change by about the seeds' present noise, and leave an interval as wide
        as the test images alone make it. Giving up claims nothing, so it adds no false verdict.
        """
        change, noise = measurement.value, measurement.noise_of_change
        seeds, from_images = noise.spreads["seeds"], math.sqrt(_variance_from_images(noise))
        degrees, fraction = max(noise.groups - 1, 1), max(self._fractions(measurement).values())
        to_differ = from_images * student_t(degrees, holm_alpha * fraction)
        half_width = from_images * student_t(degrees, self._equivalence_alpha * fraction)
        to_be_equivalent = min(max(self._margin - half_width, 0), to_differ)

        def chance_within(distance: float) -> float:
            ends = np.array([-distance, distance]) - change
            low, high = special.ndtr(ends / (math.sqrt(seeds.likely) + ROUNDING))
            return float(high - low)

        return 1 - chance_within(to_differ) + chance_within(to_be_equivalent)


def _variance_from_images(noise: Noise) -> float:
    """Return the variance that no number of seeds would remove."""
    return max(noise.sampling - noise.spreads["seeds"].expected, 0)


def _can_be_tested(measurement: Measurement) -> bool:
    """Tell whether at least two seeds have finished on every fold, and there is any noise."""
    return "seeds" in measurement.noise.spreads and measurement.noise.margin() >= ROUNDING
