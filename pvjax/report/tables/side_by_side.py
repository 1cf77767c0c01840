"""One table for several data sets or workdirs, with a column for each."""

from collections.abc import Mapping

from pvjax.report.formatting import MISSING, percent
from pvjax.report.results import Results
from pvjax.report.settings import short_names, value_text, varying
from pvjax.report.tables.section import Section
from pvjax.report.variants import (
    Variant,
    best,
    keys_of,
    label_of,
    lead_metric,
    majority,
    shortlist,
    variants_of,
)

_DATA_WORDS = ("source=", "data.source=", "labels=", "data.labels=")


def side_by_side(columns: Mapping[str, Results], max_rows: float) -> Section:
    """Set the lead metric of several sweeps side by side, each on its own test images.

    Args:
        columns: The results for each column, by its heading.
        max_rows: A column with more variants contributes only its best ones, and its reference.
    """
    variants = {heading: variants_of(results) for heading, results in columns.items()}
    leads = {heading: lead_metric(variants[heading]) for heading in columns}

    # Match the variants across the columns by their labels.
    by_row: dict[str, dict[str, Variant]] = {}
    row_names: list[str] = []
    for heading, results in columns.items():
        by_row[heading] = {_row_name(variant.label): variant for variant in variants[heading]}
        shown = shortlist(variants[heading], results.reference, max_rows)
        row_names = keys_of([row_names, [_row_name(variant.label) for variant in shown]])
    rows = []
    for row_name in row_names:
        cells = [row_name]
        for heading, lead in leads.items():
            variant = by_row[heading].get(row_name)
            cells.append(lead.text(variant.test.get(lead.key)) if variant else MISSING)
        rows.append(cells)

    # Below them stand each column's baseline, reference and best variant.
    footer: dict[str, list[str]] = {"majority class": [], "reference": [], "best by validation": []}
    for heading, results in columns.items():
        leader = next(iter(best(variants[heading])), None)
        footer["majority class"].append(percent(majority(leader)) if leader else MISSING)
        footer["reference"].append(_row_name(label_of(results, results.reference or MISSING)))
        footer["best by validation"].append(_row_name(leader.label) if leader else MISSING)
    rows += [[name, *cells] for name, cells in footer.items() if set(cells) != {MISSING}]

    metric_titles = {lead.title for lead in leads.values()}
    if len(metric_titles) == 1:
        title, header = f"Test {metric_titles.pop()}, side by side", list(columns)
    else:
        title = "Test results, side by side"
        header = [f"{heading}, {lead.title}" for heading, lead in leads.items()]
    notes = [*_contrasts(by_row), "In brackets: 95% intervals."]
    return Section(title, ["Variant", *header], rows, notes, key="test")


def _row_name(label: str) -> str:
    """Take the data out of a label, into which a grid over `data.source` has written it."""
    words = [word for word in label.split(",") if not word.startswith(_DATA_WORDS)]
    return ",".join(words) or "all"


def _contrasts(by_row: Mapping[str, Mapping[str, Variant]]) -> list[str]:
    """Say how each column's settings differ from the first's, in a variant that both have."""
    (first_heading, first), *others = by_row.items()
    sentences = []
    for heading, variants in others:
        shared_row = next((row for row in variants if row in first), None)
        if shared_row is None:
            continue
        differing = varying([variants[shared_row].trials[0], first[shared_row].trials[0]])
        changes = []
        for key, name in short_names(differing).items():
            here, there = map(value_text, differing[key])
            changes.append(f"{name} = {here} (not {there})")
        if changes:
            sentences.append(f"Unlike {first_heading}, {heading} has {'; '.join(changes)}.")
    return sentences
