"""What decides a trial's result besides its config: its data, the files it reads, and its code."""

import contextlib
import functools
import hashlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict

from pvjax import console
from pvjax.config import plugins
from pvjax.config.schema import flatten
from pvjax.errors import InputError
from pvjax.models.build import runtime_hyperparameters
from pvjax.sweep.experiment import Settings
from pvjax.sweep.manifest import DATA, as_key, deciding
from pvjax.sweep.plan import Trial
from pvjax.tasks.config import OPTIMIZERS
from pvjax.tasks.network import Batch, Model
from pvjax.tasks.registry import BUILT_IN, task_class
from pvjax.tasks.task import Task
from pvjax.train.kernels import Kernel
from pvjax.train.optimizer import optimizer
from pvjax.train.step import Step
from pvjax.weights.fingerprint import (
    Fingerprint,
    computed_by,
    digest,
    digest_of,
    of_network,
    sources_of,
    trace,
)
from pvjax.weights.model_file import locate
from pvjax.weights.sources import source_files

_SEEN_IN_EFFECT = (
    *("model.name", "model.options.", "augment.", "test.flips", "distill.weight", "distill.temp"),
    *("train.label_smoothing", "train.loss", "train.optimizer", "train.momentum", "train.dtype"),
    *("data.modality", "data.size", "data.max_side", "data.channels", "data.max_train"),
)
"""Keys whose whole effect shows in the traced code or in the prepared data."""

_traced_before: dict[tuple, dict[str, str]] = {}


def first_task(trial: Trial) -> Task:
    """Its variant's task on the first fold, which is the same whichever folds a launch runs."""
    data = trial.config.data.model_copy(update={"fold": 0})
    return task_class(trial.config.task)(trial.config.model_copy(update={"data": data}))


def identify(trials: list[Trial], tasks: Mapping[str, Task]) -> None:
    """Give each trial its `inputs` and its `code`. Variants with one program are traced once."""
    file_digest, programs, identities = functools.cache(_file_digest), {}, {}
    for name, task in tasks.items():
        if (key := (Step.of(task), task.objective, task.dataset)) not in programs:
            programs[key] = _code(task)
        code, reads_knobs = programs[key]
        identities[name] = _inputs(task, file_digest, reads_knobs), code
    for trial in (trial for trial in trials if trial.name in identities):
        trial.inputs, trial.code = identities[trial.name]


def warn_of_twins(
    variants: Mapping[str, Trial], tasks: Mapping[str, Task], overridden: list[str]
) -> None:
    """An ablation that cannot differ is a mistake. Without `tasks`, only configs are compared."""
    twins: dict[str, dict[str, Settings]] = {}
    for name, trial in variants.items():
        settings = deciding(trial)
        effect = _effect(trial, tasks[name], settings) if tasks else settings
        twins.setdefault(as_key(effect), {})[name] = settings
    reasons: dict[str, list[str]] = {}
    for group in (group for group in twins.values() if len(group) > 1):
        first, *others = group.values()
        keys = sorted({k for x in others for k in {*x, *first} if x.get(k) != first.get(k)})
        reason = "they have the same settings"
        if keys:
            reason = f"{', '.join(keys)} has no effect on this task, model and data"
        elif overridden:
            reason = f"--set gives them all one {', '.join(overridden)}"
        reasons.setdefault(reason, []).append(" = ".join(group))
    for reason, groups in reasons.items():
        more = f" (and {len(groups) - 1} more groups)" * (len(groups) > 1)
        console.warn(f"the variants {groups[0]}{more} are the same computation: {reason}.")


@functools.lru_cache(maxsize=32)
def network_of(model: Model) -> Fingerprint:
    """What a model file stores."""
    return of_network(model.module, model.shapes(), model.image_shape)


def _inputs(task: Task, file_digest: Any, reads_knobs: bool) -> dict[str, str]:
    config, splits = task.config, task.splits
    inputs = {
        DATA: task.dataset.fingerprint,
        "the data's split": digest(*(x.tolist() for x in (splits.train, splits.val, splits.test))),
    }
    for name, values in runtime_hyperparameters(task.module).items() if reads_knobs else ():
        inputs[f"model.options.{name}"] = str([float(f"{x:.7g}") for x in values.ravel()])
    files = {f"model.pretrained ({name})": source_files(name) for name in config.model.pretrained}
    for key, name in config.earlier_models.items():
        files[f"{key} ({name})"] = [] if name.startswith("@") else [locate(name)]
    return inputs | {
        f"the content of {key}": digest(*map(file_digest, paths))
        for key, paths in files.items()
        if paths
    }


