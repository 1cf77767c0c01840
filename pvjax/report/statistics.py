"""Each variant's figures with their intervals, and its paired difference from the reference."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pvjax.report.bootstrap import Resampled, Run, fixed, forget_weights, resample
from pvjax.report.datasets import by_dataset
from pvjax.report.factors import analyse
from pvjax.report.figures import Metric
from pvjax.report.intervals import ALPHA, ROUNDING, Noise, holm, moderated, share_interval
from pvjax.report.results import Difference, Estimate, Results, Statistics, TrialResult
from pvjax.report.variants import Variant, metrics_of, split_of, variants_of
from pvjax.tasks.group_sums import GroupSums
from pvjax.tasks.scores import SUBSET

SumsByMetric = Callable[[TrialResult], Mapping[str, GroupSums]]
"""A finished trial's per-group sums, by metric. A trial of an earlier release has none."""


def with_statistics(results: Results, metric_sums: SumsByMetric = lambda trial: {}) -> Results:
    """The results themselves, if they have their statistics already."""
    if results.statistics:
        return results
    statistics, resamples = Statistics(figures={}), dict[str, np.ndarray]()
    for part in by_dataset(results):
        variants = {variant.name: variant for variant in variants_of(part)}
        metrics = metrics_of(list(variants.values()))
        statistics.figures |= {name: {} for name in variants}
        for metric in metrics:
            measured = _measured(variants.values(), metric, metric_sums)
            for name, found in measured.items():
                statistics.figures[name][metric.key] = found.figure(metric)
            if metric is metrics[0]:
                resamples |= {name: found.values for name, found in measured.items()}
        if metrics and (reference := variants.pop(part.reference or "", None)):
            pairs = [(variant, reference) for variant in variants.values()]
            statistics.differences += differences(pairs, metrics[0], metric_sums)
            for metric in (metric for metric in metrics if SUBSET in metric.key):
                subset = statistics.subset_differences.setdefault(metric.key, [])
                subset += differences(pairs, metric, metric_sums)
    forget_weights()
    statistics = statistics.model_copy(update=analyse(results, resamples))
    return results.model_copy(update={"statistics": statistics})


def _measured(
    variants: Iterable[Variant], metric: Metric, metric_sums: SumsByMetric
) -> dict[str, "_Measured"]:
    measured = {}
    for variant in variants:
        if runs := _runs(variant, metric):
            known = _all_metric_sums(runs.values(), metric, metric_sums)
            measured[variant.name] = _Measured.of(_resampled(runs, metric, known), known)
    return _moderated(measured)


def differences(
    pairs: Sequence[tuple[Variant, Variant]], metric: Metric, metric_sums: SumsByMetric
) -> list[Difference]:
    """Each variant minus its reference, on the runs that both have finished.

    Every pair counts in Holm's correction, even one that cannot be compared yet.
    """
    measured, found = {}, {}
    for variant, reference in pairs:
        name, partners = variant.name, _runs(reference, metric)
        ours = {run: trial for run, trial in _runs(variant, metric).items() if run in partners}
        theirs = {run: partners[run] for run in ours}
        found[name] = Difference(name=name, reference=reference.name, pairs=0, verdict="no pairs")
        if any(split_of(ours[run]) != split_of(theirs[run]) for run in ours):
            found[name].verdict = "other split"
        elif ours:
            known = _all_metric_sums([*ours.values(), *theirs.values()], metric, metric_sums)
            paired = _resampled(ours, metric, known) - _resampled(theirs, metric, known)
            measured[name], found[name].pairs = _Measured.of(paired, known), len(ours)

    measured = _moderated(measured)
    changes = {name: paired.change() for name, paired in measured.items()}
    raw = [
        noise.p_value(change.value) if change.interval else 1 for change, noise in changes.values()
    ]
    adjusted = holm(raw + [1] * (len(pairs) - len(raw)))
    for (name, (change, noise)), p_value in zip(changes.items(), adjusted, strict=False):
        difference = found[name]
        difference.change = change
        difference.verdict = measured[name].verdict(p_value, difference.pairs, metric)
        if change.interval:
            difference.p_value, difference.detectable = p_value, noise.detectable(len(pairs))
    return list(found.values())


