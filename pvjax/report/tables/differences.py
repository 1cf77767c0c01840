"""The tables of paired differences from a reference."""

from collections.abc import Sequence

from pvjax.report.formatting import MISSING, Metric
from pvjax.report.results import Difference, Results
from pvjax.report.stats.sequential import WITHIN_NOISE
from pvjax.report.tables.listing import Listing
from pvjax.report.tables.section import Section
from pvjax.report.text import slug
from pvjax.report.variants import lead_metric, metric_of, reference_label, source_names
from pvjax.tasks.scores import SUBSET

SEED_NOT_COVERED = "seed not covered"
ONE_RUN_NOTE = (
    "Seed not covered: that change comes from one run, so its interval allows for other test "
    "images but not for another seed. Run more seeds or folds."
)
UNSETTLED_NOTE = (
    "Tuning unsettled: one of the two has a candidate with failed or pending runs that may yet "
    "win, and that could reverse the change."
)
_NOTES_BY_VERDICT_ENDING = {
    WITHIN_NOISE: "Within noise: these runs cannot tell the two apart. Detectable is the true "
    "difference that they would have shown four times in five; a smaller one may well exist.",
    "equivalent": "Equivalent: the difference is known to be smaller than the margin of --until.",
    "too small": "Test set too small: on these test images, even endless seeds would be unlikely "
    "to show a difference or equivalence.",
    "undecided": "Undecided: more seeds are due. Launch with the same --until to run them.",
    "too few seeds": "Too few seeds: fewer than two have finished for both, so no test is made.",
    "in one run": "In one run: the two trained models differ, but another seed might undo that.",
    "one pair only": "One pair only: noise cannot be estimated from one pair. Run more seeds.",
    "no spread": "No spread: every pair differs by the same amount. On a small test split that "
    "happens by chance, so it proves nothing. Run more seeds.",
    "other split": "Other split: the two were tested on different images, and form no pairs.",
    "no pairs": "No pairs: the two have not finished on the same seed and fold.",
}


def omits_the_seed(difference: Difference) -> bool:
    """Tell whether a change has an interval that comes from a single pair of runs."""
    return difference.pairs == 1 and bool(difference.change and difference.change.interval)


def change_text(difference: Difference, metric: Metric) -> str:
    """Format a change with its interval. Any caveat stands right beside it."""
    text = metric.text(difference.change, signed=True)
    if difference.change and difference.unsettled_tuning:
        text += ", tuning unsettled"
    return f"{text}, {SEED_NOT_COVERED}" if omits_the_seed(difference) else text


def difference_tables(results: Results, listing: Listing) -> list[Section]:
    """Make the table of differences in the lead metric, and one for each subset of the images."""
    statistics = results.statistics
    if not statistics or not statistics.differences:
        return []
    title = f"Difference from {reference_label(results)}"
    lead = lead_metric(listing.variants)
    tables = [difference_table("differences", title, statistics.differences, listing, lead)]
    for metric_key, differences in statistics.subset_differences.items():
        subset, metric = metric_key.partition(SUBSET)[2], metric_of(listing.variants, metric_key)
        if metric_key != f"{lead.key}{SUBSET}{subset}" or subset in source_names(listing.variants):
            continue  # Those are in the table of further differences.
        key = f"differences-{slug(subset)}"
        tables.append(difference_table(key, f"{title}: {subset}", differences, listing, metric))
    return tables


def difference_table(
    key: str, title: str, differences: Sequence[Difference], listing: Listing, metric: Metric
) -> Section:
    """Make a table with each variant's change in `metric`, its p-value and its verdict."""
    rows = {}
    for difference in differences:
        rows[difference.name] = [[str(difference.pairs), *difference_cells(difference, metric)]]
    header = ["Pairs", f"{metric.label} change", "p", "Verdict", "Detectable"]
    unit = "lower is better" if metric.is_loss else "points"
    return listing.section(key, f"{title} ({unit})", header, rows, difference_notes(differences))


def difference_cells(difference: Difference, metric: Metric) -> list[str]:
    """Format the four cells of a comparison: its change, p, verdict and detectable difference."""
    is_within_noise = difference.verdict == WITHIN_NOISE
    return [
        change_text(difference, metric),
        _p_value_text(difference.p_value),
        difference.verdict,
        metric.number(difference.detectable) if is_within_noise else MISSING,
    ]


def _p_value_text(p_value: float | None) -> str:
    """Format a p-value with three decimals."""
    if p_value is None:
        return MISSING
    return "<0.001" if p_value < 0.001 else f"{p_value:.3f}"


def difference_notes(differences: Sequence[Difference]) -> list[str]:
    """Explain the pairing, the correction, and each verdict that occurs."""
    if all(difference.change.resampled for difference in differences if difference.change):
        notes = ["Paired by test image, seed and fold."]
    else:
        notes = ["Paired by seed and fold. A verdict holds for these test images only."]
    if len(differences) > 1 and any(d.p_value is not None for d in differences):
        notes.append(
            f"The verdict and p allow for {len(differences)} comparisons (Holm); the 95% interval "
            "does not, so it can exclude zero for a difference that is within noise."
        )
    if any(difference.seeds for difference in differences):
        notes.append(
            "Seeds were added in rounds, and each change is as it stood at its last look. The "
            "verdict, p and the interval allow for the repeated looks. A change that was decided "
            "early tends to overstate the true one."
        )
    if any(map(omits_the_seed, differences)):
        notes.append(ONE_RUN_NOTE)
    if any(difference.change and difference.unsettled_tuning for difference in differences):
        notes.append(UNSETTLED_NOTE)
    for ending, note in _NOTES_BY_VERDICT_ENDING.items():
        if any(difference.verdict.endswith(ending) for difference in differences):
            notes.append(note)
    return notes
