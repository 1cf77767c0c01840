"""Hashes what decides a trial's result besides its config: its data, its files and its code.

A workdir stores these digests with each trial, and refuses to mix results from before and after
one of them has changed. Code is hashed by tracing it (see `pvjax.weights.fingerprint`), so an edit
counts only if it changes the computation. Nothing is compiled here.
"""

import contextlib
import functools
import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict

from pvjax.config import plugins
from pvjax.config.schema import flatten
from pvjax.errors import InputError
from pvjax.models.build import runtime_hyperparameters
from pvjax.sweep.manifest import DATA_FINGERPRINT
from pvjax.sweep.plan import Trial, naming_variant
from pvjax.tasks.config import OPTIMIZERS, TrainConfig
from pvjax.tasks.extra_metrics import metric_key
from pvjax.tasks.network import Batch, Model, Variables
from pvjax.tasks.registry import BUILT_IN, task_class
from pvjax.tasks.task import Task
from pvjax.train.forward import forward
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

_digests_in_this_process: dict[tuple, dict[str, str]] = {}
"""What each step with a user's code traced to, when this process first saw it."""


@dataclass(frozen=True)
class TrainingPass:
    """What tracing a network in training mode shows.

    Attributes:
        digest: The hash of the computation.
        outputs: The shapes of the network's outputs.
        hyperparameters_read: The runtime hyperparameters that the computation depends on.
    """

    digest: str
    outputs: Any
    hyperparameters_read: frozenset[str]


@dataclass(frozen=True)
class TracedStep:
    """The digests of a step's parts, by their names in messages, and its network's pass."""

    digests: dict[str, str]
    training: TrainingPass


def first_task(trial: Trial) -> Task:
    """Open the trial's task on fold 0, whatever its own, so that all folds have one identity."""
    data = trial.config.data.model_copy(update={"fold": 0})
    return task_class(trial.config.task)(trial.config.model_copy(update={"data": data}))


def identify(trials: list[Trial], tasks: Mapping[str, Task]) -> None:
    """Set the `inputs` and the `code` of each trial whose variant is in `tasks`.

    Args:
        trials: The whole plan.
        tasks: The `first_task` of each variant to identify, by its name.

    Raises:
        InputError: A variant's code cannot be traced, and so could not be trained either.
    """
    # A class stays the same object when a notebook edits a function that it calls, so traces of
    # a user's code must not outlive a launch.
    distinct_code = {_users_code(task) for task in tasks.values()}
    sources_by_code = {code: sources_of(code) for code in distinct_code}
    if any(sources_by_code.values()):
        for cached in (network_of, _trace_training_pass, Model.initial):
            cached.cache_clear()

    # Variants that differ only in runtime hyperparameters are traced once.
    traced: dict[tuple, tuple[Fingerprint, TrainingPass]] = {}
    file_digest = functools.cache(_file_digest)
    identities = {}
    for name, task in tasks.items():
        program = (Step.of(task), task.objective, task.dataset)
        if program not in traced:
            with naming_variant(name, len(tasks)):
                traced[program] = _fingerprint(task, sources_by_code[_users_code(task)])
        fingerprint, training = traced[program]
        identities[name] = _inputs(task, training, file_digest), fingerprint

    for trial in trials:
        if trial.name in identities:
            trial.inputs, trial.code = identities[trial.name]


@functools.lru_cache(maxsize=32)
def network_of(model: Model) -> Fingerprint:
    """Hash the network as it predicts. This is the fingerprint that a model file stores."""
    return of_network(model.module, model.shapes(), model.image_shape)


def _users_code(task: Task) -> tuple[object, ...]:
    """List the objects and `module:name`s through which a trial may run a user's code."""
    settings = flatten(task.config.model_dump())
    names = [plugins.hashable(settings.get(key)) for key in plugins.KEYS]
    return task.model.module, type(task), *names


