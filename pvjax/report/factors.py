"""Which settings matter: the factors of a sweep, and their analysis by a surrogate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pvjax.report.results import Results, Share, Statistics, Surrogate, TrialResult
from pvjax.report.settings import MAX_LEVELS, Columns, is_number, varying
from pvjax.report.stats.bootstrap import Resampled
from pvjax.report.stats.measurement import SumsOfTrial, measure, scored_runs
from pvjax.report.stats.sequential import looks_until
from pvjax.report.stats.surrogate import Blocking, Factor, TooFewPoints, decompose
from pvjax.report.variants import Variant, first_seeds, is_rotated, lead_metric, variants_of

MIN_POINTS = 6
"""A sweep with fewer variants is read from its table, and gets no surrogate."""


@dataclass(frozen=True)
class _Point:
    """A variant as the surrogate sees it: the runs that enter the fit, and their lead metric."""

    variant: Variant
    runs: list[TrialResult]
    measured: Resampled


def add_factors(
    statistics: Statistics,
    results: Results,
    lead_results: Mapping[str, Resampled],
    sums_of: SumsOfTrial,
) -> None:
    """Fit a surrogate to the lead metric, and store what it finds in `statistics`.

    A grid or a sampled space that cannot be fitted gets the reason in `too_few_points`. Variants
    that were listed by hand need not form a design, and get nothing unless the fit succeeds.

    Args:
        statistics: Receives `factors`, `interactions` and `surrogate`, or `too_few_points`.
        results: The sweep.
        lead_results: The resampled lead metric of each variant that has one, by name.
        sums_of: Gives each trial's per-group sums.
    """
    variants = variants_of(results)
    rotated = is_rotated(variants)
    points = _comparable(_points_of(results, variants, lead_results, sums_of), rotated)
    if len(points) < MIN_POINTS:
        if points and len(results.axes) > 1:
            reason = f"that takes at least {MIN_POINTS} variants with the same runs"
            statistics.too_few_points = reason
        return
    columns = factors_of(results, [point.variant for point in points])
    factors = [Factor(key, values) for key, values in columns.items()]
    if len(factors) < 2 and not any(factor.numeric for factor in factors):
        return

    measured = [point.measured for point in points]
    by_seed = np.array([result.by_seed[:, 0] for result in measured])
    by_fold = np.array([result.by_fold[:, 0] for result in measured])
    resamples = np.array([result.pooled for result in measured])
    blocking = _blocking_of(points) if rotated else None
    try:
        analysis = decompose(factors, resamples, [by_seed, by_fold], blocking)
    except TooFewPoints as reason:
        if results.axes:
            statistics.too_few_points = str(reason)
        return
    if analysis.r2 > 0 or results.axes:
        statistics.factors = analysis.factors
        statistics.interactions = analysis.interactions
        statistics.surrogate = Surrogate(
            points=[point.variant.name for point in points],
            r2=analysis.r2,
            unexplained=analysis.unexplained,
            effects=analysis.effects,
        )


def _points_of(
    results: Results,
    variants: Sequence[Variant],
    lead_results: Mapping[str, Resampled],
    sums_of: SumsOfTrial,
) -> list[_Point]:
    """Measure each variant on the runs that were planned before any result was known.

    Further runs went to variants that stood out, and would weigh those differently.
    """
    lead, rotated = lead_metric(variants), is_rotated(variants)
    points = []
    for variant in variants:
        if variant.name not in lead_results or variant.is_ensemble:
            continue
        runs = variant.tested
        if results.until:
            runs = first_seeds(variant, looks_until(results.until.max_seeds)[0]).tested
        if rotated:
            runs = [trial for trial in runs if trial.fold == results.rotation.get(trial.name)]
        if runs == variant.tested:
            points.append(_Point(variant, runs, lead_results[variant.name]))
        elif scored := scored_runs(runs, lead):
            points.append(_Point(variant, runs, measure(scored, lead, sums_of).resampled))
    return points


def _comparable(points: Sequence[_Point], rotated: bool) -> list[_Point]:
    """Return the points with the commonest set of finished runs, or if rotated, number of them."""
    points_by_runs: dict[object, list[_Point]] = {}
    for point in points:
        # A run whose metric is NaN is finished, but has no row here.
        rows = len(point.measured.by_seed), len(point.measured.by_fold)
        points_by_runs.setdefault(rows if rotated else (_runs_of(point), rows), []).append(point)
    return max(points_by_runs.values(), key=len, default=[])


def _runs_of(point: _Point) -> frozenset[tuple[int, int | None]]:
    """Return the seed and the fold of each of the point's runs."""
    return frozenset((trial.seed, trial.fold) for trial in point.runs)


def _blocking_of(points: Sequence[_Point]) -> Blocking:
    """Put the points of a rotated sweep into blocks that have the same fold and the same seeds."""
    folds = min(point.runs[0].settings["data"]["folds"] for point in points)
    return Blocking([_runs_of(point) for point in points], folds)


def factors_of(results: Results, points: Sequence[Variant]) -> Columns:
    """Find the settings that vary between these variants, other than the tuned ones.

    A setting that follows from another, as pretrained weights follow from the model, joins it in
    one factor, whose key is `a + b`. An axis of the sweep is always a factor of its own.

    Returns:
        Each factor's value at each point.
    """
    columns = varying([point.trials[0] for point in points], [*results.axes, *results.tune])
    levels = {key: len(set(values)) for key, values in columns.items() if key not in results.tune}

    def determines(key: str, other: str) -> bool:
        if levels[key] > MAX_LEVELS and is_number(columns[key][0]):
            return False  # A sampled number differs at every point, and would determine anything.
        return len(set(zip(columns[key], columns[other], strict=True))) == levels[key]

    # Axes come first and then the settings with the most values, since those lead their groups.
    groups: dict[str, list[str]] = {}
    for key in sorted(levels, key=lambda key: (key not in results.axes, -levels[key])):
        leaders = [leader for leader in groups if determines(leader, key)]
        if leaders and key not in results.axes:
            groups[leaders[0]].append(key)
        else:
            groups[key] = [key]
    return {" + ".join(groups[key]): columns[key] for key in levels if key in groups}


def important(statistics: Statistics) -> list[Share]:
    """Return the terms whose effect is beyond noise, largest first. A failed fit has none."""
    if not statistics.surrogate or statistics.surrogate.r2 <= 0:
        return []
    terms = [term for term in (*statistics.factors, *statistics.interactions) if term.low > 0]
    return sorted(terms, key=lambda term: -term.share)
