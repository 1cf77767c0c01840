"""What an ended trial leaves in its folder: the model, its predictions, sums and result."""

import functools
import importlib.metadata
import io
import logging
import platform
import traceback
import zipfile
from typing import Any

import jax
import numpy as np
from etils import epath
from flax.traverse_util import unflatten_dict

from pvjax import console, runtime
from pvjax.config import plugins
from pvjax.models.build import import_path, options_of
from pvjax.report.results import DataSummary, TrialResult
from pvjax.storage.files import write_atomic
from pvjax.sweep.group_sums import metric_sums_of, scored_by_subset
from pvjax.sweep.identity import network_of
from pvjax.sweep.plan import Trial, needs
from pvjax.sweep.preflight import cost_of
from pvjax.sweep.workdir import Workdir
from pvjax.tasks.leaks import record_of
from pvjax.tasks.network import Variables
from pvjax.tasks.registry import BUILT_IN, task_class
from pvjax.tasks.task import SplitName, Task
from pvjax.train.checkpoints import Checkpoints
from pvjax.train.feature_cache.task import as_trained
from pvjax.train.step import Step
from pvjax.train.trainer import Outcome
from pvjax.version import __version__
from pvjax.weights.model_file import FILE_NAME, Description, Member, SavedModel, joined, read_model

PREDICTIONS = "predictions.npz"
TRACEBACK = "traceback.txt"
LOGGED_ROWS = 50
"""Of the steps' log, in a result. TensorBoard's files hold all."""
PARTS: tuple[SplitName, SplitName] = ("val", "test")