def _inputs(
    task: Task, training: TrainingPass, file_digest: Callable[[Any], str]
) -> dict[str, str]:
    """Hash the data, its split and the files of weights, under their names in messages."""
    config, splits = task.config, task.splits
    inputs = {
        DATA_FINGERPRINT: task.dataset.fingerprint,
        "the data's split": digest(
            splits.train.tolist(), splits.val.tolist(), splits.test.tolist()
        ),
    }

    # Runtime hyperparameters are inputs of the compiled step, so the code's digest lacks them.
    for name, values in runtime_hyperparameters(task.module).items():
        if name in training.hyperparameters_read:
            rounded = [float(f"{value:.7g}") for value in values.ravel()]
            inputs[f"model.options.{name}"] = str(rounded)

    # An extra metric may change freely, unless it chooses the weights.
    monitor = metric_key(config.train.monitor or "")
    if monitor in task.metric_fingerprints:
        inputs[f"the monitored metric {monitor}"] = task.metric_fingerprints[monitor]

    files = {}
    for entry in config.model.pretrained_entries:
        files[f"model.pretrained ({entry.source})"] = source_files(entry.source)
    for key, name in config.earlier_models.items():
        if not name.startswith("@"):  # A trial of this sweep has an identity of its own.
            files[f"{key} ({name})"] = [locate(name)]
    for key, paths in files.items():
        if paths:
            inputs[f"the content of {key}"] = digest(*map(file_digest, paths))
    return inputs


def _file_digest(path: Any) -> str:
    """Hash a file's bytes."""
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _fingerprint(task: Task, sources: dict[str, str]) -> tuple[Fingerprint, TrainingPass]:
    """Hash all the code that a trial runs, given the digests of the user's source files in it."""
    batch = batch_shapes(task)
    try:
        traced = trace_step(task, batch)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{task.config.model.name} cannot be trained with these settings "
            f"({plugins.describe(error)}). Fix that, and launch again."
        ) from error

    # Compiled programs are cached by their step, which an edit of a called function leaves equal.
    if sources:
        key = (replace(Step.of(task), objective=task.objective), *batch.items())
        if _digests_in_this_process.setdefault(key, traced.digests) != traced.digests:
            raise InputError(
                "code that your model, loss or task calls has changed, and this process may hold "
                "programs compiled from the old code. Define them again too, or restart Python."
            )
    parts = traced.digests | _users_metrics(task)
    return Fingerprint(parts=parts, sources=sources), traced.training


def batch_shapes(task: Task) -> Batch:
    """Return the shapes of a training batch of two examples, as augmentation gets it."""
    shapes = {}
    for name, array in task.example_batch().items():
        dtype = np.float32 if name == "image" else array.dtype
        shapes[name] = jax.ShapeDtypeStruct((2, *array.shape[1:]), dtype)
    return shapes


def trace_step(task: Task, batch: Batch) -> TracedStep:
    """Trace each part of a trial's step on its own, so that a message can name what differs.

    Args:
        task: The trial's task.
        batch: Its `batch_shapes`.
    """
    model, objective = task.model, task.objective
    key = jax.eval_shape(jax.random.key, 0)
    augmentation, augmented = trace(objective.augment, key, batch)

    # Gradients take as long again to trace, and only a user's layers bring rules of their own.
    with_gradients = bool(sources_of([model.module]))
    training = _trace_training_pass(model, augmented["image"], with_gradients)

    def stand_in_network(images: jax.Array) -> Any:
        def output(like: jax.ShapeDtypeStruct) -> jax.Array:
            return jnp.full((len(images), *like.shape[1:]), images.sum())

        return jax.tree.map(output, training.outputs)

    def predict(images: jax.Array) -> Any:
        return objective.predict(stand_in_network, images)

    initial_weights, _ = model.initial()
    digests = network_of(model).parts | {
        "the network in training": training.digest,
        "the initial weights": initial_weights,
        "the augmentation": digest_of(augmentation, (key, batch)),
        "the loss": computed_by(jax.value_and_grad(objective.loss), training.outputs, augmented),
        "the prediction": computed_by(predict, augmented["image"]),
        "the optimizer": _optimizer_code(Step.of(task).train, model),
    }
    return TracedStep(digests, training)


