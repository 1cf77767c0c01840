"""The optimizer of a trial, its learning rate schedule, and the decay of its moving average.

Parameters, gradients and updates are flat dicts by path, such as `{"head/kernel": array}`.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from pvjax import ops
from pvjax.tasks.config import OPTIMIZERS, TrainConfig
from pvjax.train import factories
from pvjax.train.kernels import Kernel
from pvjax.train.muon import devices_per_batch, scale_by_muon

Params = Any

MAX_JOINED_SIZE = 1 << 18
"""Copying a larger array takes longer than the kernel launch that joining it would save."""


def learning_rate(config: TrainConfig, step: int, steps: int) -> float:
    """Return the learning rate of one step: a linear warm-up, and then `train.schedule`.

    Args:
        config: The training settings.
        step: The step, counted from 0.
        steps: The number of steps in the whole trial.
    """
    warmup_steps = config.warmup_steps(steps)
    if step < warmup_steps:
        return config.learning_rate * (step + 1) / warmup_steps
    progress = (step - warmup_steps) / (steps - warmup_steps)
    factors = {
        "constant": 1,
        "linear": 1 - progress,
        "cosine": (1 + math.cos(math.pi * progress)) / 2,
    }
    return config.learning_rate * factors[config.schedule]


def ema_decay(limit: float, step: jax.Array) -> jax.Array:
    """Return the moving average's decay at a step: min(limit, (1 + step) / (10 + step)).

    The ramp is TensorFlow's. It lets the average forget the initial weights early.
    """
    return jnp.minimum(limit, (1 + step) / (10 + step))


def optimizer(
    config: TrainConfig, kernels: Mapping[str, Kernel]
) -> optax.GradientTransformationExtraArgs:
    """Build the transformation from gradients to the updates that are added to the parameters.

    Only kernels decay. As in PyTorch, SGD adds the decay to the gradient, and AdamW and Muon
    decouple it.

    Args:
        config: The training settings. Its learning rate and weight decay may be traced arrays.
        kernels: The parameters that are kernels, by path. The shapes of the optimizer's state do
            not depend on them, so `{}` will do for `init`.
    """

    def is_kernel(params: Params) -> dict[str, bool]:
        return {path: path in kernels for path in params}

    # Checkpoints name the state's arrays by their place in this chain, so keep the order.
    clip = _clip_by_norm(config.clip_norm) if config.clip_norm else optax.identity()
    if config.optimizer not in OPTIMIZERS:
        return optax.chain(clip, *factories.transformations(config, is_kernel))

    decay = optax.add_decayed_weights(config.weight_decay, is_kernel)
    descend = optax.scale(-config.learning_rate)
    if config.optimizer == "sgd":
        return optax.chain(clip, decay, optax.trace(config.momentum), descend)
    if config.optimizer == "adamw":
        return optax.chain(clip, optax.scale_by_adam(config.momentum), decay, descend)

    # Muon suits the matrices between hidden layers. Heads and thin kernels keep Adam.
    hidden = {}
    for path, kernel in kernels.items():
        if not kernel.head and kernel.channels >= config.muon_channels:
            hidden[path] = kernel
    return optax.chain(clip, scale_by_muon(config.momentum, hidden), decay, descend)


def check_optimizer(config: TrainConfig) -> None:
    """Raise `InputError` if `train.optimizer` names a factory that cannot take these settings."""
    if config.optimizer not in OPTIMIZERS:
        factories.check(config)


def starting_state(
    config: TrainConfig, params: Params, peak_learning_rate: float | None = None
) -> optax.OptState:
    """Return the optimizer's state before the first step, as arrays on the host.

    Args:
        config: The training settings.
        params: The parameters that train.
        peak_learning_rate: If given, it replaces the learning rate in `config`.
    """
    peak = np.float32(peak_learning_rate or config.learning_rate)
    if config.optimizer in OPTIMIZERS:
        # These start from zeros whatever the settings, so nothing needs to be compiled.
        init = _jitted_init(TrainConfig(optimizer=config.optimizer), None)
        return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), init.eval_shape(params, peak))
    init = _jitted_init(config, factories.find(config.optimizer))
    return jax.device_get(init(params, peak))


@functools.lru_cache(maxsize=32)
def _jitted_init(config: TrainConfig, factory: Callable | None) -> Any:
    """Return a jitted function from the parameters and the peak learning rate to the first state.

    `factory` is only there for the cache's key, since a notebook may redefine it.
    """

    def init(params: Params, peak: jax.Array) -> optax.OptState:
        return optimizer(config.model_copy(update={"learning_rate": peak}), {}).init(params)

    return jax.jit(init)


def gradient_norm(gradients: Params) -> jax.Array:
    """Return the Euclidean norm of all the gradients together.

    An accelerator would launch a kernel for each array's sum, so there the small arrays are
    joined first. That is not done on several devices, where it would gather sharded arrays.
    """
    arrays = list(gradients.values())
    small = [x.ravel() for x in arrays if x.size <= MAX_JOINED_SIZE]
    if small and ops.by_platform(cpu=False, accelerator=devices_per_batch() == 1):
        large = [x for x in arrays if x.size > MAX_JOINED_SIZE]
        arrays = [jnp.concatenate(small), *large]
    return jnp.sqrt(sum(jnp.vdot(x, x) for x in arrays))


def _clip_by_norm(max_norm: float) -> optax.GradientTransformation:
    """Clip as `optax.clip_by_global_norm` does, but by the norm that the step logs anyway."""

    def clip(gradients: Params, params: Params) -> Params:
        factor = jnp.minimum(1, max_norm / gradient_norm(gradients))
        return optax.tree.scale(factor, gradients)

    return optax.stateless(clip)
