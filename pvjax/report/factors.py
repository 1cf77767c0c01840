"""Which settings matter: the factors of a sweep, and their analysis by a surrogate."""

from collections.abc import Mapping, Sequence

import numpy as np

from pvjax.report.results import Results, Share, Statistics, Surrogate
from pvjax.report.settings import MAX_LEVELS, Columns, is_number, varying
from pvjax.report.stats.bootstrap import Resampled
from pvjax.report.stats.surrogate import Factor, TooFewPoints, decompose
from pvjax.report.variants import Variant, variants_of

MIN_POINTS = 6
"""A sweep with fewer variants is read from its table, and gets no surrogate."""


def add_factors(
    statistics: Statistics, results: Results, lead_results: Mapping[str, Resampled]
) -> None:
    """Fit a surrogate to the lead metric, and store what it finds in `statistics`.

    A grid or a sampled space that cannot be fitted gets the reason in `too_few_points`. Variants
    that were listed by hand need not form a design, and get nothing unless the fit succeeds.

    Args:
        statistics: Receives `factors`, `interactions` and `surrogate`, or `too_few_points`.
        results: The sweep.
        lead_results: The resampled lead metric of each variant that has one, by name.
    """
    points = _comparable_points(results, lead_results)
    if len(points) < MIN_POINTS:
        if points and len(results.axes) > 1:
            reason = f"that takes at least {MIN_POINTS} variants with the same runs"
            statistics.too_few_points = reason
        return
    columns = factors_of(results, points)
    factors = [Factor(key, values) for key, values in columns.items()]
    if len(factors) < 2 and not any(factor.numeric for factor in factors):
        return

    measured = [lead_results[point.name] for point in points]
    by_seed = np.array([result.by_seed[:, 0] for result in measured])
    by_fold = np.array([result.by_fold[:, 0] for result in measured])
    try:
        analysis = decompose(factors, np.array([m.pooled for m in measured]), [by_seed, by_fold])
    except TooFewPoints as reason:
        if results.axes:
            statistics.too_few_points = str(reason)
        return
    if analysis.r2 > 0 or results.axes:
        statistics.factors = analysis.factors
        statistics.interactions = analysis.interactions
        statistics.surrogate = Surrogate(
            points=[point.name for point in points],
            r2=analysis.r2,
            unexplained=analysis.unexplained,
            effects=analysis.effects,
        )


def _comparable_points(results: Results, lead_results: Mapping[str, Resampled]) -> list[Variant]:
    """Return the variants with the commonest set of finished runs, which were all tested alike."""
    variants_by_runs: dict[object, list[Variant]] = {}
    for variant in variants_of(results):
        if variant.name in lead_results and not variant.is_ensemble:
            runs = frozenset((trial.seed, trial.fold) for trial in variant.tested)
            # A run whose metric is NaN is finished, but has no row here.
            rows = len(lead_results[variant.name].by_seed), len(lead_results[variant.name].by_fold)
            variants_by_runs.setdefault((runs, rows), []).append(variant)
    return max(variants_by_runs.values(), key=len, default=[])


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
