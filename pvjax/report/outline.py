"""What every report says, in order: the finding, the tables, what went wrong, and the record."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from pvjax.report import factors
from pvjax.report.datasets import by_dataset, side_by_side
from pvjax.report.figures import counted, listed, percent
from pvjax.report.intervals import ROUNDING
from pvjax.report.listing import Listing
from pvjax.report.results import Comparison, Difference, Provenance, Results, TrialResult
from pvjax.report.section import Section
from pvjax.report.statistics import with_statistics
from pvjax.report.tables import brief_tables, difference_table, tables
from pvjax.report.text import slug
from pvjax.report.variants import (
    Variant,
    best,
    finished,
    keys_of,
    label_of,
    lead_metric,
    majority,
    variants_of,
)

LISTED = 20
"""A longer list of trials or files is cut short; results.json has all of it."""

View = Literal["terminal", "page", "whole"]
MOST_ROWS = {"terminal": 20, "page": 40, "whole": math.inf}


@dataclass(frozen=True)
class Chapter:
    """A report has one, or else a first that compares several data sets or workdirs.

    `results` is what its plots show. `key` sets its files apart from those of other chapters.
    It is not `of_variants` if they were tested on different data.
    """

    title: str
    preface: list[str]
    verdict: list[str]
    sections: list[Section]
    results: Results | None = None
    legend: list[str] = field(default_factory=list)
    key: str = ""
    of_variants: bool = True

    def stem(self, key: str) -> str:
        """The name of a table's or a plot's file."""
        return "-".join(filter(None, ["results", self.key, key]))

    @property
    def summary(self) -> list[str]:
        return [*self.preface, *self.verdict]


def outline(results: Results | Comparison, view: View = "whole") -> list[Chapter]:
    if isinstance(results, Comparison):
        return _comparison(results, view)
    results = with_statistics(results)
    if len(parts := by_dataset(results)) == 1:
        return [_chapter(results, view)]
    variants = variants_of(results)
    table = side_by_side({part.dataset: part for part in parts}, MOST_ROWS[view])
    first = Chapter(
        _title(results),
        _preface(results),
        list(factors.finding(results, variants)),
        [table, *factors.factor_table(results, variants)],
        results,
        of_variants=False,
    )
    rest = (replace(_chapter(part, view), title=part.dataset, preface=[]) for part in parts)
    return [first, *_numbered(list(rest))]


def _chapter(results: Results, view: View) -> Chapter:
    variants = variants_of(results)
    listing = Listing(results, variants, MOST_ROWS[view])
    own = (brief_tables if view == "terminal" else tables)(results, listing)
    sections = [*factors.factor_table(results, variants), *own] if finished(variants) else []
    sections += [_unfinished(results), *_skipped(results), *_record(results)]
    verdict = [*factors.finding(results, variants), *_finding(variants)]
    if results.reference and results.statistics:
        reference = label_of(results, results.reference)
        verdict += _decision(f"Against {reference}", results.statistics.differences, variants)
    return Chapter(
        _title(results),
        _preface(results),
        verdict,
        [section for section in sections if section.rows or (section.notes and not section.header)],
        results,
        listing.legend,
    )


def _comparison(comparison: Comparison, view: View) -> list[Chapter]:
    parts = {
        name if part is whole else f"{name}: {part.dataset}": part
        for name, whole in comparison.workdirs.items()
        for part in by_dataset(whole)
    }
    first, verdict = next(iter(comparison.workdirs)), list[str]()
    sections = [side_by_side(parts, MOST_ROWS[view])]
    for number, (name, found) in enumerate(comparison.differences.items(), 1):
        variants = variants_of(results := comparison.workdirs[name])
        verdict += _decision(f"In {name} against {first}", found, variants)
        listing, title = Listing(results, variants, MOST_ROWS[view]), f"{name} minus {first}"
        if (table := difference_table(f"differences-{number}", title, found, listing)).rows:
            sections.append(replace(table, best=[]))
    chapters = []
    for name, part in parts.items():
        chapter = _chapter(part, view)
        chapters.append(
            replace(chapter, title=name, preface=[f"{chapter.title}.", *chapter.preface])
        )
    return [Chapter(" and ".join(comparison.workdirs), [], verdict, sections), *_numbered(chapters)]


def _numbered(chapters: list[Chapter]) -> list[Chapter]:
    return [replace(c, key=slug(f"{i} {c.title}")) for i, c in enumerate(chapters, 1)]


def _title(results: Results) -> str:
    return f"{results.experiment} on {results.dataset}, {results.scale} scale"


def _preface(results: Results) -> list[str]:
    return [*filter(None, [results.description]), _progress(results)]


def _progress(results: Results) -> str:
    statuses = Counter(trial.status for trial in results.trials)
    done = f"{statuses.pop('done', 0):,} of {counted(len(results.trials), 'trial')} done"
    return ", ".join([done, *(f"{count:,} {status}" for status, count in statuses.items())]) + "."


def _finding(variants: Sequence[Variant]) -> Iterator[str]:
    lead, leaders = lead_metric(variants), best(variants)
    if not leaders:
        return
    leader, *tied = leaders
    test = leader.test.get(lead.key)
    pending = any(trial.status == "pending" for v in variants for trial in v.trials)
    who = f"Best by validation{' so far' if pending else ''}: " if len(variants) > 1 else ""
    tie = f" (tied with {counted(len(tied), 'other')})" if tied else ""
    yield (
        f"{who}{leader.label}{tie}, with {lead.title} of "
        f"{lead.number(leader.validation(lead))} on validation and {lead.text(test)} on test."
    )
    if lead.key == "top1" and test and (baseline := majority(leader)) is not None:
        warning = "" if test.value > baseline + ROUNDING else f" {leader.label} does no better."
        yield f"Always answering the majority class scores {percent(baseline)}%.{warning}"


def _decision(opening: str, found: list[Difference], variants: Sequence[Variant]) -> Iterator[str]:
    """What the comparisons came to."""
    lead, labels = lead_metric(variants), {variant.name: variant.label for variant in variants}
    by_verdict: dict[str, list[Difference]] = {}
    for difference in found:
        if difference.p_value is not None:
            by_verdict.setdefault(difference.verdict, []).append(difference)
    parts = [
        f"{listed([labels[d.name] for d in own])} {'is' if len(own) == 1 else 'are'} {verdict}"
        for verdict, own in sorted(by_verdict.items(), key=lambda pair: pair[0] == "within noise")
    ]
    if not parts:
        return
    sentence = f"{opening}, {'; '.join(parts)}."
    if sizes := sorted(d.detectable for d in by_verdict.get("within noise", ()) if d.detectable):
        span = " to ".join(dict.fromkeys(map(lead.number, (sizes[0], sizes[-1]))))
        unit = f"in {lead.label}" if lead.is_loss else "points"
        sentence += f" A true difference of about {span} {unit} would probably have shown."
    yield sentence


def _unfinished(results: Results) -> Section:
    broken = [t for t in results.trials if t.status in ("diverged", "failed")]
    pending = [t for t in results.trials if t.status in ("stopped", "pending")]
    lines = [_fate(trial) for trial in [*broken, *pending]]
    return Section("Trials left out of every result", notes=_shortened(lines))


def _fate(trial: TrialResult) -> str:
    fold = "" if trial.fold is None else f", fold {trial.fold}"
    reason = f": {' '.join(trial.error.split())}" if trial.error else ""
    if trial.status == "stopped":
        reason = f" by successive halving after epoch {trial.history[-1]['epoch']:.0f}"
    return f"{trial.name}, seed {trial.seed}{fold}: {trial.status}{reason}"


def _skipped(results: Results) -> list[Section]:
    data = [trial.data for trial in results.trials if trial.data]
    kinds = {
        "unreadable file": keys_of(x.skipped for x in data),
        "unusable shape": keys_of(x.skipped_shapes for x in data),
    }
    return [
        Section(f"{counted(len(lines), kind)} skipped", notes=_shortened(lines))
        for kind, lines in kinds.items()
    ]


def _shortened(lines: list[str]) -> list[str]:
    if len(lines) <= LISTED:
        return lines
    return [*lines[:LISTED], f"and {len(lines) - LISTED:,} more, listed in results.json"]


def _record(results: Results) -> Iterator[Section]:
    """Every value that any trial recorded: shards may have run on different machines."""
    for title, facts in (
        ("Data", [_data_facts(trial) for trial in results.trials]),
        ("Versions and hardware", [trial.environment for trial in results.trials]),
        ("Launches", list(map(_launch_facts, results.launches))),
    ):
        rows = [
            [key, "; ".join(_shortened(keys_of([fact[key]] for fact in facts if key in fact)))]
            for key in keys_of(facts)
        ]
        yield Section(title, ["Item", "Value"], rows, labels=2, detail=True)


def _launch_facts(launch: Provenance) -> dict[str, str]:
    commits = ({"pvjax": launch.pvjax} if launch.pvjax else {}) | launch.code
    return {"date": launch.date, "command": launch.command} | {
        f"commit of {name}": commit.hash[:12] + " with uncommitted changes" * commit.dirty
        for name, commit in commits.items()
    }


def _data_facts(trial: TrialResult) -> dict[str, str]:
    if (data := trial.data) is None:
        return {}
    facts = {
        "name": data.name,
        "fingerprint": data.fingerprint,
        "classes": ", ".join(_shortened(data.classes)),
        "image shape": "×".join(map(str, data.image_shape)),
        "protocol": data.protocol,
        "images": ", ".join(f"{count:,} {split}" for split, count in data.split_sizes.items()),
        "duplicate groups": f"{data.duplicate_groups:,}",
    }
    return {key: fact for key, fact in facts.items() if fact}
