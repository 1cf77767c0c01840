"""A metric measured over a variant's runs, and the interval that follows from its noise."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from pvjax.report.formatting import Metric
from pvjax.report.results import Estimate, TrialResult
from pvjax.report.stats.bootstrap import Resampled, Run, constant_sums, resample
from pvjax.report.stats.intervals import ROUNDING, Noise, borrow_spreads, proportion_interval
from pvjax.tasks.group_sums import GroupSums

SumsOfTrial = Callable[[TrialResult], Mapping[str, GroupSums]]
"""Gives a finished trial's per-group sums, by metric. A trial of the first release has none."""
Runs = Mapping[Run, TrialResult]


@dataclass(frozen=True)
class Measurement:
    """One metric of one variant, or its paired difference between two variants.

    Attributes:
        resampled: Its value on the test images, and on each resample of them.
        noise: Its uncertainty.
        has_sums: Whether every run stored per-group sums. If not, the test images cannot be
            resampled, and the noise covers the runs alone.
        is_proportion: Whether the metric must lie between 0 and 1.
        counts_images: Whether it is a proportion of whole images, as top-1 is.
    """

    resampled: Resampled
    noise: Noise
    has_sums: bool
    is_proportion: bool
    counts_images: bool

    @property
    def value(self) -> float:
        """The value on the test images."""
        return float(self.resampled.pooled[0])

    @property
    def noise_of_change(self) -> Noise:
        """A difference's noise, with one more group on which the two disagree (Agresti and Min).

        There may be very few such groups, and none would give an interval without a width.
        """
        if self.counts_images:
            return replace(self.noise, sampling=self.noise.sampling + self.noise.groups**-2)
        return self.noise

    def estimate(self, metric: Metric) -> Estimate:
        """Return the value with a 95% interval that stays within what the metric can be."""
        if self.is_proportion and not metric.is_loss:
            return self.between(*proportion_interval(self.value, self.noise))
        margin = self.noise.margin()
        low, high = self.value - margin, self.value + margin
        if self.value >= 0:
            low = max(low, 0)
        if self.value <= 1 and not metric.is_loss:
            high = min(high, 1)
        return self.between(low, high)

    def between(self, low: float, high: float) -> Estimate:
        """Return the value with this interval. If nothing varied, the noise is unknown, not 0."""
        interval = (low, high) if high - low > 2 * ROUNDING else None
        return Estimate(value=self.value, interval=interval, resampled=self.has_sums)


def scored_runs(trials: Iterable[TrialResult], metric: Metric) -> dict[Run, TrialResult]:
    """Index the trials that have a finite test result for this metric by seed and fold."""
    runs = {}
    for trial in trials:
        if math.isfinite(trial.metrics.get(metric.key, math.nan)):
            runs[trial.seed, trial.fold] = trial
    return runs


def measure(
    runs: Runs, metric: Metric, sums_of: SumsOfTrial, minus: Runs | None = None
) -> Measurement:
    """Pool and resample one metric.

    Args:
        runs: A variant's runs, from `scored_runs`. There must be at least one.
        metric: The metric.
        sums_of: Gives each trial's per-group sums.
        minus: The same runs of a reference, if the paired difference is wanted.
    """
    minus = minus or {}
    trials = [*runs.values(), *minus.values()]
    all_sums = []
    for trial in trials:
        if sums := sums_of(trial).get(metric.key):
            all_sums.append(sums)
    has_sums = len(all_sums) == len(trials)
    is_proportion = has_sums and all(map(_is_proportion, all_sums))
    counts_images = is_proportion and all(map(_counts_images, all_sums))
    if not has_sums:
        all_sums = [_stand_in_sums(trial, metric) for trial in trials]

    resampled = resample(dict(zip(runs, all_sums[: len(runs)], strict=True)))
    if minus:
        resampled -= resample(dict(zip(minus, all_sums[len(runs) :], strict=True)))
    return Measurement(resampled, Noise.of(resampled), has_sums, is_proportion, counts_images)


def with_borrowed_spreads(measurements: Mapping[str, Measurement]) -> dict[str, Measurement]:
    """Let the variants of a sweep, given by name, learn from each other how much runs vary."""
    noises = borrow_spreads([measurement.noise for measurement in measurements.values()])
    updated = {}
    for (name, measurement), noise in zip(measurements.items(), noises, strict=True):
        updated[name] = replace(measurement, noise=noise)
    return updated


def _is_proportion(sums: GroupSums) -> bool:
    """Tell whether every group's amount lies between zero and its total."""
    return bool(np.all((sums.amounts >= 0) & (sums.amounts <= sums.totals)))


def _counts_images(sums: GroupSums) -> bool:
    """Tell whether the amounts are whole numbers out of each group's images."""
    return bool(np.all((sums.amounts % 1 == 0) & (sums.totals == sums.sizes[:, None])))


def _stand_in_sums(trial: TrialResult, metric: Metric) -> GroupSums:
    """Make sums from a trial's result alone, so that folds are still pooled by their sizes."""
    images = trial.data.split_sizes.get("test") if trial.data else None
    return constant_sums(trial.metrics[metric.key], images or 1)
