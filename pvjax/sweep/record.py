"""Writes what an ended trial leaves in its folder: predictions, model, per-group sums and result.

The result is always written last. Once `result.json` is there, so is everything else.
"""

import functools
import importlib.metadata
import logging
import math
import platform
import traceback
from typing import Any

import numpy as np
from flax.traverse_util import flatten_dict

from pvjax import console, runtime
from pvjax.config import plugins
from pvjax.models.build import import_path, options_of
from pvjax.models.lora import ADAPTERS
from pvjax.models.patterns import matches
from pvjax.report.results import DataSummary, TrialResult
from pvjax.storage.files import write_atomic
from pvjax.sweep.group_sums import scored_by_subset
from pvjax.sweep.identity import network_of
from pvjax.sweep.plan import Trial, needs
from pvjax.sweep.preflight import cost_of
from pvjax.sweep.sources import Scored, update_sources
from pvjax.sweep.workdir import Workdir
from pvjax.tasks.leaks import record_of
from pvjax.tasks.network import Variables
from pvjax.tasks.predictions import read_predictions, write_predictions
from pvjax.tasks.registry import BUILT_IN, task_class
from pvjax.tasks.task import SplitName, Task
from pvjax.train.checkpoints import Checkpoints
from pvjax.train.feature_cache.task import as_trained
from pvjax.train.freeze import is_frozen
from pvjax.train.progress import Progress
from pvjax.train.step import Step
from pvjax.train.trainer import Outcome
from pvjax.version import __version__
from pvjax.weights.model_file import FILE_NAME, Description, Member, SavedModel, joined, read_model

TRACEBACK = "traceback.txt"
MAX_LOG_ROWS = 1000
"""A result keeps each logged step up to this many, which is more than a plot can show."""

Predictions = dict[SplitName, Any]
"""A model's outputs for the validation and the test split, with a row for each image."""


