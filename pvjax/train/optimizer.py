"""Optimizers and learning rates. Gradients and parameters are flat dicts, by path."""

import functools
import inspect
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from pvjax import ops
from pvjax.config import plugins
from pvjax.tasks.config import OPTIMIZERS, TrainConfig
from pvjax.train.kernels import Kernel
from pvjax.train.muon import devices_per_batch, orthogonalise_kernels

Params = Any

MAX_JOINED_SIZE = 1 << 18
"""Copying a larger array takes longer than the kernel launch that joining it would save."""


def learning_rate(config: TrainConfig, step: int, steps: int) -> float:
    """A linear warm-up, then the schedule over the remaining steps."""
    warmup = round(config.warmup * steps)
    if step < warmup:
        return config.learning_rate * (step + 1) / warmup
    done = (step - warmup) / (steps - warmup)
    shapes = {"constant": 1, "linear": 1 - done, "cosine": (1 + math.cos(math.pi * done)) / 2}
    return config.learning_rate * shapes[config.schedule]


def optimizer(
    config: TrainConfig, kernels: Mapping[str, Kernel]
) -> optax.GradientTransformationExtraArgs:
    """Its state does not depend on `kernels`, and the learning rate and the decay may be traced.

    Only kernels decay. The decay joins SGD's gradient, and is decoupled from the others', as in
    PyTorch. Muon suits the matrices between hidden layers; heads and thin kernels keep Adam.
    """

    def decay(factor: float) -> optax.GradientTransformation:
        return optax.add_decayed_weights(factor, lambda params: {p: p in kernels for p in params})

    rate, factor, beta = config.learning_rate, config.weight_decay, config.momentum
    hidden = {p: k for p, k in kernels.items() if not k.head and k.channels >= config.muon_channels}
    if config.optimizer == "sgd":
        links = [decay(factor), optax.trace(beta), optax.scale(-rate)]
    elif config.optimizer == "adamw":
        links = [optax.scale_by_adam(beta), decay(factor), optax.scale(-rate)]
    elif config.optimizer == "muon":
        links = [_adam_with_muon(beta, hidden), decay(factor), optax.scale(-rate)]
    else:
        ours = "weight_decay" not in dict(config.optimizer_options)
        links = [_from_factory(config), decay(-rate * factor * ours)]
    clip = _clip_by_norm(config.clip_norm) if config.clip_norm else optax.identity()
    return optax.chain(clip, *links)


def check_optimizer(config: TrainConfig) -> None:
    if config.optimizer not in OPTIMIZERS:
        factory = plugins.function(config.optimizer, "train.optimizer")
        options, given = config.optimizer_options, ("learning_rate",)
        plugins.check_options(factory, options, "train.optimizer_options", given)


def starting_state(config: TrainConfig, params: Params) -> optax.OptState:
    """On the host. Our own optimizers start from zeros, which need nothing compiled."""
    if config.optimizer not in OPTIMIZERS:
        return jax.device_get(jax.jit(optimizer(config, {}).init)(params))
    shapes = _own_init(config.optimizer).eval_shape(params)
    return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)


@functools.cache
def _own_init(name: str) -> Any:
    """No setting changes the shapes of its state, so a sweep traces it once."""
    return jax.jit(optimizer(TrainConfig(optimizer=name), {}).init)


def _from_factory(config: TrainConfig) -> optax.GradientTransformation:
    """Its own decay is off unless the options set it. Random keys are stored as their bits."""
    factory, options = plugins.function(config.optimizer, "train.optimizer"), {}
    if "weight_decay" in inspect.signature(factory).parameters:
        options["weight_decay"] = 0.0
    made = factory(learning_rate=config.learning_rate, **options | dict(config.optimizer_options))
    inner = optax.with_extra_args_support(made)

    def is_key(leaf: Any) -> bool:
        return jax.dtypes.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.prng_key)

    def stored(state: Any) -> Any:
        return jax.tree.map(lambda x: jax.random.key_data(x) if is_key(x) else x, state)

    def update(gradients: Params, state: Any, params: Params = None, **more: Any) -> tuple:
        state = jax.tree.map(
            lambda x, like: jax.random.wrap_key_data(x) if is_key(like) else x,
            state,
            jax.eval_shape(inner.init, params),
        )
        updates, state = inner.update(gradients, state, params, **more)
        return updates, stored(state)

    return optax.GradientTransformationExtraArgs(lambda params: stored(inner.init(params)), update)


def _adam_with_muon(beta: float, hidden: Mapping[str, Kernel]) -> optax.GradientTransformation:
    """Adam, but a hidden kernel moves by Muon (Jordan et al.): UVᵀ, where UΣVᵀ = β·m + (1 − β)·g.

    Both read the one momentum m. UVᵀ is scaled to an RMS of 0.2, like Adam's updates, so that both
    take the same learning rate.
    """
    adam = optax.scale_by_adam(beta)

    def update(gradients: Any, state: Any, params: Any = None) -> tuple[Params, optax.OptState]:
        updates: Any
        unread = {path: state.nu[path] for path in gradients if path in hidden}
        updates, state = adam.update(gradients, state)
        state = state._replace(nu=state.nu | unread)  # So Muon's kernels cost no second moment.
        ahead = {
            p: beta * state.mu[p] + (1 - beta) * g for p, g in gradients.items() if p in hidden
        }
        return updates | orthogonalise_kernels(ahead, hidden), state

    return optax.GradientTransformation(adam.init, update)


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
