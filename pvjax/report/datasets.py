"""A sweep over several data sets is cut into one for each, and these are set side by side."""

from collections.abc import Iterator, Mapping

from pvjax.report.figures import MISSING, percent
from pvjax.report.results import Results, Statistics, TrialResult
from pvjax.report.section import Section
from pvjax.report.settings import short_names, value_text, varying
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


def by_dataset(results: Results) -> list[Results]:
    """Each has its own reference: the variant that differs from the sweep's in its data alone."""
    names = {t.variant or t.name: t.data.name for t in results.trials if t.data}
    if len(datasets := dict.fromkeys(names.values())) < 2:
        return [results]
    trials: dict[str, list[TrialResult]] = {name: [] for name in datasets}
    for trial in results.trials:
        trials[names.get(trial.variant or trial.name, next(iter(datasets)))].append(trial)
    return [_part(results, name, own) for name, own in trials.items()]


def _part(results: Results, dataset: str, trials: list[TrialResult]) -> Results:
    variants = {trial.variant or trial.name: trial for trial in trials}
    if statistics := results.statistics:
        statistics = Statistics(
            figures={name: statistics.figures[name] for name in variants},
            differences=[d for d in statistics.differences if d.name in variants],
            subset_differences={
                key: [d for d in found if d.name in variants]
                for key, found in statistics.subset_differences.items()
            },
        )
    reference = results.reference if results.reference in variants else _twin(results, variants)
    own = {"dataset": dataset, "trials": trials, "statistics": statistics, "reference": reference}
    return results.model_copy(update=own)


def _twin(results: Results, variants: dict[str, TrialResult]) -> str | None:
    reference = next(
        (t for t in results.trials if (t.variant or t.name) == results.reference), None
    )
    if reference is None:
        return None
    distances = {}
    for name, trial in variants.items():
        keys = varying([reference, trial], results.tune).keys() - set(results.tune)
        if not trial.members and all(key.startswith("data.") for key in keys):
            distances[name] = len(keys)
    return min(distances, key=distances.__getitem__, default=None)


def side_by_side(parts: Mapping[str, Results], most: float) -> Section:
    """A column for each part, with its lead metric on its own test images."""
    variants = {name: variants_of(part) for name, part in parts.items()}
    named = {name: {_row(v.label): v for v in own} for name, own in variants.items()}
    leads = {name: lead_metric(own) for name, own in variants.items()}
    shown = (shortlist(variants[name], part.reference, most) for name, part in parts.items())
    rows = [
        [
            row,
            *(
                m.text(named[n][row].test.get(m.key) if row in named[n] else None)
                for n, m in leads.items()
            ),
        ]
        for row in keys_of([_row(variant.label) for variant in own] for own in shown)
    ]
    leaders = [next(iter(best(own)), None) for own in variants.values()]
    footer = {
        "majority class": [percent(majority(v) if v else None) for v in leaders],
        "reference": [_row(label_of(p, p.reference or MISSING)) for p in parts.values()],
        "best by validation": [_row(v.label) if v else MISSING for v in leaders],
    }
    rows += [[title, *cells] for title, cells in footer.items() if set(cells) != {MISSING}]
    titles = [lead.title for lead in leads.values()]
    alike = len(set(titles)) == 1
    header = [name if alike else f"{name}, {lead.title}" for name, lead in leads.items()]
    notes = [*_contrasts(named), "In brackets: 95% intervals."]
    title = f"Test {titles[0] if alike else 'results'}, side by side"
    return Section(title, ["Variant", *header], rows, notes, key="test")


def _row(label: str) -> str:
    """A grid over `data.source` writes the data into a variant's name."""
    words = [word for word in label.split(",") if not word.startswith(("source=", "data.source="))]
    return ",".join(words) or "all"


def _contrasts(named: Mapping[str, Mapping[str, Variant]]) -> Iterator[str]:
    """How the settings of each part differ from the first's, in a variant that both have."""
    (first, theirs), *others = named.items()
    for name, ours in others:
        if row := next((row for row in ours if row in theirs), None):
            found = varying([ours[row].trials[0], theirs[row].trials[0]])
            changes = (
                f"{short} = {value_text(found[key][0])} (not {value_text(found[key][1])})"
                for key, short in short_names(found).items()
            )
            yield from [f"Unlike {first}, {name} has {'; '.join(changes)}."] * bool(found)