def _file_digest(path: Any) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _code(task: Task) -> tuple[Fingerprint, bool]:
    """And whether the network reads its runtime hyperparameters, whose values are not traced."""
    step = replace(Step.of(task), objective=task.objective)
    settings = flatten(task.config.model_dump())
    sources = sources_of([task.module, type(task), *map(settings.get, plugins.KEYS)])
    if sources:  # A class stays the same object when a notebook edits a function that it calls.
        for cached in (network_of, _training_pass, Model.initial):
            cached.cache_clear()
    batch = {
        name: jax.ShapeDtypeStruct((2, *x.shape[1:]), np.float32 if name == "image" else x.dtype)
        for name, x in task.example_batch().items()
    }
    try:
        parts, reads_knobs = _parts(step, batch, gradients=bool(sources_of([task.module])))
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{task.config.model.name} cannot be trained with these settings "
            f"({plugins.describe(error)}). Fix that, and launch again."
        ) from error
    if sources and _traced_before.setdefault((step, *batch.items()), parts) != parts:
        raise InputError(
            "code that your model, loss or task calls has changed, and this process may hold "
            "programs compiled from the old code. Define them again too, or restart Python."
        )
    return Fingerprint(parts=parts | _metrics(task), sources=sources), reads_knobs


def _parts(step: Step, batch: Batch, gradients: bool) -> tuple[dict[str, str], bool]:
    model, objective, key = step.model, step.objective, jax.eval_shape(jax.random.key, 0)
    augmentation, augmented = trace(objective.augment, key, batch)
    training, outputs, reads_knobs = _training_pass(model, augmented["image"], gradients)

    def network(images: jax.Array) -> Any:
        """A stand-in, so that the views and the decoding have a digest of their own."""
        return jax.tree.map(lambda x: jnp.full((len(images), *x.shape[1:]), images.sum()), outputs)

    return network_of(model).parts | {
        "the network in training": training,
        "the initial weights": model.initial()[0],
        "the augmentation": digest_of(augmentation, (key, batch)),
        "the loss": computed_by(jax.value_and_grad(objective.loss), outputs, augmented),
        "the prediction": computed_by(lambda x: objective.predict(network, x), augmented["image"]),
        "the optimizer": _optimizer(step),
    }, reads_knobs


@functools.lru_cache(maxsize=32)
def _training_pass(model: Model, images: Any, gradients: bool) -> tuple[str, Any, bool]:
    """Gradients take as long again to trace, and only a user's layers bring rules of their own."""

    def forward(variables: Any, images: jax.Array, key: jax.Array) -> Any:
        options = {"train": True, "rngs": {"dropout": key}, "mutable": ["batch_stats"]}

        def apply(params: Any) -> Any:
            return model.apply(variables | {"params": params}, images, np.float32, **options)

        if not gradients:
            return apply(variables["params"])
        outputs, back, statistics = jax.vjp(apply, variables["params"], has_aux=True)
        return outputs, statistics, back(outputs)

    inputs = model.shapes(), images, jax.eval_shape(jax.random.key, 0)
    traced, (outputs, *_) = trace(forward, *inputs)
    training, variables = digest_of(traced, inputs), inputs[0]
    if "knobs" not in variables:
        return training, outputs, False
    renamed = variables | {"knobs": [variables["knobs"]]}  # That shows only if they are read.
    return training, outputs, training != digest_of(traced, (renamed, *inputs[1:]))


def _optimizer(step: Step) -> str:
    """Ours treat all kernels alike, so one will do. A user's may go by names and shapes."""
    train = step.train.model_copy(update={"learning_rate": 0.01, "weight_decay": 0.1})
    params: Any = {"kernel": jax.ShapeDtypeStruct((4, 4), np.float32)}
    kernels = {"kernel": Kernel((0,), (1,), channels=train.muon_channels)}
    if train.optimizer not in OPTIMIZERS:
        params, kernels = flatten_dict(step.model.shapes()["params"], sep="/"), {}
    made = optimizer(train, kernels)

    def loss(params: Any) -> Any:
        return sum(x.sum() for x in params.values())

    def update(gradients: Any, state: Any, params: Any) -> Any:
        search = {"value": loss(params), "grad": gradients, "value_fn": loss}
        return made.update(gradients, state, params, **search)

    start, state = trace(made.init, params)
    return digest(digest_of(start), computed_by(update, params, state, params))


def _metrics(task: Task) -> dict[str, str]:
    """A user's metrics are NumPy, and so are known by their values for fixed predictions."""
    if task.config.task not in BUILT_IN:
        count, outputs = task.size("val"), len(task.classes)
        predictions = (np.arange(count * outputs).reshape(count, outputs) * 0.618 + 0.1) % 1
        with contextlib.suppress(Exception):  # They may refuse such predictions.
            metrics = task.score("val", predictions.astype(np.float32)).metrics
            values = {f"the metric {name}": f"{value:.4g}" for name, value in metrics.items()}
            return values | {"the first metric": next(iter(metrics))}
    return {}


def _effect(trial: Trial, task: Task, settings: Settings) -> Settings:
    """The settings, with what they bring about in place of those keys for which that is known."""
    dataset, train = task.dataset, task.config.train
    effect = {k: v for k, v in settings.items() if not k.startswith(_SEEN_IN_EFFECT)}
    if train.optimizer != "muon":
        del effect["train.muon_channels"]
    pixels = digest(dataset.preprocessing, dataset.hashes(task.splits.val).tobytes())
    host = [pixels, task.view_settings, train.activation_dtype]
    return effect | trial.inputs | (trial.code.parts if trial.code else {}) | {"host": host}
