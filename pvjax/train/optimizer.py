"""Update directions and rates. The rate is an input of the step, so it never forces a compile."""

import math
from collections.abc import Mapping
from typing import Any, cast

import jax
import optax

from pvjax import ops
from pvjax.tasks.config import TrainConfig
from pvjax.train.kernels import Kernel
from pvjax.train.mesh import shared_out

Params = dict[str, jax.Array]


def learning_rate(config: TrainConfig, step: int, steps: int) -> float:
    """A linear warm-up, then the schedule over the remaining steps."""
    warmup = round(config.warmup * steps)
    if step < warmup:
        return config.learning_rate * (step + 1) / warmup
    done = (step - warmup) / (steps - warmup)
    shapes = {"constant": 1, "linear": 1 - done, "cosine": (1 + math.cos(math.pi * done)) / 2}
    return config.learning_rate * shapes[config.schedule]


def direction(config: TrainConfig, kernels: Mapping[str, Kernel]) -> optax.GradientTransformation:
    """Takes gradients by path to d, for θ ← θ − rate·d. Its state does not depend on `kernels`.

    Only kernels decay. The decay joins SGD's gradient, and is decoupled from the others', as in
    PyTorch. Muon suits the matrices between hidden layers; heads and thin kernels keep Adam.
    """
    clip = optax.clip_by_global_norm(config.clip_norm) if config.clip_norm else optax.identity()
    decay = optax.add_decayed_weights(
        config.weight_decay, lambda params: {path: path in kernels for path in params}
    )
    if config.optimizer == "sgd":
        return optax.chain(clip, decay, optax.trace(config.momentum))
    if config.optimizer == "adamw":
        return optax.chain(clip, optax.scale_by_adam(config.momentum), decay)
    hidden = {p: k for p, k in kernels.items() if not k.head and k.channels >= config.muon_channels}
    return optax.chain(clip, _adam_with_muon(config.momentum, hidden), decay)


def _adam_with_muon(beta: float, hidden: Mapping[str, Kernel]) -> optax.GradientTransformation:
    """Adam, but a hidden kernel moves by Muon (Jordan et al.): UVᵀ, where UΣVᵀ = β·m + (1 − β)·g.

    Both read the one momentum m. UVᵀ is scaled to an RMS of 0.2, like Adam's updates, so that both
    take the same rate.
    """
    adam = optax.scale_by_adam(beta)

    def update(gradients: Any, state: Any, params: Any = None) -> tuple[Params, optax.OptState]:
        updates: Any
        updates, state = adam.update(gradients, state)
        ahead = {
            p: beta * state.mu[p] + (1 - beta) * g for p, g in gradients.items() if p in hidden
        }
        costs = {path: x.size * hidden[path].channels for path, x in ahead.items()}
        moves = shared_out(lambda path, x: _orthogonalised(x, hidden[path]), ahead, costs)
        return updates | moves, state

    return optax.GradientTransformation(adam.init, update)


def _orthogonalised(x: jax.Array, kernel: Kernel) -> jax.Array:
    side = max(math.prod(x.shape[a] for a in of) for of in (kernel.inputs, kernel.outputs))
    if ops.on_one_cpu():
        return 0.2 * side**0.5 * ops.polar(x, kernel.inputs, kernel.outputs)
    axes = optax.contrib.MuonDimensionNumbers(kernel.inputs, kernel.outputs)
    muon = optax.contrib.scale_by_muon(
        beta=0, eps=1e-12, nesterov=False, weight_dimension_numbers=axes
    )
    return 0.2 * side**0.5 * cast(jax.Array, muon.update(x, muon.init(x))[0])