@dataclass(frozen=True)
class _Measured:
    """A metric or a difference, measured and then in each resample.

    A share lies between 0 and 1, and a count is a share of images.
    """

    values: np.ndarray
    noise: Noise
    resampled: bool
    is_share: bool
    is_count: bool

    @classmethod
    def of(cls, resampled: Resampled, known: Mapping[str, GroupSums]) -> "_Measured":
        metric_sums = known.values()
        share = all(np.all((t.amounts >= 0) & (t.amounts <= t.totals)) for t in metric_sums)
        count = all(
            np.all((t.amounts % 1 == 0) & (t.totals == t.sizes[:, None])) for t in metric_sums
        )
        facts = bool(known), bool(known) and share, bool(known) and share and count
        return cls(resampled.figure, Noise.of(resampled), *facts)

    @property
    def value(self) -> float:
        return float(self.values[0])

    def figure(self, metric: Metric) -> Estimate:
        if self.is_share and not metric.is_loss:
            return self._within(*share_interval(self.value, self.noise))
        low, high = self.value - self.noise.margin(), self.value + self.noise.margin()
        is_fraction = self.value <= 1 and not metric.is_loss
        return self._within(
            max(low, 0) if self.value >= 0 else low, min(high, 1) if is_fraction else high
        )

    def change(self) -> tuple[Estimate, Noise]:
        """Counts get one more group on which the two disagree, as few may (Agresti and Min)."""
        noise = self.noise
        if self.is_count:
            noise = replace(noise, sampling=noise.sampling + noise.groups**-2)
        return self._within(self.value - noise.margin(), self.value + noise.margin()), noise

    def verdict(self, p_value: float, pairs: int, metric: Metric) -> str:
        if pairs == 1 and not self.resampled:
            return "one pair only"
        if self.noise.margin() < ROUNDING and abs(self.value) < ROUNDING:
            return "equal in every pair"
        if self.change()[0].interval is None:
            return "no spread"
        if p_value >= ALPHA:
            return "within noise"
        verdict = "better" if metric.sign * self.value > 0 else "worse"
        return verdict if pairs > 1 else f"{verdict} in one run"

    def _within(self, low: float, high: float) -> Estimate:
        """Where nothing varied, the noise is unknown rather than zero."""
        interval = (low, high) if high - low > 2 * ROUNDING else None
        return Estimate(value=self.value, interval=interval, resampled=self.resampled)


def _moderated(measured: Mapping[str, _Measured]) -> dict[str, _Measured]:
    noises = moderated([found.noise for found in measured.values()])
    return {n: replace(measured[n], noise=x) for n, x in zip(measured, noises, strict=True)}


def _runs(variant: Variant, metric: Metric) -> dict[Run, TrialResult]:
    scored = (t for t in variant.done if math.isfinite(t.metrics.get(metric.key, math.nan)))
    return {(trial.seed, trial.fold): trial for trial in scored}


def _all_metric_sums(
    trials: Collection[TrialResult], metric: Metric, metric_sums: SumsByMetric
) -> dict[str, GroupSums]:
    """By trial folder; or none, if any trial has none."""
    known = {t.dir: summed for t in trials if (summed := metric_sums(t).get(metric.key))}
    return known if len(known) == len(trials) else {}


def _resampled(
    runs: Mapping[Run, TrialResult], metric: Metric, known: Mapping[str, GroupSums]
) -> Resampled:
    def summed(trial: TrialResult) -> GroupSums:
        images = trial.data.split_sizes.get("test") if trial.data else None
        return known.get(trial.dir) or fixed(trial.metrics[metric.key], images or 1)

    return resample({run: summed(trial) for run, trial in runs.items()})