@functools.cache
def environment() -> dict[str, str]:
    libraries = ("jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "grain", "numpy")
    return {
        "pvjax": __version__,
        "python": platform.python_version(),
        **{name: importlib.metadata.version(name) for name in libraries},
        "system": f"{platform.system()} {platform.machine()}",
        "processor": f"{runtime.processor()}, {runtime.cores()} cores",
        "devices": runtime.devices(),
    }


def open_task(workdir: Workdir, trial: Trial, trials: list[Trial]) -> Task:
    """With each `@variant` as the folder of the trial that it means."""
    paths = {name: str(workdir.path / other.dir) for name, other in needs(trials, trial).items()}
    return task_class(trial.config.task)(trial.config.with_models_at(paths))


def record_failure(workdir: Workdir, trial: Trial, task: Task, error: Exception) -> None:
    logging.getLogger("pvjax").debug("%s failed.", trial.dir, exc_info=error)
    path = workdir.path / trial.dir / TRACEBACK
    write_atomic(path, "".join(traceback.format_exception(error)))
    reason = f"{plugins.describe(error)} (see {TRACEBACK} in the trial's folder)"
    workdir.store(trial, _result(trial, task, status="failed", error=reason))


def record_outcome(workdir: Workdir, trial: Trial, task: Task, outcome: Outcome) -> None:
    config, progress = trial.config, outcome.progress
    if progress.diverged:
        error = "The loss blew up. Lower train.learning_rate, or set train.clip_norm."
        workdir.store(
            trial, _result(trial, task, status="diverged", history=progress.history, error=error)
        )
        return
    if not outcome.predictions:
        best = next(row for row in progress.history if row["epoch"] == progress.best_epoch)
        lead = next(key for key in best if key.startswith("val_"))
        paused = {"history": progress.history, "validation": {lead[4:]: best[lead]}}
        workdir.store(trial, _result(trial, task, status="stopped", **paused))
        return
    images = progress.history[-1]["step"] * config.train.batch_size
    _finish(
        workdir,
        trial,
        task,
        SavedModel(_describe(task, outcome.variables), [outcome.variables]),
        outcome.predictions,
        history=progress.history,
        log=progress.log[:: -(-len(progress.log) // LOGGED_ROWS) or 1],
        best_epoch=progress.best_epoch,
        images_per_second=images / progress.step_seconds,
        train_seconds=progress.train_seconds,
    )


def record_ensemble(workdir: Workdir, trial: Trial, members: list[TrialResult]) -> None:
    """The mean of the members' logits, and one model file that holds them all."""
    folders = [workdir.path / member.dir for member in members]
    stored = list(map(_stored_predictions, folders))
    _finish(
        workdir,
        trial,
        task_class(trial.config.task)(trial.config),
        joined([read_model(str(folder)) for folder in folders]),
        {part: np.mean([arrays[part] for arrays in stored], axis=0) for part in PARTS},
        members=trial.members,
        params=sum(member.params for member in members),
        gmacs=sum(member.gmacs for member in members),
    )


def record_model(workdir: Workdir, trial: Trial, trials: list[Trial]) -> None:
    """The model file and the pictures of an ended trial, from its last checkpoint."""
    folder, task = workdir.path / trial.dir, as_trained(open_task(workdir, trial, trials))
    checkpoints = Checkpoints.of(folder, task)
    for step in checkpoints.steps()[:1]:
        if snapshot := checkpoints.restore(step, Step.of(task).blank):
            variables, whole = task.whole(snapshot.best), open_task(workdir, trial, trials)
            model = SavedModel(_describe(whole, variables), [variables])
            return whole.finish(model, _stored_predictions(folder), folder)[0].save(
                folder / FILE_NAME
            )
    console.warn(f"{folder} has lost its weights. To train it again, delete that folder.")


def _stored_predictions(folder: epath.Path) -> dict[Any, Any]:
    return unflatten_dict(dict(np.load(io.BytesIO((folder / PREDICTIONS).read_bytes()))), sep=".")


def record_missing_metric_sums(workdir: Workdir, trials: list[Trial]) -> None:
    """For trials that ended without them, from their stored predictions. Nothing is trained."""
    configs = {(trial.name, trial.fold): trial.config for trial in trials}
    for result in filter(None, map(workdir.result, workdir.manifest().trials)):
        config, path = (
            configs.get((result.name, result.fold)),
            workdir.path / result.dir / PREDICTIONS,
        )
        if config is None or result.status != "done" or workdir.metric_sums(result) is not None:
            continue
        task = task_class(config.task)(config)
        try:
            predictions = _stored_predictions(path.parent)["test"]
            scores = task.score("test", predictions)
            lead, figure = next(iter(scores.metrics.items()))
            if not np.isclose(figure, result.metrics[lead], atol=1e-6):
                raise ValueError(f"it no longer gives the stored {lead}")
        except (OSError, ValueError, LookupError, EOFError, zipfile.BadZipFile) as error:
            console.warn(f"no interval over test images can be made from {path}: {error}")
            continue
        workdir.store_metric_sums(result.dir, metric_sums_of(task, predictions, scores))


def _describe(task: Task, variables: Variables) -> Description:
    config, dataset = task.config, task.dataset
    member = Member(
        model=config.model.name,
        import_path=import_path(task.module),
        options=options_of(task.module),
        preprocessing=task.preprocessing,
        fingerprint=network_of(task.model),
    ).sealed(variables)
    data = config.data.model_dump(mode="json", exclude={"source", "labels", "segmenter"})
    earlier = [read_model(name).description for name in config.earlier_models.values()]
    return Description(
        task=config.task,
        task_path=None if config.task in BUILT_IN else plugins.path_of(type(task)),
        classes=task.classes,
        members=[member],
        data=data | {"name": dataset.name, "fingerprint": dataset.fingerprint},
        seen=record_of(dataset, task.splits.train, earlier),
    )


def _finish(
    workdir: Workdir,
    trial: Trial,
    task: Task,
    model: SavedModel,
    predictions: dict[SplitName, Any],
    **fields: Any,
) -> None:
    """The result comes last: once it is there, so is everything else."""
    folder, buffer = workdir.path / trial.dir, io.BytesIO()
    arrays = {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(predictions)
    }
    np.savez(buffer, **arrays)
    (folder / TRACEBACK).unlink(missing_ok=True)
    write_atomic(folder / PREDICTIONS, buffer.getvalue())
    kept = trial.config.run.keep == "all" or trial.members  # Others wait: see `keep_the_best`.
    model, more = task.finish(model, predictions, folder if kept else None)
    if kept:
        model.save(folder / FILE_NAME)
    validation = task.score("val", predictions["val"])
    test, metric_sums = scored_by_subset(task, predictions["test"])
    workdir.store_metric_sums(trial.dir, metric_sums)
    fields |= more | test.document() | {"validation": validation.metrics}
    workdir.store(trial, _result(trial, task, status="done", **fields))


def _result(trial: Trial, task: Task, **fields: Any) -> TrialResult:
    config, data = trial.config, DataSummary(**task.summary())
    return TrialResult(
        name=trial.name,
        seed=config.seed,
        fold=trial.fold,
        dir=trial.dir,
        model=config.model.name,
        settings=config.model_dump(mode="json"),
        data=data,
        losses=list(task.losses),
        environment=environment(),
        **cost_of(config.model.name, task.module, data.image_shape)._asdict() | fields,
    )
