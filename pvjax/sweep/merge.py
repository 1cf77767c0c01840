"""Gather whatever has ended in a workdir into its reports, or in several into one."""

import json
import zipfile
from collections.abc import Sequence

from etils import epath

from pvjax import console
from pvjax.errors import InputError
from pvjax.report.results import Comparison, Results, TrialResult
from pvjax.report.statistics import differences, with_statistics
from pvjax.report.variants import lead_metric, ranked, variants_of
from pvjax.report.write import in_the_way, write_page, write_tables
from pvjax.sweep.plan import Trial
from pvjax.sweep.workdir import Workdir
from pvjax.tasks.registry import is_known, task_class
from pvjax.tasks.scores import Gallery


def read_results(workdir: Workdir) -> Results:
    """Read a workdir's plan and the result of each trial, without computing any statistics.

    Returns:
        The trials that have ended under `trials`, and the others under `pending`. Both are
        sorted by variant, in the order of the plan, and then by seed and fold.
    """
    manifest = workdir.manifest()
    names = dict.fromkeys(trial.name for trial in manifest.trials)
    position = {name: index for index, name in enumerate(names)}

    def order(trial: Trial) -> tuple[int, int, int]:
        return position[trial.name], trial.settings["seed"], trial.fold or 0

    ended, pending = [], []
    for trial in sorted(manifest.trials, key=order):
        result = workdir.result(trial)
        if result:
            ended.append(result)
        else:
            pending.append(_pending_result(trial))
    shared_fields = Results.model_fields.keys() - {"format_version", "trials"}
    return Results(**manifest.model_dump(include=shared_fields), trials=ended, pending=pending)


def gather(workdir: Workdir) -> Results:
    """Read a workdir's results and compute their statistics. Nothing is written."""
    results = read_results(workdir)
    sums_by_folder = {trial.dir: workdir.metric_sums(trial) or {} for trial in results.trials}
    return with_statistics(results, lambda trial: sums_by_folder[trial.dir])


def _pending_result(trial: Trial) -> TrialResult:
    """Describe a planned trial that has no result yet. Its cost is unknown, and given as zero."""
    return TrialResult(
        name=trial.name,
        variant=trial.variant,
        seed=trial.settings["seed"],
        fold=trial.fold,
        status="pending",
        dir=trial.dir,
        model=trial.settings["model"]["name"],
        params=0,
        gmacs=0,
        members=trial.members,
        settings=trial.settings,
    )


def merge(workdir: Workdir, page: bool = True) -> Results:
    """Any launch may call this at any time, and the last to do so sees every result."""
    with workdir.lock():
        results = workdir.results(workdir.manifest())
        write_tables(results, workdir.path)
        if page:
            write_page(results, workdir.path, _gallery(results, workdir.path))
    return results


def compare(workdirs: Sequence[Workdir], folder: epath.Path) -> Comparison:
    """One report in `folder`. The workdirs are only read, and the first is the reference."""
    names = [workdir.path.name for workdir in workdirs]
    if len(set(names) - {""}) < len(names):
        names = [str(workdir.path) for workdir in workdirs]
    if len(set(names)) < len(names):
        raise InputError("a workdir is given twice. Give each one once.")
    if (name := in_the_way(folder)) and not _holds_a_comparison(folder):
        raise InputError(f"{folder} holds a {name} that would be lost. Give another --out.")
    parts, metric_sums = {}, {}
    for name, workdir in zip(names, workdirs, strict=True):
        results, trials = workdir.results(workdir.manifest()), []
        for trial in results.trials:
            trials.append(trial.model_copy(update={"dir": str(workdir.path / trial.dir)}))
            metric_sums[trials[-1].dir] = workdir.metric_sums(trial) or {}
        parts[name] = results.model_copy(update={"trials": trials})
    comparison = Comparison(workdirs=parts)
    first = {variant.name: variant for variant in variants_of(parts[names[0]])}
    for name in names[1:]:
        variants = variants_of(parts[name])
        pairs = [(variant, first[variant.name]) for variant in variants if variant.name in first]
        found = differences(pairs, lead_metric(variants), lambda trial: metric_sums[trial.dir])
        comparison.differences[name] = found if any(d.pairs for d in found) else []
    write_tables(comparison, folder)
    write_page(comparison, folder)
    return comparison


def _holds_a_comparison(folder: epath.Path) -> bool:
    try:
        return set(json.loads((folder / "results.json").read_bytes())) == {*Comparison.model_fields}
    except (FileNotFoundError, ValueError, TypeError):
        return False


def _gallery(results: Results, workdir: epath.Path) -> Gallery | None:
    """Of the first run of the best variant by validation. A report is worth having without it."""
    for trial in (trial for variant, _ in ranked(variants_of(results)) for trial in variant.done):
        task, folder = trial.settings["task"], workdir / trial.dir
        try:
            if gallery := is_known(task) and task_class(task).gallery(folder):
                return gallery
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            reason = str(error).partition("\n")[0]
            console.warn(f"the report has no gallery, as {folder} is incomplete: {reason}")
            break
    return None
