"""What every report says, in order: the finding, the tables, what went wrong, and the record."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from pvjax.report.figures import counted, label, percent, with_margin
from pvjax.report.intervals import ROUNDING, mean
from pvjax.report.results import Results, TrialResult
from pvjax.report.section import Section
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
    variants = variants_of(results)
    figures = tables(results, variants) if finished(variants) else ()
    sections = [*figures, _unfinished(results), *_skipped(results), *_record(results)]
    return Outline(
        f"{results.experiment} on {results.dataset}, {results.scale} scale",
        [line for line in (results.description, _progress(results), *_finding(variants)) if line],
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
    test = leader.test(lead)
    pending = any(trial.status == "pending" for v in variants for trial in v.trials)
    who = f"Best by validation{' so far' if pending else ''}: " if len(variants) > 1 else ""
    tie = f" (tied with {counted(len(tied), 'other')})" if tied else ""
    yield (
        f"{who}{leader.name}{tie}, with {label(lead)} (%) of "
        f"{with_margin(leader.validation(lead), lead)} on validation and "
        f"{with_margin(test, lead)} on test."
    )
    majority = mean(trial.data.majority_top1 for trial in leader.done if trial.data)
    if lead == "top1" and test and majority is not None:
        beaten = test.mean > majority + ROUNDING
        warning = "" if beaten else f" {leader.name} does no better."
        yield f"Always answering the majority class scores {percent(majority)}%.{warning}"


def _unfinished(results: Results) -> Section:
    broken = [t for t in results.trials if t.status in ("diverged", "failed")]
    pending = [t for t in results.trials if t.status == "pending"]
    lines = [_fate(trial) for trial in [*broken, *pending]]
    return Section("Trials left out of every figure", notes=_shortened(lines))


def _fate(trial: TrialResult) -> str:
    fold = "" if trial.fold is None else f", fold {trial.fold}"
    reason = f": {' '.join(trial.error.split())}" if trial.error else ""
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
    return {
        "name": data.name,
        "fingerprint": data.fingerprint,
        "classes": ", ".join(_shortened(data.classes)),
        "image shape": "×".join(map(str, data.image_shape)),
        "protocol": data.protocol,
        "images": ", ".join(f"{count:,} {split}" for split, count in data.split_sizes.items()),
        "duplicate groups": f"{data.duplicate_groups:,}",
    }
