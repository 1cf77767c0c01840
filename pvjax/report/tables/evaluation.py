"""The tables that `test.metrics`, `test.recall` and `test.sources` add to a report."""

from collections.abc import Iterable, Sequence

from pvjax.report.formatting import Metric, percent, title_and_columns
from pvjax.report.results import Difference, Results
from pvjax.report.tables import notes
from pvjax.report.tables.differences import difference_cells, difference_notes
from pvjax.report.tables.listing import Listing
from pvjax.report.tables.section import Section
from pvjax.report.variants import (
    Variant,
    extra_metrics_of,
    finished,
    keys_of,
    lead_metric,
    metric_of,
    reference_label,
    source_names,
)
from pvjax.tasks.scores import SUBSET

SOURCES_KEY, CHANGES_KEY = "sources", "differences-further"

_DEFINITIONS = {
    "auroc": "AUROC is that of each class against the others, averaged over the classes.",
    "average_precision": "Average precision is averaged over the classes.",
}


def has_own_table(metric: Metric, variants: Sequence[Variant]) -> bool:
    """Tell whether a metric is shown here, and so not among the standard ones."""
    subset = metric.key.partition(SUBSET)[2]
    return metric in extra_metrics_of(variants) or subset in source_names(variants)


def evaluation_tables(results: Results, listing: Listing, brief: bool = False) -> list[Section]:
    """Make the tables of the extra metrics, of the other test sets, and of the changes in both.

    Args:
        results: The sweep, with its statistics.
        listing: The rows to show.
        brief: Whether to leave out the changes of the extra metrics on subsets and sources.
    """
    sections = []
    if extra_metrics_of(listing.variants):
        sections.append(_extra_metrics_table(listing))
    if source_names(listing.variants):
        sections.append(_sources_table(listing))
    if changes := _changes_to_show(results, listing.variants, brief):
        sections.append(_changes_table(results, listing, changes))
    return sections


def _extra_metrics_table(listing: Listing) -> Section:
    """List each variant's extra metrics on its own test split."""
    metrics = extra_metrics_of(listing.variants)
    rows = {}
    for variant in listing.shown:
        if variant.done:
            rows[variant.name] = [[metric.text(variant.test.get(metric.key)) for metric in metrics]]
    remarks = [_DEFINITIONS[metric.key] for metric in metrics if metric.key in _DEFINITIONS]
    remarks += [*_threshold_notes(listing.variants), *notes.direction_notes(metrics)]
    title, columns = title_and_columns("Further test metrics", metrics)
    return listing.section("metrics", title, columns, rows, remarks)


def _threshold_notes(variants: Sequence[Variant]) -> list[str]:
    """Say what counts as a fault, and how the threshold was chosen."""
    rules = [trial.faults for trial in finished(variants) if trial.faults]
    if not rules:
        return []
    healthy = ", ".join(keys_of(rule.healthy for rule in rules))
    targets = " or ".join(keys_of([f"{percent(rule.recall)}%"] for rule in rules))
    fault = f"any class but {healthy}" if healthy else "any class"
    return [
        f"A fault is {fault}. Each run's threshold is fitted on validation for a recall of "
        f"{targets}, and then applied to the test images."
    ]


def _sources_table(listing: Listing) -> Section:
    """Set the results on each further data set beside those on the variants' own test split."""
    names, lead = source_names(listing.variants), lead_metric(listing.variants)
    extras = extra_metrics_of(listing.variants)
    rows: dict[str, list[list[str]]] = {}
    for variant in listing.shown:
        for metric in [lead, *extras] if variant.done else []:
            keys = [metric.key, *(f"{metric.key}{SUBSET}{name}" for name in names)]
            cells = [metric.text(variant.test.get(key)) for key in keys]
            rows.setdefault(variant.name, []).append([metric.title, *cells] if extras else cells)

    title, columns = f"Other test sets: {lead.title}", ["Own test split", *names]
    if extras:
        title, columns = "Other test sets", ["Metric", *columns]
    remarks = [_source_note(name, listing.variants) for name in names]
    return listing.section(SOURCES_KEY, title, columns, rows, remarks, label_columns=bool(extras))


def _source_note(name: str, variants: Sequence[Variant]) -> str:
    """Say how many images of a source were scored, how many leaked, and which runs lack it."""
    trials = finished(variants)
    summaries = [trial.sources[name] for trial in trials if name in trial.sources]
    data = ", ".join(keys_of([summary.name] for summary in summaries))
    note = f"{name}: {_span(summary.images for summary in summaries)} images of {data}"
    if any(summary.leaked for summary in summaries):
        leaked = _span(summary.leaked for summary in summaries)
        note += f", without {leaked} that are duplicates of the training data"
    if len(summaries) < len(trials):
        note += f". Only {len(summaries):,} of the {len(trials):,} runs were scored on it"
    return f"{note}."


def _span(counts: Iterable[int]) -> str:
    """Write a count, or the range of counts that differ between folds or variants."""
    first, *others = sorted(set(counts))
    return f"{first:,} to {others[-1]:,}" if others else f"{first:,}"


def _changes_to_show(
    results: Results, variants: Sequence[Variant], brief: bool
) -> dict[str, list[Difference]]:
    """Return the differences by metric, but for the lead metric's own and those on its subsets."""
    if not results.statistics:
        return {}
    lead, sources = lead_metric(variants), source_names(variants)
    changes = dict(results.statistics.metric_differences)
    for key, differences in results.statistics.subset_differences.items():
        metric, _, subset = key.partition(SUBSET)
        is_shown = subset in sources if metric == lead.key else not brief
        if is_shown:
            changes[key] = differences
    return {key: differences for key, differences in changes.items() if differences}


def _changes_table(
    results: Results, listing: Listing, changes: dict[str, list[Difference]]
) -> Section:
    """List each variant's paired change from the reference, with a row for each metric."""
    rows: dict[str, list[list[str]]] = {}
    for key, differences in changes.items():
        metric = metric_of(listing.variants, key)
        for difference in differences:
            cells = [metric.label, str(difference.pairs), *difference_cells(difference, metric)]
            rows.setdefault(difference.name, []).append(cells)

    remarks = keys_of(difference_notes(differences) for differences in changes.values())
    if len(changes) > 1:
        remarks.append("Each metric is tested by itself, with no correction for their number.")
    remarks += notes.direction_notes([metric_of(listing.variants, key) for key in changes])
    title = f"Further differences from {reference_label(results)} (points, unless lower is better)"
    if not any(metric_of(listing.variants, key).is_loss for key in changes):
        title = f"Further differences from {reference_label(results)} (points)"
    header = ["Metric", "Pairs", "Change", "p", "Verdict", "Detectable"]
    return listing.section(CHANGES_KEY, title, header, rows, remarks, label_columns=1)
