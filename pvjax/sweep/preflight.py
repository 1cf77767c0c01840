"""Finds mistakes in a trial's config, and estimates its cost, before anything is trained.

All but `check_monitor`, `check_pretrained` and `check_leaks` work from shapes alone, and need no
prepared data.
"""

import functools
import inspect
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import numpy as np
from flax.traverse_util import flatten_dict

from pvjax import console
from pvjax.config import plugins
from pvjax.config.schema import flatten
from pvjax.errors import InputError, unknown
from pvjax.layers.nnx_modules import FromNnx
from pvjax.models.build import build, static_part
from pvjax.models.cost import Cost, cost, traced
from pvjax.models.patterns import matches
from pvjax.sweep.plan import Trial, naming_variant, needs, one_of_each, sibling, with_dependencies
from pvjax.tasks.leaks import record_of, refuse_leak
from pvjax.tasks.network import Model
from pvjax.tasks.objective import check_hooks
from pvjax.tasks.registry import task_class
from pvjax.tasks.task import Task, inferred_shapes
from pvjax.train.feature_cache.trunk import Trunk, find_trunk
from pvjax.train.forward import forward
from pvjax.train.optimizer import check_optimizer
from pvjax.train.progress import monitored
from pvjax.train.step import Step
from pvjax.weights.fingerprint import sources_of, trace
from pvjax.weights.model_file import Description, locate
from pvjax.weights.pretrained import check_source
from pvjax.weights.targets import named_submodule

Shape = tuple[int, int, int]
"""The height, width and channels of one image."""

OPTIMIZER_COPIES = {"sgd": 1, "muon": 1, "adamw": 2}
"""How many arrays of each parameter's size an optimizer keeps. Any other is taken to keep two."""


class Network(NamedTuple):
    """A trial's module, without its runtime hyperparameters, and the images it will likely get."""

    module: nn.Module
    image_shape: Shape


def network_for(trial: Trial) -> Network:
    """Build a trial's network, with classes and an image size guessed from the unprepared data.

    Raises:
        InputError: The model cannot be built with these options, or for such images.
    """
    config = trial.config
    build(config.model.name, 2, config.model.options)  # A bad option need not wait for the data.
    classes, image_shape, _ = inferred_shapes(task_class(config.task), config.data)
    module = static_part(build(config.model.name, classes, config.model.options))
    cost_of(config.model.name, module, image_shape)
    return Network(module, image_shape)


def check_variants(chosen: list[Trial], trials: list[Trial]) -> None:
    """Apply `check` to one trial of each variant in `chosen`, and name the variant that fails."""
    variants = one_of_each(chosen)
    for name, trial in variants.items():
        with naming_variant(name, len(variants)):
            check(trial, trials)


def check(trial: Trial, trials: list[Trial]) -> Network:
    """Refuse a config that would fail later, and warn of one that would train badly.

    Args:
        trial: The trial to check.
        trials: The whole plan, in which to find the variants that it reads.

    Returns:
        The trial's network.

    Raises:
        InputError: The model, a hook, the optimizer or a file of weights cannot be used.
    """
    config = trial.config
    network = module, image_shape = network_for(trial)

    if sources_of([module]):
        _check_training_mode(config.model.name, network)
    if config.run.remat and isinstance(module, FromNnx):
        raise InputError(
            f"run.remat recomputes the blocks of a Linen model, and {config.model.name} is an NNX "
            "module. Use nnx.remat in it, and leave run.remat out."
        )
    check_hooks(config, module.classes, image_shape)
    check_optimizer(config.train)
    for name in config.run.callbacks:
        callback = plugins.function(name, "run.callbacks")
        plugins.check_options(callback, (), "run.callbacks", positional=3)

    for entry in config.model.pretrained_entries:
        check_source(entry.source)
        if entry.into:
            named_submodule(module, image_shape, entry.into)
    for model in config.earlier_models.values():
        if model.startswith("@"):
            sibling(trials, trial, model)
        else:
            locate(model)

    if config.train.microbatch_size == 1:
        _warn_of_starved_batch_norm(network)
    lora = Model.of(module, image_shape, config.model.lora).lora
    if config.model.freeze:
        _check_freeze(config.model.freeze, network, has_adapters=bool(lora.kernels))
    if trunk := _cached_trunk(trial, network):
        _warn_of_two_way_fusion(trunk, config.model.freeze)
    return network


def check_monitor(task: Task) -> None:
    """Raise an `InputError` if `train.monitor` is none of the task's metrics.

    Their names are found by scoring predictions that are all zero. If the task refuses those,
    the trainer makes this check when the trial starts.
    """
    if not task.config.train.monitor:
        return
    images = jax.ShapeDtypeStruct((task.size("val"), *task.model.image_shape), np.uint8)
    try:
        shapes = jax.eval_shape(Step.of(task).predict, task.model.shapes(), images)
        zeros = jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), shapes)
        with np.errstate(all="ignore"):
            metrics = task.score("val", zeros).metrics
    except Exception:  # A user's metrics may raise anything.
        return
    monitored(task, metrics)


