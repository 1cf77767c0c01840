"""Looks after the files of ended trials: finds damaged ones, and applies `run.keep = "best"`."""

import io
import json
import zipfile

import safetensors
from etils import epath

from pvjax import console
from pvjax.report.datasets import by_dataset
from pvjax.report.outranked import outranked_trials
from pvjax.report.results import TrialResult
from pvjax.report.variants import best, variants_of
from pvjax.storage import buckets
from pvjax.storage.files import is_remote
from pvjax.sweep.merge import read_results
from pvjax.sweep.plan import Trial, needed, with_dependencies
from pvjax.sweep.record import record_model
from pvjax.sweep.workdir import GROUP_SUMS, Workdir
from pvjax.tasks.predictions import ADDED_LABELS, DAMAGED_NPZ
from pvjax.tasks.predictions import FILE_NAME as PREDICTIONS
from pvjax.weights.model_file import FILE_NAME

GALLERY_FILES = ("gallery.json", "samples.json")


def find_damage(workdir: Workdir, chosen: list[Trial], trials: list[Trial]) -> None:
    """Add each finished trial with a damaged file to `workdir.incomplete`, so that it ends again.

    It then goes on from its last checkpoint, if it still has one. A missing file may have been
    deleted for its space, so no training is repeated for it unless another trial needs it.

    Args:
        workdir: The sweep's folder.
        chosen: The trials that this launch trains. Those that they read as `@variant` count too.
        trials: The whole plan, whose ensembles are checked too.
    """
    ensembles = [trial for trial in trials if trial.members]
    member_folders = {folder for ensemble in ensembles for folder in ensemble.members}
    source_names = needed(trials)

    for trial in with_dependencies(trials, chosen) + ensembles:
        result = workdir.result(trial)
        if result is None or result.status != "done":
            continue
        folder = workdir.path / trial.dir
        present = {path.name for path in folder.iterdir()}
        present -= {GROUP_SUMS, ADDED_LABELS}  # Those are made again without training.
        broken = [name for name in sorted(present) if _is_damaged(folder / name)]

        expected = [PREDICTIONS, FILE_NAME] if trial.config.run.keep == "all" else [PREDICTIONS]
        if missing := [name for name in expected if name not in present]:
            is_needed = trial.members or trial.dir in member_folders or trial.name in source_names
            if is_needed or workdir.checkpoints(trial.dir):
                broken += missing
        if broken:
            console.warn(f"{folder / broken[0]} is damaged or missing, and is made again.")
            workdir.incomplete.add(trial.dir)


def _is_damaged(path: epath.Path) -> bool:
    """Tell whether a file is cut short or corrupt. A model's checksum waits until it is read."""
    try:
        if path.suffix == ".npz":
            return zipfile.ZipFile(io.BytesIO(path.read_bytes())).testzip() is not None
        if path.name in GALLERY_FILES:
            json.loads(path.read_bytes())
        if path.name == FILE_NAME and not is_remote(path):
            safetensors.safe_open(path, "numpy")
    except (*DAMAGED_NPZ, safetensors.SafetensorError):
        return True
    return False


def keep_the_best(workdir: Workdir, trials: list[Trial], write_models: bool = False) -> None:
    """Delete the weights of the trials with `run.keep = "best"` that a complete variant has beaten.

    The rule is `outranked_trials`, which ranks as the report does. Results and predictions stay.

    Args:
        workdir: The sweep's folder.
        trials: This launch's plan.
        write_models: Whether to write the model files of the trials that keep their weights. They
            write none as they end, since most would go, each with its copy of any frozen trunk.
            For the same reason, a point of `rotate_folds` writes none unless it is confirmed.
    """
    names = {trial.name for trial in trials if trial.config.run.keep == "best"}
    if not names:
        return
    with workdir.lock():
        stored_trials = workdir.manifest().trials
        results = read_results(workdir)
        outranked = outranked_trials(results)
        unconfirmed = {variant.name for variant in variants_of(results) if variant.unplanned_runs}
        for trial in stored_trials:
            if trial.name not in names or trial.members:
                continue
            model_path = workdir.path / trial.dir / FILE_NAME
            if trial.dir in outranked:
                for checkpoint in workdir.checkpoints(trial.dir):
                    buckets.retire(checkpoint)
                model_path.unlink(missing_ok=True)
            elif write_models and trial.variant_name not in unconfirmed and not model_path.exists():
                result = workdir.result(trial)
                if result and result.status == "done" and _has_weights(workdir, result):
                    record_model(workdir, trial, stored_trials)


def leaders_without_weights(workdir: Workdir) -> set[str]:
    """Find the runs of the best variant whose weights `run.keep` deleted while it was behind.

    That happens when more seeds, for example, make another variant the best. In a sweep over
    several data sets, each has a best variant of its own.

    Returns:
        The folders of those trials.
    """
    kept_all = {t.dir for t in workdir.manifest().trials if _keep(t.settings) == "all"}
    leaders = []
    for results in by_dataset(read_results(workdir)):
        leaders += best(variants_of(results))

    folders = set()
    for variant in leaders:
        for result in variant.done:
            # Weights that `run.keep` cannot have deleted were deleted by the user, on purpose.
            may_be_dropped = result.dir not in kept_all or _keep(result.settings) == "best"
            if may_be_dropped and not result.members and not _has_weights(workdir, result):
                folders.add(result.dir)
    return folders


def _keep(settings: dict) -> str:
    """Read `run.keep` from stored settings. The first release had no such key."""
    return settings["run"].get("keep", "all")


def _has_weights(workdir: Workdir, result: TrialResult) -> bool:
    """Tell whether a finished trial has its model file, or a checkpoint from its end."""
    if (workdir.path / result.dir / FILE_NAME).exists():
        return True
    # An earlier checkpoint is left by an interrupted attempt to train the trial again.
    last_step = result.history[-1]["step"]
    checkpoints = workdir.checkpoints(result.dir)
    return any(int(path.name) >= last_step and buckets.is_whole(path) for path in checkpoints)
