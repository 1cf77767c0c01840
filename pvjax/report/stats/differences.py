"""Paired comparisons of variants with their references, and the verdict on each."""

from collections.abc import Sequence

from pvjax.report.formatting import Metric
from pvjax.report.results import Difference, StoppingRule
from pvjax.report.stats.intervals import ALPHA, ROUNDING, holm
from pvjax.report.stats.measurement import (
    Measurement,
    SumsOfTrial,
    measure,
    scored_runs,
    with_borrowed_spreads,
)
from pvjax.report.stats.sequential import (
    EQUIVALENT,
    UNDECIDED,
    WITHIN_NOISE,
    Finding,
    SequentialTest,
    looks_until,
)
from pvjax.report.variants import Variant, first_seeds, split_of


def differences(
    pairs: Sequence[tuple[Variant, Variant]],
    metric: Metric,
    sums_of: SumsOfTrial,
    alpha_fraction: float = 1,
) -> list[Difference]:
    """Compare variants with their references, on the runs that both have finished.

    Args:
        pairs: Each variant with its reference. Every pair counts in Holm's correction, even one
            that cannot be compared yet.
        metric: The test metric to compare.
        sums_of: Gives each trial's per-group sums.
        alpha_fraction: The fraction of α at which to test, if this is one look of several.

    Returns:
        A difference for each pair, in their order.
    """
    found, measurements = _measure_pairs(pairs, metric, sums_of)
    measurements = with_borrowed_spreads(measurements)

    # Give each its interval, and test those that have one.
    p_values = dict.fromkeys(found, 1.0)
    for name, measurement in measurements.items():
        noise = measurement.noise_of_change
        value, margin = measurement.value, noise.margin(ALPHA * alpha_fraction)
        change = found[name].change = measurement.between(value - margin, value + margin)
        if change.interval:
            p_values[name] = min(1.0, noise.p_value(value) / alpha_fraction)
            found[name].detectable = noise.detectable(len(pairs) / alpha_fraction)

    # Correct for the number of comparisons, and conclude.
    for difference, p_value in zip(found.values(), holm(list(p_values.values())), strict=True):
        if difference.change:
            difference.p_value = p_value if difference.change.interval else None
            difference.verdict = _verdict(difference, measurements[difference.name], metric)
    return list(found.values())


def sequential_differences(
    pairs: Sequence[tuple[Variant, Variant]],
    metric: Metric,
    sums_of: SumsOfTrial,
    rule: StoppingRule,
) -> list[Difference]:
    """Compare variants with their references as `--until` does, round by round.

    Each comparison is given as it stood at the look that closed it, whatever has run since. A look
    is taken only once every open comparison has ended its runs.

    Args:
        pairs: Each variant with its reference.
        metric: The test metric to compare.
        sums_of: Gives each trial's per-group sums.
        rule: The margin of equivalence, and the most seeds.

    Returns:
        A difference for each pair, in their order.
    """
    looks = looks_until(rule.max_seeds)
    test = SequentialTest(len(pairs), looks, rule.margin / metric.scale, metric.sign)
    found = {}
    for variant, reference in pairs:
        found[variant.name] = Difference(
            name=variant.name, reference=reference.name, pairs=0, verdict=UNDECIDED
        )

    for seeds in looks:
        open_pairs = []
        for variant, reference in pairs:
            if found[variant.name].verdict == UNDECIDED:
                open_pairs.append((first_seeds(variant, seeds), first_seeds(reference, seeds)))
        if not open_pairs or not all(_has_ended(v, seeds) for pair in open_pairs for v in pair):
            break
        at_this_look, measurements = _measure_pairs(open_pairs, metric, sums_of)
        test.look(seeds, measurements)
        for name, difference in at_this_look.items():
            difference.seeds = seeds
            if name in measurements:
                _fill_in(difference, test.findings[name], len(pairs))
        found |= at_this_look
    return list(found.values())


def _has_ended(variant: Variant, seeds: int) -> bool:
    """Tell whether the variant has this many seeds, and none of their runs is pending."""
    runs = [trial for candidate in variant.candidates for trial in candidate.trials]
    is_planned = len({trial.seed for trial in runs}) == seeds
    return is_planned and all(trial.status != "pending" for trial in runs)


def _fill_in(difference: Difference, finding: Finding, comparisons: int) -> None:
    """Store a look's finding in a difference."""
    measurement, noise = finding.measurement, finding.measurement.noise_of_change
    margin = noise.margin(ALPHA * finding.alpha_fraction)
    difference.change = measurement.between(measurement.value - margin, measurement.value + margin)
    difference.p_value, difference.verdict = finding.p_value, finding.verdict
    if finding.verdict == WITHIN_NOISE:
        difference.detectable = noise.detectable(comparisons / finding.alpha_fraction)
    if difference.unsettled_tuning and finding.verdict in ("better", "worse", EQUIVALENT):
        difference.verdict = f"provisionally {finding.verdict}"


def _measure_pairs(
    pairs: Sequence[tuple[Variant, Variant]], metric: Metric, sums_of: SumsOfTrial
) -> tuple[dict[str, Difference], dict[str, Measurement]]:
    """Measure each difference over the seeds and folds that the two have in common.

    Returns:
        A difference without a test for each pair, and a measurement for those that have runs in
        common. Both are by the variant's name.
    """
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
    return found, measurements


def _verdict(difference: Difference, measurement: Measurement, metric: Metric) -> str:
    """Put the outcome of a comparison into the words that the manual defines."""
    if difference.pairs == 1 and not measurement.has_sums:
        return "one pair only"
    if measurement.noise.margin() < ROUNDING and abs(measurement.value) < ROUNDING:
        return "equal in every pair"
    if difference.p_value is None:
        return "no spread"
    if difference.p_value >= ALPHA:
        return WITHIN_NOISE
    direction = "better" if metric.sign * measurement.value > 0 else "worse"
    if difference.unsettled_tuning:
        direction = f"provisionally {direction}"
    return direction if difference.pairs > 1 else f"{direction} in one run"
