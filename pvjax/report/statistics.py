"""The statistics of a sweep: each variant's intervals, the comparisons, and what matters."""

from collections import Counter
from collections.abc import Sequence

from pvjax.report.contrast import contrast_of
from pvjax.report.costs import pareto_fronts
from pvjax.report.datasets import by_dataset
from pvjax.report.factors import add_factors
from pvjax.report.formatting import Metric
from pvjax.report.results import Results, Selection, Statistics
from pvjax.report.stats.bootstrap import Resampled, release_weights
from pvjax.report.stats.differences import differences, sequential_differences
from pvjax.report.stats.measurement import (
    Measurement,
    SumsOfTrial,
    measure,
    scored_runs,
    with_borrowed_spreads,
)
from pvjax.report.stats.sequential import alpha_fractions, looks_until
from pvjax.report.variants import (
    Variant,
    best,
    choose_in_each_fold,
    extra_metrics_of,
    metrics_of,
    paired_with_references,
    variants_of,
)
from pvjax.tasks.scores import SUBSET


def with_statistics(results: Results, sums_of: SumsOfTrial = lambda trial: {}) -> Results:
    """Compute a sweep's statistics, unless it has them already.

    Args:
        results: The sweep's trials.
        sums_of: Gives a finished trial's per-group sums, by metric. Without them, the intervals
            cover the seeds and folds but not the choice of test images.

    Returns:
        A copy of `results` with its `statistics`.
    """
    if results.statistics:
        return results
    statistics = Statistics(figures={})
    lead_results: dict[str, Resampled] = {}
    for subset in by_dataset(results):
        variants = variants_of(subset)
        metrics = metrics_of(variants)
        measurements = {metric: _measure_all(variants, metric, sums_of) for metric in metrics}

        statistics.figures.update({trial.variant_name: {} for trial in subset.trials})
        for metric in metrics:
            for name, measurement in with_borrowed_spreads(measurements[metric]).items():
                statistics.figures[name][metric.key] = measurement.estimate(metric)
                if metric == metrics[0]:
                    lead_results[name] = measurement.resampled

        _add_differences(statistics, variants, subset, metrics, sums_of)
        if selection := _nested_selection(variants, measurements, sums_of):
            statistics.selections.append(selection)
        alpha_fraction = _alpha_fraction(subset, len(variants) - 1)
        if contrast := contrast_of(variants, statistics.differences, sums_of, alpha_fraction):
            statistics.contrasts.append(contrast)
        for kind, front in pareto_fronts(subset, variants).items():
            statistics.pareto_fronts.setdefault(kind, []).extend(front)
    add_factors(statistics, results, lead_results, sums_of)
    release_weights()
    return results.model_copy(update={"statistics": statistics})


def _measure_all(
    variants: Sequence[Variant], metric: Metric, sums_of: SumsOfTrial
) -> dict[str, Measurement]:
    """Measure one metric for each variant that has it, by the variant's name."""
    measurements = {}
    for variant in variants:
        if runs := scored_runs(variant.tested, metric):
            measurements[variant.name] = measure(runs, metric, sums_of)
    return measurements


def _add_differences(
    statistics: Statistics,
    variants: Sequence[Variant],
    results: Results,
    metrics: Sequence[Metric],
    sums_of: SumsOfTrial,
) -> None:
    """Compare the variants with the reference in the lead and extra metrics, on all test sets."""
    pairs = paired_with_references(variants, results.reference)
    if not pairs or not metrics:
        return
    alpha_fraction = _alpha_fraction(results, len(pairs))
    if results.until:
        statistics.differences += sequential_differences(pairs, metrics[0], sums_of, results.until)
    else:
        statistics.differences += differences(pairs, metrics[0], sums_of)
    for metric in extra_metrics_of(variants):
        in_metric = statistics.metric_differences.setdefault(metric.key, [])
        in_metric += differences(pairs, metric, sums_of, alpha_fraction)
    for metric in metrics:
        if SUBSET in metric.key:
            on_subset = statistics.subset_differences.setdefault(metric.key, [])
            on_subset += differences(pairs, metric, sums_of, alpha_fraction)


def _alpha_fraction(results: Results, comparisons: int) -> float:
    """Return the fraction of α at which to test anything but the lead metric.

    Under `--until`, that chose when to stop. The strictest look's level holds wherever it was.
    """
    if results.until is None:
        return 1.0
    looks = looks_until(results.until.max_seeds)
    return min(alpha_fractions(looks, max(comparisons, 1)).values())


def _nested_selection(
    variants: Sequence[Variant],
    measurements: dict[Metric, dict[str, Measurement]],
    sums_of: SumsOfTrial,
) -> Selection | None:
    """Test the choice of the best variant within each fold. Without folds there is no need."""
    candidates = []
    for variant in variants:
        candidates += variant.candidates
    choice = choose_in_each_fold(candidates) if len(variants) > 1 else None
    if choice is None or not best(variants):
        return None

    # The chosen runs take the place of the variant that gave most of them. Beside it, they would
    # borrow their own spread as if it were further evidence, and get too narrow an interval.
    [(name, _)] = Counter(trial.variant_name for trial in choice.trials).most_common(1)
    figures = {}
    for metric, by_variant in measurements.items():
        if runs := scored_runs(choice.trials, metric):
            together = by_variant | {name: measure(runs, metric, sums_of)}
            figures[metric.key] = with_borrowed_spreads(together)[name].estimate(metric)
    return Selection(
        best=[leader.name for leader in best(variants)],
        chosen=[candidate.name for candidate in choice.chosen],
        tied_folds=choice.tied_folds,
        figures=figures,
    )
