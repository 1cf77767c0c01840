"""What `[tune]` tried for each variant, and what validation chose."""

from collections.abc import Sequence
from typing import Any

from pvjax.report.formatting import MISSING, names_or_count
from pvjax.report.results import Results
from pvjax.report.settings import MAX_LEVELS, is_number, short_names, value_of, value_text
from pvjax.report.tables.listing import Listing
from pvjax.report.tables.section import Section
from pvjax.report.variants import Variant, best, choose_in_each_fold, keys_of, lead_metric

MAX_CANDIDATE_COLUMNS = 2 * MAX_LEVELS


def tuning_notes(results: Results, variants: Sequence[Variant]) -> list[str]:
    """Say how the tuned values were chosen, and where a tie or a narrow range casts doubt."""
    names = short_names(results.tune)
    if not names:
        return []
    tuned = " and ".join(names.values())
    notes = [f"Each variant has its own best {tuned}, chosen by validation."]

    choices = [choose_in_each_fold(variant.candidates) for variant in variants]
    if any(choices):
        notes.append(
            f"For the test results, each fold chose the {tuned} by its own validation split. The "
            "tables show the value that is best over all folds."
        )
    tied = []
    for variant, choice in zip(variants, choices, strict=True):
        if len(best(variant.candidates)) > 1 or (choice and choice.tied_folds):
            tied.append(variant.label)
    if tied:
        notes.append(f"Validation was tied for {names_or_count(tied)}, and took the first value.")
    notes += unsettled_notes(variants)

    # A value that only won a tie is no reason to search beyond it.
    settled = [
        variant
        for variant in variants
        if not variant.has_unsettled_tuning and len(best(variant.candidates)) == 1
    ]
    for key, name in names.items():
        for end in ("lowest", "highest"):
            labels = [variant.label for variant in settled if _end_of_range(variant, key) == end]
            if labels:
                who = names_or_count(labels)
                notes.append(f"The {end} {name} tried was best for {who}: widen the range.")
    return notes


def unsettled_notes(variants: Sequence[Variant]) -> list[str]:
    """Name the variants whose tuned values may change once their missing runs have ended."""
    labels = [variant.label for variant in variants if variant.has_unsettled_tuning]
    if not labels:
        return []
    return [
        f"Tuning is unsettled for {names_or_count(labels)}: a candidate with failed or pending "
        "runs may beat the chosen one. Finish those runs before you rely on these results."
    ]


def _end_of_range(variant: Variant, key: str) -> str | None:
    """Return "lowest" or "highest" if the chosen number is at that end of those that were tried."""
    tried: set[Any] = {value_of(candidate.trials[0], key) for candidate in variant.candidates}
    if not variant.done or len(tried) < 2 or not all(map(is_number, tried)):
        return None
    return {min(tried): "lowest", max(tried): "highest"}.get(value_of(variant.trials[0], key))


def tuning_tables(results: Results, listing: Listing) -> list[Section]:
    """Make the table of each candidate's validation result, unless there are too many of them."""
    if not results.tune:
        return []
    lead = lead_metric(listing.variants)
    cells: dict[str, dict[str, str]] = {}  # By variant, and then by the tuned values.
    for variant in listing.shown:
        if variant.is_ensemble:
            continue
        cells[variant.name] = {}
        for candidate in variant.candidates:
            values = [value_text(value_of(candidate.trials[0], key)) for key in results.tune]
            text = lead.number(candidate.validation(lead))
            lacks_runs = 0 < len(candidate.done) < len(candidate.trials)
            cells[variant.name][" / ".join(values)] = f"({text})" if lacks_runs else text
    columns = keys_of(cells.values())
    if not 0 < len(columns) <= MAX_CANDIDATE_COLUMNS:
        return []

    rows = {}
    for name, by_column in cells.items():
        rows[name] = [[by_column.get(column, MISSING) for column in columns]]
    title = f"Validation {lead.title} by {' / '.join(short_names(results.tune).values())}"
    note = "The mean over runs. One in parentheses lacks runs, and loses to any that has them all."
    return [listing.section("tuning", title, columns, rows, [note])]