def check_pretrained(tasks: Mapping[str, Task], trials: list[Trial]) -> None:
    """Load each variant's pretrained weights once, so that a misfit is refused before any training.

    It also warns of files that expect different inputs, since a model has only one normalisation.

    Args:
        tasks: A task of each variant that this launch trains, by name.
        trials: The whole plan.

    Raises:
        InputError: A file does not fit its model, or lacks some of its tensors.
    """
    variant_count, checked = len(one_of_each(trials)), set()
    for name, task in tasks.items():
        entries = task.config.model.pretrained_entries
        if (task.model, entries) in checked:
            continue
        checked.add((task.model, entries))
        with naming_variant(name, variant_count):
            reports = [task.with_pretrained(task.model.shapes(), entry)[1] for entry in entries]
        if len({(report.mean, report.std) for report in reports}) > 1:
            console.warn(
                f"the files of model.pretrained in {name} expect differently normalised images, "
                f"and all get those that {entries[-1].source} expects."
            )


def check_leaks(chosen: list[Trial], trials: list[Trial]) -> None:
    """Refuse an earlier model that has learnt, or will learn, held-out images of any fold.

    Args:
        chosen: The trials that this launch trains. Those that they read as `@variant` count too.
        trials: The whole plan.

    Raises:
        InputError: There is such a model.
    """
    # Seeds share their splits, so one trial stands for each variant and fold.
    by_split = {(trial.name, trial.fold): trial for trial in with_dependencies(trials, chosen)}
    variant_count = len(one_of_each(trials))
    for trial in by_split.values():
        if not trial.config.earlier_models:
            continue
        with naming_variant(trial.name, variant_count):
            task = task_class(trial.config.task)(trial.config)
            task.refuse_leaks()
            sources = needs(trials, trial)
            for key, name in trial.config.earlier_models.items():
                if name in sources:
                    refuse_leak(key, name, _future_model(sources[name]), task.dataset, task.splits)


def _future_model(trial: Trial) -> Description:
    """Describe only the data and the training images of the model that a trial will make."""
    task = task_class(trial.config.task)(trial.config)
    data = trial.settings["data"] | {"fingerprint": task.dataset.fingerprint}
    seen = record_of(task.dataset, task.splits.train, earlier=())
    return Description.model_construct(
        task=trial.config.task, classes=(), members=[], data=data, seen=seen
    )


def cost_of(name: str, module: nn.Module, image_shape: Shape) -> Cost:
    """Count the parameters of the model called `name`, and its operations for one image.

    Raises:
        InputError: It cannot be traced. The message gives the line, if that is the user's.
    """
    try:
        _check_signature(name, module)
        return cost(module, image_shape)
    except InputError as error:
        place = plugins.location(error)
        if place is None or place in str(error):
            raise
        raise InputError(f"{name}, at {place}: {error}") from error
    except Exception as error:
        height, width, _ = image_shape
        remedy = "Fix that line, or change" if plugins.location(error) else "Change"
        raise InputError(
            f"{name} cannot be built for {height}×{width} images with these options "
            f"({plugins.describe(error)}). {remedy} model.options or data.size."
        ) from error


def _check_signature(name: str, module: nn.Module) -> None:
    """Refuse a module that cannot be called both with and without `train`."""
    try:
        signature = inspect.signature(module.__call__)
        signature.bind(None, train=True)
        signature.bind(None)
    except TypeError:
        raise InputError(
            f"{name} must be callable as (images, train=False). Fix its __call__."
        ) from None


@functools.cache
def _check_training_mode(name: str, network: Network) -> None:
    """Trace a user's code in training mode too, so that a dry run finds its mistakes there."""
    model = Model(*network)

    def training_pass(variables: Any, images: jax.Array) -> Any:
        return forward(model, variables, images, np.float32, jax.random.key(0))

    try:
        trace(training_pass, model.shapes(), jax.ShapeDtypeStruct((2, *model.image_shape), "f"))
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{name} fails in training mode ({plugins.describe(error)}). Fix that."
        ) from error


@functools.cache
def _warn_of_two_way_fusion(trunk: Trunk, freeze: tuple[str, ...]) -> None:
    """Say so if a fusion that returns tokens keeps frozen blocks of the ViT out of the cache."""
    variables, _ = traced(trunk.module, trunk.image_shape)
    two_way, uncached = [], []
    for (name, *inner_path), outputs in flatten_dict(variables["intermediates"]).items():
        if inner_path != ["__call__"]:
            continue
        if name.startswith("fusion") and isinstance(outputs[0], tuple):
            two_way.append(name)
        elif name.startswith("block") and matches(name, freeze) and not trunk.holds(("", name)):
            uncached.append(name)
    if two_way and uncached:
        console.warn(
            f"{two_way[0]} is two-way, which rules out the feature cache for "
            f"{console.count(len(uncached), 'frozen block')} after it. They run at every step."
        )


