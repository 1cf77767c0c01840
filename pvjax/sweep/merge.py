"""Gather the results in a workdir into its report, or those of several workdirs into one."""

import json
from collections.abc import Sequence

from etils import epath

from pvjax import console
from pvjax.errors import InputError
from pvjax.report.image_errors import add_image_errors
from pvjax.report.results import Comparison, Results, TrialResult
from pvjax.report.statistics import with_statistics
from pvjax.report.stats.differences import differences
from pvjax.report.variants import best_first, finished, lead_metric, variants_of
from pvjax.report.write import (
    in_the_way,
    write_error_lists,
    write_interim_page,
    write_page,
    write_tables,
)
from pvjax.sweep.plan import Trial
from pvjax.sweep.thumbnails import thumbnails_for
from pvjax.sweep.workdir import Workdir
from pvjax.tasks.predictions import DAMAGED_NPZ, ImagePredictions, read_image_predictions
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


def merge(workdir: Workdir, trials: Sequence[Trial] = (), page: bool = True) -> Results:
    """Write a workdir's report from the trials that have ended so far.

    Any launch may call this at any time. The last one to do so sees every result.

    Args:
        workdir: The sweep's folder.
        trials: The plan of the launch that calls this, whose data gives the page its pictures.
        page: Whether to write the HTML page and the plots too, which takes far longer.

    Returns:
        The results, with their statistics.
    """
    with workdir.lock():
        results = gather(workdir)
        add_image_errors(results, lambda trial: _test_predictions(workdir.path / trial.dir))
        write_tables(results, workdir.path)
        write_error_lists(results, workdir.path)
        if page:
            thumbnails = thumbnails_for(workdir, results, trials)
            write_page(results, workdir.path, _gallery(results, workdir.path), thumbnails)
    return results


def write_interim_report(workdir: Workdir, with_plots: bool) -> None:
    """Write the tables and the page as cheaply as possible, while a launch is training."""
    with workdir.lock():
        results = gather(workdir)
        write_tables(results, workdir.path)
        write_interim_page(results, workdir.path, with_plots)


def _test_predictions(folder: epath.Path) -> ImagePredictions | None:
    """Read a classifier's test predictions. A report is worth having without them."""
    try:
        predictions = read_image_predictions(folder, "test")
    except DAMAGED_NPZ:
        console.warn(f"the predictions in {folder} are damaged. The next launch makes them again.")
        return None
    return None if predictions is None or predictions.is_multilabel else predictions


def compare(workdirs: Sequence[Workdir], folder: epath.Path) -> Comparison:
    """Write one report on several workdirs, which are only read.

    Args:
        workdirs: The sweeps. The variants of the first are the references for their namesakes.
        folder: Where the report goes.

    Raises:
        InputError: If a workdir is given twice, or the report would replace another kind of file.
    """
    names = [workdir.path.name for workdir in workdirs]
    if len(set(names) - {""}) < len(names):
        names = [str(workdir.path) for workdir in workdirs]
    if len(set(names)) < len(names):
        raise InputError("a workdir is given twice. Give each one once.")
    obstacle = in_the_way(folder)
    if obstacle and not _holds_a_comparison(folder):
        raise InputError(f"{folder} holds a {obstacle} that would be lost. Give another --out.")

    # Trials of different workdirs have the same folder names, so each gets its whole path.
    comparison = Comparison(workdirs={})
    sums_by_folder = {}
    for name, workdir in zip(names, workdirs, strict=True):
        results = gather(workdir)
        trials = []
        for trial in results.trials:
            path = str(workdir.path / trial.dir)
            sums_by_folder[path] = workdir.metric_sums(trial) or {}
            trials.append(trial.model_copy(update={"dir": path}))
        comparison.workdirs[name] = results.model_copy(update={"trials": trials})

    references = {variant.name: variant for variant in variants_of(comparison.workdirs[names[0]])}
    for name in names[1:]:
        variants = variants_of(comparison.workdirs[name])
        pairs = [(v, references[v.name]) for v in variants if v.name in references]
        found = differences(pairs, lead_metric(variants), lambda trial: sums_by_folder[trial.dir])
        comparison.differences[name] = found if any(d.pairs for d in found) else []
    write_tables(comparison, folder)
    write_page(comparison, folder)
    return comparison


def _holds_a_comparison(folder: epath.Path) -> bool:
    """Tell whether the report in `folder` is an earlier comparison, which may be replaced."""
    try:
        keys = set(json.loads((folder / "results.json").read_bytes()))
    except (FileNotFoundError, ValueError, TypeError):
        return False
    return keys == set(Comparison.model_fields)


def _gallery(results: Results, workdir: epath.Path) -> Gallery | None:
    """Load the pictures of the best run that has some. A report is worth having without them."""
    for trial in finished(best_first(variants_of(results))):
        task, folder = trial.settings["task"], workdir / trial.dir
        if not is_known(task):
            continue
        try:
            gallery = task_class(task).gallery(folder)
        except DAMAGED_NPZ as error:
            reason = str(error).partition("\n")[0]
            console.warn(f"the report has no gallery, as {folder} is incomplete: {reason}")
            return None
        if gallery:
            return gallery
    return None
