"""What every report says, in order: the finding, the tables, what went wrong, and the record."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from pvjax.report.figures import counted, percent
from pvjax.report.intervals import ROUNDING, mean
from pvjax.report.results import Difference, Results, TrialResult
from pvjax.report.section import Section
from pvjax.report.statistics import with_statistics
from pvjax.report.tables import tables
from pvjax.report.variants import Variant, best, finished, keys_of, lead_metric, variants_of

LISTED = 20
"""A longer list of trials or files is cut short; results.json has all of it."""


@dataclass(frozen=True)
class Outline:
    title: str
    summary: list[str]
    sections: list[Section]


def outline(results: Results) -> Outline:
    results = with_statistics(results)
    variants = variants_of(results)
    summary = results.description, _progress(results), *_finding(variants), _decision(results)
    figures = tables(results, variants) if finished(variants) else ()
    sections = [*figures, _unfinished(results), *_skipped(results), *_record(results)]
    return Outline(
        f"{results.experiment} on {results.dataset}, {results.scale} scale",
        [line for line in summary if line],
        [section for section in sections if section.rows or (section.notes and not section.header)],
    )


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
        f"{who}{leader.name}{tie}, with {lead.title} of "
        f"{lead.number(leader.validation(lead))} on validation and {lead.text(test)} on test."
    )
    majority = mean(trial.data.majority_top1 for trial in leader.done if trial.data)
    if lead.key == "top1" and test and majority is not None:
        beaten = test.value > majority + ROUNDING
        warning = "" if beaten else f" {leader.name} does no better."
        yield f"Always answering the majority class scores {percent(majority)}%.{warning}"


def _decision(results: Results) -> str:
    """What the comparisons with the reference came to."""
    lead = lead_metric(variants_of(results))
    by_verdict: dict[str, list[Difference]] = {}
    for difference in results.statistics.differences if results.statistics else ():
        if difference.p_value is not None:
            by_verdict.setdefault(difference.verdict, []).append(difference)
    parts = []
    for verdict, found in sorted(by_verdict.items(), key=lambda pair: pair[0] == "within noise"):
        names = ", ".join(d.name for d in found) if len(found) < 4 else f"{len(found)} variants"
        parts.append(f"{names} {'is' if len(found) == 1 else 'are'} {verdict}")
    if not parts:
        return ""
    sentence = f"Against {results.reference}, {'; '.join(parts)}."
    if sizes := sorted(d.detectable for d in by_verdict.get("within noise", ()) if d.detectable):
        span = " to ".join(dict.fromkeys(map(lead.number, (sizes[0], sizes[-1]))))
        unit = f"in {lead.label}" if lead.is_loss else "points"
        sentence += f" A true difference of about {span} {unit} would probably have shown."
    return sentence


def _unfinished(results: Results) -> Section:
    broken = [t for t in results.trials if t.status in ("diverged", "failed")]
    pending = [t for t in results.trials if t.status in ("stopped", "pending")]
    lines = [_fate(trial) for trial in [*broken, *pending]]
    return Section("Trials left out of every figure", notes=_shortened(lines))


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
    ):
        rows = [
            [key, "; ".join(_shortened(keys_of([fact[key]] for fact in facts if key in fact)))]
            for key in keys_of(facts)
        ]
        yield Section(title, ["Item", "Value"], rows, labels=2, detail=True)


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