@functools.cache
def _warn_of_starved_batch_norm(network: Network) -> None:
    """For a microbatch of one image, warn of the first BatchNorm whose map is a single cell."""
    variables, _ = traced(*network)
    outputs = flatten_dict(variables["intermediates"])
    for *layer, _ in flatten_dict(variables.get("batch_stats", {})):
        maps = jax.tree.leaves(outputs.get((*layer, "__call__")))
        if any(array.size == array.shape[-1] for array in maps):
            console.warn(
                f"the BatchNorm {'/'.join(layer)} would see one value per channel, and so pass "
                "nothing on. Raise train.batch_size or data.size, or lower train.accumulate."
            )
            return


@functools.cache
def _check_freeze(patterns: tuple[str, ...], network: Network, has_adapters: bool) -> None:
    """Refuse a pattern of `model.freeze` that matches no layer, and patterns that match all."""
    variables, _ = traced(*network)
    parameters = list(flatten_dict(variables["params"], sep="/"))
    layers = list(flatten_dict(variables["intermediates"], sep="/"))
    for pattern in patterns:
        if not any(matches(path, (pattern,)) for path in parameters + layers):
            raise unknown("layer in model.freeze", pattern, variables["params"])
    if not has_adapters and all(matches(path, patterns) for path in parameters):
        raise InputError("model.freeze leaves nothing to train. Leave out at least the head.")


def estimate(trial: Trial, trials: list[Trial]) -> dict[str, Any]:
    """Return the trial's row of `--dry-run`: its model's size, its work per step and its memory."""
    config = trial.config
    module, image_shape = network_for(trial)
    params, gmacs = cost(module, image_shape)
    row = {
        "name": trial.name,
        "seed": config.seed,
        "dir": trial.dir,
        "model": config.model.name,
        "input": "×".join(map(str, image_shape)),
        "params": params,
        "gmacs": gmacs,
        # A multiply-accumulate is two operations, and the backward pass costs two forward ones.
        "gflops_per_step": 2 * 3 * gmacs * config.train.batch_size,
        "memory_gb": chip_bytes(trial, trials, sharing=1) / 1e9,
    }
    if imports := plugins.modules_named(flatten(config.model_dump())):
        row["imports"] = " ".join(imports)
    return row


def trained_cost(trial: Trial, module: nn.Module, image_shape: Shape) -> Cost:
    """Return the cost of the layers that run at every step: all but those of a cached trunk."""
    network = Network(module, image_shape)
    trunk = _cached_trunk(trial, network)
    _, macs_by_layer = traced(module, image_shape)
    macs = 0
    for path, layer_macs in macs_by_layer.items():
        if trunk is None or not trunk.holds(("", *path)):
            macs += layer_macs
    return Cost(_count_values(network, "params", trunk), macs / 1e9)


def chip_bytes(trial: Trial, trials: list[Trial], sharing: int) -> float:
    """Estimate the bytes that a trial needs per device, if `sharing` devices split its batch."""
    network, train = network_for(trial), trial.config.train
    trunk = _cached_trunk(trial, network)

    # The weights, their gradients and the best so far; the optimizer's state; the moving average.
    copies = 3 + OPTIMIZER_COPIES.get(train.optimizer, 2) + (1 if train.ema else 0)
    trained_params = _count_values(network, "params", trunk)
    state_bytes: float = 4 * copies * trained_params
    if trial.config.run.shard_state:
        state_bytes /= sharing
    trunk_bytes = 4 * (cost(*network).params - trained_params)  # Each device holds it once.

    # The backward pass keeps about one array for each layer's output.
    bytes_per_value = 2 if train.activation_dtype == "bfloat16" else 4
    bytes_per_image = bytes_per_value * _count_values(network, "intermediates", trunk)
    return state_bytes + trunk_bytes + bytes_per_image * train.microbatch_size / sharing


def _cached_trunk(trial: Trial, network: Network) -> Trunk | None:
    """Find the frozen layers whose outputs `train.views` caches, if it is set."""
    if not trial.config.train.views:
        return None
    (module, image_shape), config = network, trial.config.model
    adapted = Model.of(module, image_shape, config.lora).lora.kernel_paths
    return find_trunk(module, config.freeze, image_shape, adapted)


@functools.cache
def _count_values(network: Network, collection: str, trunk: Trunk | None) -> int:
    """Count the numbers in one collection of variables, outside any cached trunk."""
    variables, _ = traced(*network)
    total = 0
    for path, arrays in flatten_dict({collection: variables[collection]}).items():
        if trunk is None or not trunk.holds(path):
            total += sum(math.prod(array.shape) for array in jax.tree.leaves(arrays))
    return total
