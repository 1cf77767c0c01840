"""Update directions and rates. The rate is an input of the step, so it never forces a compile."""

import math

import jax
import jax.numpy as jnp
import optax

from pvjax.config import TrainConfig

Params = dict[str, jax.Array]


def learning_rate(config: TrainConfig, step: int, steps: int) -> float:
    """A linear warm-up, then the schedule over the remaining steps."""
    warmup = round(config.warmup * steps)
    if step < warmup:
        return config.learning_rate * (step + 1) / warmup
    done = (step - warmup) / (steps - warmup)
    shapes = {"constant": 1, "linear": 1 - done, "cosine": (1 + math.cos(math.pi * done)) / 2}
    return config.learning_rate * shapes[config.schedule]


def direction(config: TrainConfig) -> optax.GradientTransformation:
    """Takes gradients by path to d, for θ ← θ − rate·d.

    Weight decay joins SGD's gradient, and is decoupled from the others', as in PyTorch.
    """
    clip = optax.clip_by_global_norm(config.clip_norm) if config.clip_norm else optax.identity()
    decay = optax.add_decayed_weights(
        config.weight_decay, lambda params: {path: path.endswith("kernel") for path in params}
    )
    if config.optimizer == "sgd":
        return optax.chain(clip, decay, optax.trace(config.momentum))
    scaled = optax.scale_by_adam(config.momentum)
    if config.optimizer == "muon":
        muon = optax.chain(
            optax.trace(config.momentum, nesterov=True),
            optax.stateless_with_tree_map(lambda update, _: _orthogonalised(update)),
        )
        scaled = optax.partition({"muon": muon, "adam": scaled}, _muon_labels)
    return optax.chain(clip, scaled, decay)


def _muon_labels(params: Params) -> dict[str, str]:
    """Muon suits the matrices between hidden layers; the first, last and thin ones keep Adam."""

    def hidden(path: str, value: jax.Array) -> bool:
        wide = path.endswith("kernel") and min(value.shape[-2:]) >= 16
        return wide and not path.startswith("head")

    return {path: "muon" if hidden(path, value) else "adam" for path, value in params.items()}


def _orthogonalised(update: jax.Array) -> jax.Array:
    """Muon (Jordan et al.): five Newton-Schulz steps bring all singular values near 1.

    The result has an RMS of 0.2, like Adam's updates, so that both take the same rate.
    """
    matrix = update.reshape(-1, update.shape[-1])
    tall = matrix.shape[0] > matrix.shape[1]
    x = matrix.T if tall else matrix
    x /= jnp.linalg.norm(x) + 1e-12
    for _ in range(5):
        gram = x @ x.T
        x = (3.4445 * jnp.eye(len(x)) - 4.7750 * gram + 2.0315 * gram @ gram) @ x
    return 0.2 * max(x.shape) ** 0.5 * (x.T if tall else x).reshape(update.shape)