@functools.lru_cache(maxsize=32)
def _trace_training_pass(model: Model, images: Any, with_gradients: bool) -> TrainingPass:
    """Trace the network in training mode, on `images` of a given shape.

    Sown losses are part of the computation. Sown metrics are not, as they change no result.
    """

    def training_pass(variables: Variables, images: jax.Array, key: jax.Array) -> Any:
        def apply(params: Any) -> Any:
            result = forward(model, variables | {"params": params}, images, np.float32, key)
            return (result.outputs, result.losses), result.statistics

        if not with_gradients:
            return apply(variables["params"])
        outputs, backward, statistics = jax.vjp(apply, variables["params"], has_aux=True)
        return outputs, statistics, backward(outputs)

    variables, key = model.shapes(), jax.eval_shape(jax.random.key, 0)
    jaxpr, ((outputs, _), *_) = trace(training_pass, variables, images, key)
    pass_digest = digest_of(jaxpr, (variables, images, key))

    # A digest knows each input by its path, and only if an output depends on it. So moving an
    # input into a list changes the digest exactly if that input is read.
    read = set()
    for name, value in variables.get("knobs", {}).items():
        moved = variables | {"knobs": variables["knobs"] | {name: [value]}}
        if digest_of(jaxpr, (moved, images, key)) != pass_digest:
            read.add(name)
    return TrainingPass(pass_digest, outputs, frozenset(read))


def _optimizer_code(train: TrainConfig, model: Model) -> str:
    """Hash the optimizer at a fixed learning rate and decay, since those are inputs of the step."""
    train = train.model_copy(update={"learning_rate": 0.01, "weight_decay": 0.1})
    if train.optimizer in OPTIMIZERS:  # Ours treat all kernels alike, so one will do.
        params = {"kernel": jax.ShapeDtypeStruct((4, 4), np.float32)}
        kernels = {"kernel": Kernel((0,), (1,), channels=train.muon_channels)}
        return optimizer_digest(train, params, kernels)
    # A user's optimizer may go by the parameters' names and shapes.
    return optimizer_digest(train, flatten_dict(model.shapes()["params"], sep="/"), {})


def optimizer_digest(train: TrainConfig, params: Any, kernels: Mapping[str, Kernel]) -> str:
    """Hash how the optimizer starts and how it updates.

    Args:
        train: The settings that choose the optimizer.
        params: The shapes of the parameters, by path.
        kernels: Those of them that are kernels.
    """
    transformation = optimizer(train, kernels)

    def loss(params: Any) -> Any:
        return sum(array.sum() for array in params.values())

    def update(gradients: Any, state: Any, params: Any) -> Any:
        for_line_search = {"value": loss(params), "grad": gradients, "value_fn": loss}
        return transformation.update(gradients, state, params, **for_line_search)

    init, state = trace(transformation.init, params)
    return digest(digest_of(init), computed_by(update, params, state, params))


def _users_metrics(task: Task) -> dict[str, str]:
    """Identify a user's metrics, which JAX cannot trace, by their values for fixed predictions."""
    if task.config.task in BUILT_IN:
        return {}
    images, outputs = task.size("val"), len(task.classes)
    predictions = (np.arange(images * outputs).reshape(images, outputs) * 0.618 + 0.1) % 1
    with contextlib.suppress(Exception):  # They may refuse such predictions.
        metrics = task.score("val", predictions.astype(np.float32)).metrics
        values = {f"the metric {name}": f"{value:.4g}" for name, value in metrics.items()}
        return values | {"the first metric": next(iter(metrics))}
    return {}
