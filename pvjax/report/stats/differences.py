"""Paired comparisons of variants with their references, and the verdict on each."""

from collections.abc import Sequence
from dataclasses import replace

from pvjax.report.formatting import Metric
from pvjax.report.results import Difference
from pvjax.report.stats.intervals import ALPHA, ROUNDING, Noise, holm
from pvjax.report.stats.measurement import (
    Measurement,
    SumsOfTrial,
    measure,
    scored_runs,
    with_borrowed_spreads,
)
from pvjax.report.variants import Variant, split_of


def differences(
    pairs: Sequence[tuple[Variant, Variant]], metric: Metric, sums_of: SumsOfTrial
) -> list[Difference]:
    """Compare variants with their references, on the runs that both have finished.

    Args:
        pairs: Each variant with its reference. Every pair counts in Holm's correction, even one
            that cannot be compared yet.
        metric: The test metric to compare.
        sums_of: Gives each trial's per-group sums.

    Returns:
        A difference for each pair, in their order.
    """
    # Measure each difference over the seeds and folds that the two have in common.
    found: dict[str, Difference] = {}
    measurements: dict[str, Measurement] = {}
    for variant, reference in pairs:
        all_ours = scored_runs(variant.tested, metric)
        all_theirs = scored_runs(reference.tested, metric)
        ours = {run: trial for run, trial in all_ours.items() if run in all_theirs}
        theirs = {run: all_theirs[run] for run in ours}
        difference = Difference(
            name=variant.name, reference=reference.name, pairs=0, verdict="no pairs"
        )
        difference.unsettled_tuning = variant.has_unsettled_tuning or reference.has_unsettled_tuning
        if any(split_of(ours[run]) != split_of(theirs[run]) for run in ours):
            difference.verdict = "other split"
        elif ours:
            difference.pairs = len(ours)
            measurements[variant.name] = measure(ours, metric, sums_of, minus=theirs)
        found[variant.name] = difference
    measurements = with_borrowed_spreads(measurements)

    # Give each its interval, and test those that have one.
    p_values = dict.fromkeys(found, 1.0)
    for name, measurement in measurements.items():
        noise = _noise_of_change(measurement)
        value, margin = measurement.value, noise.margin()
        change = found[name].change = measurement.between(value - margin, value + margin)
        if change.interval:
            p_values[name] = noise.p_value(value)
            found[name].detectable = noise.detectable(len(pairs))

    # Correct for the number of comparisons, and conclude.
    for difference, p_value in zip(found.values(), holm(list(p_values.values())), strict=True):
        if difference.change:
            difference.p_value = p_value if difference.change.interval else None
            difference.verdict = _verdict(difference, measurements[difference.name], metric)
    return list(found.values())


def _noise_of_change(measurement: Measurement) -> Noise:
    """Add one group on which the two disagree, since there may be very few (Agresti and Min)."""
    noise = measurement.noise
    if measurement.counts_images:
        return replace(noise, sampling=noise.sampling + noise.groups**-2)
    return noise


def _verdict(difference: Difference, measurement: Measurement, metric: Metric) -> str:
    """Put the outcome of a comparison into the words that the manual defines."""
    if difference.pairs == 1 and not measurement.has_sums:
        return "one pair only"
    if measurement.noise.margin() < ROUNDING and abs(measurement.value) < ROUNDING:
        return "equal in every pair"
    if difference.p_value is None:
        return "no spread"
    if difference.p_value >= ALPHA:
        return "within noise"
    direction = "better" if metric.sign * measurement.value > 0 else "worse"
    if difference.unsettled_tuning:
        direction = f"provisionally {direction}"
    return direction if difference.pairs > 1 else f"{direction} in one run"
