"""What `[tune]` tried for each variant, and what validation chose."""

from collections.abc import Iterator, Sequence
from typing import Any

from pvjax.report.figures import MISSING, listed
from pvjax.report.listing import Listing
from pvjax.report.results import Results
from pvjax.report.section import Section
from pvjax.report.settings import MOST_LEVELS, is_number, short_names, value_of, value_text
from pvjax.report.variants import Variant, keys_of, lead_metric


def tuning_notes(results: Results, variants: Sequence[Variant]) -> Iterator[str]:
    """A best value at the end of its range may not be the best that the variant can do."""
    names = short_names(results.tune)
    if names:
        yield f"Each variant has its own best {' and '.join(names.values())}, chosen by validation."
    for key, name in names.items():
        ends: dict[str, list[str]] = {"lowest": [], "highest": []}
        for variant in (variant for variant in variants if variant.done):
            tried: Any = {value_of(candidate.trials[0], key) for candidate in variant.candidates}
            if len(tried) > 1 and all(map(is_number, tried)):
                end = {min(tried): "lowest", max(tried): "highest"}
                if (chosen := value_of(variant.trials[0], key)) in end:
                    ends[end[chosen]].append(variant.label)
        for which, labels in ends.items():
            if labels:
                yield f"The {which} {name} tried was best for {listed(labels)}: widen the range."


def tuning_table(results: Results, listing: Listing) -> Iterator[Section]:
    lead, scores = lead_metric(listing.variants), dict[str, dict[str, str]]()
    for variant in listing.shown if results.tune else ():
        for candidate in () if variant.trials[0].members else variant.candidates:
            values = " / ".join(value_text(value_of(candidate.trials[0], k)) for k in results.tune)
            text = lead.number(candidate.validation(lead))
            short = 0 < len(candidate.done) < len(variant.done)
            scores.setdefault(variant.name, {})[values] = f"({text})" if short else text
    if 0 < len(columns := keys_of(scores.values())) <= 2 * MOST_LEVELS:
        rows = {name: [[own.get(c, MISSING) for c in columns]] for name, own in scores.items()}
        title = f"Validation {lead.title} by {' / '.join(short_names(results.tune).values())}"
        note = "The mean over runs. One in parentheses lacks some runs, and is never chosen."
        yield listing.section("tuning", title, columns, rows, [note])
