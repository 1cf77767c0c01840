"""What can be known before training: mistakes in a trial's config, and its cost."""

import functools
import inspect
import math
from typing import Any

import flax.linen as nn
import jax
from flax.traverse_util import flatten_dict

from pvjax import console
from pvjax.config import plugins
from pvjax.config.schema import flatten
from pvjax.errors import InputError, unknown
from pvjax.models.build import build, static_part
from pvjax.models.cost import Cost, cost, traced
from pvjax.sweep.plan import Trial, sibling
from pvjax.tasks.objective import check_hooks
from pvjax.tasks.registry import task_class
from pvjax.tasks.task import inferred_shapes
from pvjax.train.feature_cache.trunk import Trunk, find_trunk
from pvjax.train.freeze import matches
from pvjax.train.optimizer import check_optimizer
from pvjax.weights.model_file import locate
from pvjax.weights.pretrained import check_source

Shape = tuple[int, int, int]
OPTIMIZER_COPIES = {"sgd": 1, "muon": 1, "adamw": 2}


def check(trial: Trial, trials: list[Trial]) -> tuple[nn.Module, Shape]:
    """Refuse what would fail later. Returns the network and the images that it will likely get."""
    config = trial.config
    build(config.model.name, 2, config.model.options)
    classes, shape, _ = inferred_shapes(task_class(config.task), config.data)
    module = static_part(build(config.model.name, classes, config.model.options))
    cost_of(config.model.name, module, shape)
    check_hooks(config, classes, shape)
    check_optimizer(config.train)
    for name in config.run.callbacks:
        plugins.check_options(plugins.function(name, "run.callbacks"), (), "run.callbacks", (), 3)
    for source in config.model.pretrained:
        check_source(source)
    for model in config.earlier_models.values():
        sibling(trials, trial, model) if model.startswith("@") else locate(model)
    if config.train.microbatch_size == 1:
        _check_batch_norms(module, shape)
    if config.model.freeze:
        _check_freeze(config.model.freeze, module, shape)
    if config.train.views:
        find_trunk(module, config.model.freeze, shape)
    return module, shape


def cost_of(name: str, module: nn.Module, shape: Shape) -> Cost:
    try:
        _check_call(name, module)
        return cost(module, shape)
    except InputError:
        raise
    except Exception as error:
        remedy = "Fix that line, or change" if plugins.location(error) else "Change"
        raise InputError(
            f"{name} cannot be built for {shape[0]}×{shape[1]} images with these options "
            f"({plugins.describe(error)}). {remedy} model.options or data.size."
        ) from error


def _check_call(name: str, module: nn.Module) -> None:
    try:
        inspect.signature(module.__call__).bind(None, train=True)
        inspect.signature(module.__call__).bind(None)
    except TypeError:
        raise InputError(
            f"{name} must be callable as (images, train=False). Fix its __call__."
        ) from None


def estimate(trial: Trial, trials: list[Trial]) -> dict[str, Any]:
    """A row of `--dry-run`. A training image costs a forward pass and two more for gradients."""
    module, shape = check(trial, trials)
    config, train = trial.config, trial.config.train
    params, gmacs = cost(module, shape)
    own = " ".join(plugins.modules_named(flatten(config.model_dump())))
    return {
        "name": trial.name,
        "seed": config.seed,
        "dir": trial.dir,
        "model": config.model.name,
        "input": "×".join(map(str, shape)),
        "params": params,
        "gmacs": gmacs,
        "gflops_per_step": 6 * gmacs * train.batch_size,
        "memory_gb": chip_bytes(trial, trials, sharing=1) / 1e9,
    } | ({"imports": own} if own else {})


def trained_cost(trial: Trial, module: nn.Module, shape: Shape) -> Cost:
    """Of the layers outside a cached trunk."""
    config, macs = trial.config, traced(module, shape)[1]
    trunk = find_trunk(module, config.model.freeze, shape) if config.train.views else None
    outside = (count for path, count in macs.items() if not (trunk and trunk.holds(("", *path))))
    return Cost(_size(module, shape, "params", trunk), sum(outside) / 1e9)


def chip_bytes(trial: Trial, trials: list[Trial], sharing: int) -> float:
    """Roughly what a trial needs on each of the devices that share its batch."""
    module, shape = check(trial, trials)
    train = trial.config.train
    # Weights, their gradients, and the best so far; then the optimizer's and the average.
    copies = 3 + OPTIMIZER_COPIES.get(train.optimizer, 2) + bool(train.ema)
    trunk = find_trunk(module, trial.config.model.freeze, shape) if train.views else None
    params, activations = (_size(module, shape, of, trunk) for of in ("params", "intermediates"))
    state = 4 * copies * params / (sharing if trial.config.run.shard_state else 1)
    state += 4 * (cost(module, shape).params - params)  # A cached trunk is held once, and whole.
    width = 2 if train.activation_dtype == "bfloat16" else 4
    return state + width * activations * train.microbatch_size / sharing


@functools.cache
def _size(module: nn.Module, shape: Shape, collection: str, trunk: Trunk | None) -> int:
    """Outside a cached trunk. The backward pass keeps about one array for each layer's output."""
    arrays = flatten_dict({collection: traced(module, shape)[0][collection]})
    outside = [x for path, x in arrays.items() if not (trunk and trunk.holds(path))]
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(outside))


@functools.cache
def _check_batch_norms(module: nn.Module, shape: Shape) -> None:
    """For a microbatch of one image."""
    variables = traced(module, shape)[0]
    outputs = flatten_dict(variables["intermediates"])
    for *layer, _ in flatten_dict(variables.get("batch_stats", {})):
        if any(x.size == x.shape[-1] for x in jax.tree.leaves(outputs.get((*layer, "__call__")))):
            console.warn(
                f"the BatchNorm {'/'.join(layer)} would see one value a channel, and then passes "
                "nothing on. Raise train.batch_size or data.size, or lower train.accumulate."
            )
            return


@functools.cache
def _check_freeze(patterns: tuple[str, ...], module: nn.Module, shape: Shape) -> None:
    params = traced(module, shape)[0]["params"]
    paths = list(flatten_dict(params, sep="/"))
    layers = list(flatten_dict(traced(module, shape)[0]["intermediates"], sep="/"))
    for pattern in patterns:
        if not any(matches(path, (pattern,)) for path in paths + layers):
            raise unknown("layer in model.freeze", pattern, params)
    if all(matches(path, patterns) for path in paths):
        raise InputError("model.freeze leaves nothing to train. Leave out at least the head.")
