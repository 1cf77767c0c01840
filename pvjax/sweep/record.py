"""What an ended trial leaves in its folder: the model, its predictions and its result."""

import functools
import importlib.metadata
import io
import platform
from typing import Any

import jax
import numpy as np

import pvjax
from pvjax import runtime
from pvjax.files import write_atomic
from pvjax.models.build import options_of
from pvjax.report.results import DataSummary, TrialResult
from pvjax.sweep.box_gallery import keep_samples
from pvjax.sweep.plan import Planned
from pvjax.sweep.preflight import cost_of
from pvjax.sweep.workdir import Workdir
from pvjax.tasks.classify.analyses import analyse
from pvjax.tasks.classify.calibration import calibrate, probabilities
from pvjax.tasks.classify.pictures import keep_mistakes
from pvjax.tasks.classify.task import Classification
from pvjax.tasks.detect.network import BoxNetwork
from pvjax.tasks.detect.task import Detection
from pvjax.tasks.registry import TASKS
from pvjax.tasks.segment.task import Segmentation
from pvjax.tasks.task import Part, Task
from pvjax.train.loop import Outcome
from pvjax.weights.model_file import FILE_NAME, Description, Member, SavedModel, read_model

PREDICTIONS = "predictions.npz"
PARTS: tuple[Part, Part] = ("val", "test")


@functools.cache
def environment() -> dict[str, str]:
    libraries = ("jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "grain", "numpy")
    return {
        "pvjax": pvjax.__version__,
        "python": platform.python_version(),
        **{name: importlib.metadata.version(name) for name in libraries},
        "system": f"{platform.system()} {platform.machine()}",
        "processor": f"{runtime.processor()}, {runtime.cores()} cores",
        "devices": f"{jax.device_count()} × {jax.devices()[0].device_kind}",
    }


def record_failure(workdir: Workdir, trial: Planned, task: Task, error: Exception) -> None:
    workdir.store(_result(trial, task, status="failed", error=f"{type(error).__name__}: {error}"))


def record_outcome(workdir: Workdir, trial: Planned, task: Task, outcome: Outcome) -> None:
    config, progress = trial.config, outcome.progress
    if progress.diverged:
        error = "The loss blew up. Lower train.learning_rate, or set train.clip_norm."
        workdir.store(
            _result(trial, task, status="diverged", history=progress.history, error=error)
        )
        return
    member = Member(
        model=config.model.name,
        options=options_of(task.module),
        preprocessing=task.preprocessing,
        flips=config.test.flips,
    )
    data = config.data.model_dump(mode="json", exclude={"source", "labels", "segmenter"})
    data |= {key: task.summary()[key] for key in ("name", "fingerprint")}
    description = Description(task=config.task, classes=task.classes, members=[member], data=data)
    model = SavedModel(description, [outcome.variables])
    if isinstance(task, Classification) and task.segmenter:
        model = model.behind(task.segmenter.saved)
    images = progress.history[-1]["step"] * config.train.batch_size
    _finish(
        workdir,
        trial,
        task,
        model,
        outcome.predictions,
        history=progress.history,
        best_epoch=progress.best_epoch,
        images_per_second=images / progress.step_seconds,
        train_seconds=progress.train_seconds,
    )


def record_ensemble(workdir: Workdir, trial: Planned, members: list[TrialResult]) -> None:
    """The mean of the members' logits, and one model file that holds them all."""
    folders = [workdir.path / member.dir for member in members]
    stored = [np.load(io.BytesIO((folder / PREDICTIONS).read_bytes())) for folder in folders]
    models = [read_model(str(folder)) for folder in folders]
    networks = [member for model in models for member in model.description.members]
    description = models[0].description.model_copy(update={"members": networks})
    _finish(
        workdir,
        trial,
        TASKS[trial.config.task](trial.config),
        SavedModel(description, [variables for model in models for variables in model.variables]),
        {part: np.mean([arrays[part] for arrays in stored], axis=0) for part in PARTS},
        members=trial.members,
        params=sum(member.params for member in members),
        gmacs=sum(member.gmacs for member in members),
    )


def _finish(
    workdir: Workdir,
    trial: Planned,
    task: Task,
    model: SavedModel,
    predictions: dict[Part, Any],
    **fields: Any,
) -> None:
    """The result comes last: once it is there, so is everything else."""
    folder, buffer = workdir.path / trial.dir, io.BytesIO()
    arrays = {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(predictions)
    }
    np.savez(buffer, **arrays)
    write_atomic(folder / PREDICTIONS, buffer.getvalue())
    if isinstance(task, Classification):
        calibration = calibrate(predictions["val"], task.splits.labels[task.splits.val])
        model = model.with_description(calibration=calibration)
        fields["analyses"] = analyse(task, model, predictions["test"])
        if not trial.members:
            keep_mistakes(folder, task, probabilities(predictions["test"], calibration.temperature))
    if isinstance(task, Detection | Segmentation):
        data = model.description.data | {"modality": task.dataset.modality}
        model = model.with_description(data=data)
    if isinstance(task, Detection):
        model = model.with_description(confidence=trial.config.test.confidence)
        fields["frames_per_second"] = BoxNetwork(model).frames_per_second(task.dataset.image(0))
        keep_samples(folder, task, predictions["test"])
    model.save(folder / FILE_NAME)
    validation, test = (task.score(part, predictions[part]) for part in PARTS)
    fields |= test._asdict() | {"validation": validation.metrics}
    workdir.store(_result(trial, task, status="done", **fields))


def _result(trial: Planned, task: Task, **fields: Any) -> TrialResult:
    config, data = trial.config, DataSummary(**task.summary())
    return TrialResult(
        name=trial.name,
        seed=config.seed,
        fold=trial.fold,
        dir=trial.dir,
        model=config.model.name,
        settings=config.model_dump(mode="json"),
        data=data,
        environment=environment(),
        **cost_of(config.model.name, task.module, data.image_shape)._asdict() | fields,
    )
