"""Brings the metrics of finished trials up to date, without training anything.

The `test` keys that only measure are no part of a trial's identity. When they change, the new
metrics come from the stored predictions, and those on `test.sources` from the stored model. An
earlier release's trials gain their per-group sums, paths and labels in the same way.
"""

import functools
from typing import Any

import numpy as np
from etils import epath

from pvjax import console
from pvjax.report.results import Faults, TrialResult
from pvjax.sweep.group_sums import scored_by_subset
from pvjax.sweep.plan import Trial
from pvjax.sweep.sources import Scored, update_sources, warn_of_missing_weights
from pvjax.sweep.workdir import Workdir
from pvjax.tasks import predictions as stored_predictions
from pvjax.tasks.registry import task_class
from pvjax.tasks.scores import SUBSET
from pvjax.tasks.task import Task
from pvjax.weights.model_file import FILE_NAME, SavedModel, read_model

_UNUSABLE_FILE = (OSError, IndexError, *stored_predictions.DAMAGED_NPZ)


def rescore_finished(workdir: Workdir, trials: list[Trial]) -> None:
    """Update each finished trial of the workdir whose stored metrics are not those asked for now.

    Args:
        workdir: The sweep's folder.
        trials: This launch's plan, whose configs say what to measure and where the data is now.
    """
    configs = {(trial.name, trial.fold): trial.config for trial in trials}

    @functools.cache
    def task_of(name: str, fold: int | None) -> Task:
        return task_class(configs[name, fold].task)(configs[name, fold])

    unscored: list[list[str]] = []
    for trial in workdir.manifest().trials:
        result = workdir.result(trial)
        if result and result.status == "done" and (trial.name, trial.fold) in configs:
            unscored.append(_rescore(workdir, trial, result, task_of(trial.name, trial.fold)))
    names = sorted(set().union(*unscored))
    warn_of_missing_weights(sum(map(bool, unscored)), ", ".join(names))


def _rescore(workdir: Workdir, trial: Trial, stored: TrialResult, task: Task) -> list[str]:
    """Update one trial's files, and return the sources on which it cannot be scored."""
    folder, stored_sums = workdir.path / trial.dir, workdir.metric_sums(stored)
    scored = Scored(stored.model_copy(deep=True), dict(stored_sums or {}))
    has_other_metrics = stored.extra_metrics != task.metric_fingerprints
    try:
        if has_other_metrics or stored_sums is None or _lacks_labels(folder, task):
            _rescore_own_splits(scored, task, folder)
    except _UNUSABLE_FILE as error:
        path = folder / stored_predictions.FILE_NAME
        wanted = "new metric" if has_other_metrics else "interval over test images"
        console.warn(f"no {wanted} can be made from {path}: {error}")
        return []

    @functools.cache
    def model() -> SavedModel | None:
        return read_model(str(folder)) if (folder / FILE_NAME).exists() else None

    unscored = update_sources(scored, task, model, redo=stored_sums is None)
    has_changed = has_other_metrics or scored.result.sources != stored.sources
    if has_changed or stored_sums is None:
        workdir.store_metric_sums(trial.dir, scored.sums)
    if has_changed:
        scored.result.settings["test"] = task.config.test.model_dump(mode="json")
        workdir.store(trial, scored.result)
    return unscored


def _lacks_labels(folder: epath.Path, task: Task) -> bool:
    """Tell whether a trial's predictions are there, without the labels that it would store now."""
    path = folder / stored_predictions.FILE_NAME
    if not task.stores_labels or not path.exists():
        return False
    try:
        return stored_predictions.read_image_predictions(folder) is None
    except _UNUSABLE_FILE:
        return True


def _rescore_own_splits(scored: Scored, task: Task, folder: epath.Path) -> None:
    """Replace a result's extra metrics, and any threshold in its model, from its predictions.

    Raises:
        ValueError: The predictions are not those from which the result was made.
    """
    result, arrays = scored.result, stored_predictions.read_predictions(folder)
    predictions: dict[Any, Any] = {split: arrays[split] for split in ("val", "test")}
    task = task.fitted(predictions["val"])
    scores, sums = scored_by_subset(task, predictions["test"])
    lead, value = next(iter(scores.metrics.items()))
    if not np.isclose(value, result.metrics[lead], atol=1e-6):
        raise ValueError(f"it no longer gives the stored {lead}")

    # The standard metrics stay as they were stored, and the sources are left to their own update.
    old, new = result.extra_metrics, task.metric_fingerprints

    def is_old(key: str) -> bool:
        metric, _, subset = key.partition(SUBSET)
        return metric in old and subset not in result.sources

    scored.drop(is_old)
    scored.sums = sums | scored.sums
    result.metrics |= {k: x for k, x in scores.metrics.items() if k.partition(SUBSET)[0] in new}
    validation = task.score("val", predictions["val"]).metrics
    result.validation = {key: x for key, x in result.validation.items() if key not in old}
    result.validation |= {key: x for key, x in validation.items() if key in new}
    result.extra_metrics, result.losses = dict(new), list(task.losses)

    labels = task.arrays_beside_predictions(predictions)
    if labels and "labels" not in arrays:
        stored_predictions.write_predictions(folder, labels, stored_predictions.ADDED_LABELS)
    elif old != new:
        stored_predictions.write_predictions(folder, predictions | labels)
    faults = Faults(**scores.faults) if scores.faults else None
    if faults != result.faults and (folder / FILE_NAME).exists():
        task.store_calibration(read_model(str(folder))).save(folder / FILE_NAME)
    result.faults = faults