@functools.cache
def environment() -> dict[str, str]:
    """Describe the software and the hardware of this process, for a result to record."""
    libraries = ("jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "grain", "numpy")
    return {
        "pvjax": __version__,
        "python": platform.python_version(),
        **{name: importlib.metadata.version(name) for name in libraries},
        "system": f"{platform.system()} {platform.machine()}",
        "processor": f"{runtime.processor()}, {console.count(runtime.cores(), 'core')}",
        "devices": runtime.devices(),
    }


def open_task(workdir: Workdir, trial: Trial, trials: list[Trial]) -> Task:
    """Open a trial's task, with each `@variant` replaced by that trial's folder in the plan."""
    folders = {name: str(workdir.path / other.dir) for name, other in needs(trials, trial).items()}
    return task_class(trial.config.task)(trial.config.with_models_at(folders))


def record_failure(workdir: Workdir, trial: Trial, task: Task, error: Exception) -> None:
    """Store a trial as failed, with its traceback. The next launch tries it again."""
    logging.getLogger("pvjax").debug("%s failed.", trial.dir, exc_info=error)
    write_atomic(workdir.path / trial.dir / TRACEBACK, "".join(traceback.format_exception(error)))
    reason = f"{plugins.describe(error)} (see {TRACEBACK} in the trial's folder)"
    workdir.store(trial, _make_result(trial, task, status="failed", error=reason))


def record_outcome(workdir: Workdir, trial: Trial, task: Task, outcome: Outcome) -> None:
    """Store a trial as diverged, as paused or pruned, or as done with all its files."""
    progress = outcome.progress
    fields: dict[str, Any] = {"history": progress.history}

    if progress.diverged:
        fields["error"] = "The loss blew up. Lower train.learning_rate, or set train.clip_norm."
        workdir.store(trial, _make_result(trial, task, status="diverged", **fields))
        return
    if not outcome.predictions:
        fields |= {"validation": _lead_metric_so_far(progress), "pruned": progress.pruned}
        workdir.store(trial, _make_result(trial, task, status="stopped", **fields))
        return

    images_seen = progress.history[-1]["step"] * trial.config.train.batch_size
    log_stride = max(1, math.ceil(len(progress.log) / MAX_LOG_ROWS))
    fields |= {
        "log": progress.log[::log_stride],
        "best_epoch": progress.best_epoch,
        "images_per_second": images_seen / progress.step_seconds,
        "train_seconds": progress.train_seconds,
    }
    model = _saved_model(task, outcome.variables)
    _record_done(workdir, trial, task, model, outcome.predictions, fields)


def _lead_metric_so_far(progress: Progress) -> dict[str, float]:
    """Return the task's first validation metric at the best epoch, by its name, if there is one."""
    if not progress.history:
        return {}
    best_row = next(row for row in progress.history if row["epoch"] == progress.best_epoch)
    key = next(key for key in best_row if key.startswith("val_"))
    return {key.removeprefix("val_"): best_row[key]}


def record_ensemble(workdir: Workdir, trial: Trial, members: list[TrialResult]) -> None:
    """Store an ensemble: the mean of its members' logits, and one model file with them all."""
    folders = [workdir.path / member.dir for member in members]
    stored = [read_predictions(folder) for folder in folders]
    predictions: Predictions = {
        "val": np.mean([member["val"] for member in stored], axis=0),
        "test": np.mean([member["test"] for member in stored], axis=0),
    }
    model = joined([read_model(str(folder)) for folder in folders])
    fields = {
        "members": trial.members,
        "params": sum(member.params for member in members),
        "gmacs": sum(member.gmacs for member in members),
    }
    trainable = [member.trainable_params for member in members]  # Older results lack it.
    fields["trainable_params"] = None if None in trainable else sum(filter(None, trainable))
    task = task_class(trial.config.task)(trial.config)
    _record_done(workdir, trial, task, model, predictions, fields)


def record_model(workdir: Workdir, trial: Trial, trials: list[Trial]) -> None:
    """Write the model file and the pictures of a finished trial, from its last checkpoint.

    Args:
        workdir: The sweep's folder.
        trial: A trial that is done, and has left its model for later under `run.keep = "best"`.
        trials: The whole plan.
    """
    folder = workdir.path / trial.dir
    task = open_task(workdir, trial, trials)
    trained_task = as_trained(task)  # With a cached trunk, a checkpoint holds the other layers.
    checkpoints = Checkpoints.of(folder, trained_task)
    steps = checkpoints.steps()
    snapshot = checkpoints.restore(steps[0], Step.of(trained_task).blank) if steps else None
    if snapshot is None:
        console.warn(f"{folder} has lost its weights. To train it again, delete that folder.")
        return
    model = _saved_model(task, trained_task.whole(snapshot.best))
    predictions = read_predictions(folder)
    model, _ = task.fitted(predictions["val"]).finish(model, predictions, folder)
    model.save(folder / FILE_NAME)


def _record_done(
    workdir: Workdir,
    trial: Trial,
    task: Task,
    model: SavedModel,
    predictions: Predictions,
    fields: dict[str, Any],
) -> None:
    """Write all files of a finished trial or an ensemble. `fields` go into its result."""
    folder = workdir.path / trial.dir
    (folder / TRACEBACK).unlink(missing_ok=True)
    task = task.fitted(predictions["val"])
    write_predictions(folder, predictions | task.arrays_beside_predictions(predictions))

    # Under `run.keep = "best"` most models would soon be deleted, so `keep_the_best` writes those
    # that are left at the end.
    saves_model = trial.config.run.keep == "all" or bool(trial.members)
    model, task_fields = task.finish(model, predictions, folder if saves_model else None)
    if saves_model:
        model.save(folder / FILE_NAME)

    validation_scores = task.score("val", predictions["val"])
    test_scores, metric_sums = scored_by_subset(task, predictions["test"])
    fields |= task_fields | test_scores.document()
    fields |= {"validation": validation_scores.metrics, "extra_metrics": task.metric_fingerprints}
    scored = Scored(_make_result(trial, task, status="done", **fields), metric_sums)
    update_sources(scored, task, lambda: model)
    workdir.store_metric_sums(trial.dir, scored.sums)
    workdir.store(trial, scored.result)


def _saved_model(task: Task, variables: Variables) -> SavedModel:
    """Put trained variables together with all that is needed to use them without the sweep."""
    config, dataset = task.config, task.dataset
    member = Member(
        model=config.model.name,
        import_path=import_path(task.module),
        options=options_of(task.module),
        preprocessing=task.preprocessing,
        fingerprint=network_of(task.model),
    )
    # A model file knows its data by name and fingerprint, and not by where that was.
    data = config.data.model_dump(mode="json", exclude={"source", "labels", "segmenter"})
    earlier_models = [read_model(name).description for name in config.earlier_models.values()]
    description = Description(
        task=config.task,
        task_path=None if config.task in BUILT_IN else plugins.path_of(type(task)),
        classes=task.classes,
        members=[member.sealed(variables)],
        data=data | {"name": dataset.name, "fingerprint": dataset.fingerprint},
        seen=record_of(dataset, task.splits.train, earlier_models),
    )
    return SavedModel(description, [variables])


def _make_result(trial: Trial, task: Task, **fields: Any) -> TrialResult:
    """Make a result from what every trial has and these `fields`, which may replace its cost."""
    config, data = trial.config, DataSummary(**task.summary())
    model_cost = cost_of(config.model.name, task.module, data.image_shape)
    sizes = model_cost._asdict() | {"trainable_params": _count_trainable_params(task)}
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
        **sizes | fields,
    )


def _count_trainable_params(task: Task) -> int:
    """Count the parameters that train, with LoRA's adapters and without any `idle_layers`."""
    idle_layers, lora = tuple(getattr(task.module, "idle_layers", ())), task.model.lora
    count = 0
    for path, leaf in flatten_dict(task.model.shapes()["params"], sep="/").items():
        is_idle = matches(path.removeprefix(f"{ADAPTERS}/"), idle_layers)
        if not is_idle and not is_frozen(path, task.config.model.freeze, lora):
            count += leaf.size
    return count
