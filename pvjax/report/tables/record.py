"""The record of a sweep: how far it has come, what was left out, and what it ran on."""

from collections import Counter
from collections.abc import Sequence

from pvjax.console import count
from pvjax.report.results import DataSummary, Provenance, Results, TrialResult
from pvjax.report.tables.section import Section
from pvjax.report.variants import keys_of

MAX_LISTED = 20
"""A longer list of trials, files or classes is cut short. `results.json` has all of it."""


def progress(results: Results) -> str:
    """Count the planned trials by their status, as in "3 of 9 trials done, 6 pending."."""
    statuses = Counter(trial.status for trial in results.planned)
    clauses = [f"{statuses.pop('done', 0):,} of {count(len(results.planned), 'trial')} done"]
    clauses += [f"{number:,} {status}" for status, number in statuses.items()]
    return ", ".join(clauses) + "."


def left_out(results: Results) -> list[Section]:
    """List the trials that are in no result, and the files and shapes that were skipped."""
    broken = [trial for trial in results.trials if trial.status in ("diverged", "failed")]
    stopped = [trial for trial in results.trials if trial.status == "stopped"]
    pending = Counter(trial.name for trial in results.planned if trial.status == "pending")
    lines = [_fate(trial) for trial in broken + stopped]
    lines += [f"{name}: {count(runs, 'run')} pending" for name, runs in pending.items()]

    summaries = [trial.data for trial in results.trials if trial.data]
    files = keys_of(summary.skipped for summary in summaries)
    shapes = keys_of(summary.skipped_shapes for summary in summaries)
    return [
        Section("Trials left out of every result", notes=_shortened(lines)),
        Section(f"{count(len(files), 'unreadable file')} skipped", notes=_shortened(files)),
        Section(f"{count(len(shapes), 'unusable shape')} skipped", notes=_shortened(shapes)),
    ]


def provenance_tables(results: Results) -> list[Section]:
    """Tabulate the data, the versions and hardware, and the launches."""
    return [
        _facts_table("Data", [_data_facts(trial.data) for trial in results.trials if trial.data]),
        _facts_table("Versions and hardware", [trial.environment for trial in results.trials]),
        _facts_table("Launches", [_launch_facts(launch) for launch in results.launches]),
    ]


def _fate(trial: TrialResult) -> str:
    """Say in one line how a trial ended without a result."""
    line = f"{trial.name}, seed {trial.seed}"
    if trial.fold is not None:
        line += f", fold {trial.fold}"
    line += f": {trial.status}"
    if trial.pruned:
        return f"{line} by a callback"
    if trial.status == "stopped":
        return f"{line} by successive halving after epoch {trial.history[-1]['epoch']:.0f}"
    return f"{line}: {' '.join(trial.error.split())}" if trial.error else line


def _shortened(lines: list[str]) -> list[str]:
    """Cut a long list short, and say how much is missing."""
    if len(lines) <= MAX_LISTED:
        return lines
    return [*lines[:MAX_LISTED], f"and {len(lines) - MAX_LISTED:,} more, listed in results.json"]


def _facts_table(title: str, records: Sequence[dict[str, str]]) -> Section:
    """List every value that any record has for each item: shards may run on unlike machines."""
    rows = []
    for item in keys_of(records):
        values = dict.fromkeys(record[item] for record in records if item in record)
        rows.append([item, "; ".join(_shortened(list(values)))])
    return Section(title, ["Item", "Value"], rows, label_columns=2, is_detail=True)


def _launch_facts(launch: Provenance) -> dict[str, str]:
    """Describe a launch by its date, its command and the commits that it ran."""
    facts = {"date": launch.date, "command": launch.command}
    for name, commit in {"pvjax": launch.pvjax, **launch.code}.items():
        if commit:
            changes = " with uncommitted changes" if commit.dirty else ""
            facts[f"commit of {name}"] = commit.hash[:12] + changes
    return facts


def _data_facts(data: DataSummary) -> dict[str, str]:
    """Describe the images that a trial saw."""
    facts = {
        "name": data.name,
        "fingerprint": data.fingerprint,
        "classes": ", ".join(_shortened(data.classes)),
        "image shape": "×".join(map(str, data.image_shape)),
        "protocol": data.protocol,
        "images": ", ".join(f"{images:,} {split}" for split, images in data.split_sizes.items()),
        "duplicate groups": f"{data.duplicate_groups:,}",
    }
    return {item: value for item, value in facts.items() if value}
