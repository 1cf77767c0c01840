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
            optax.stateless(lambda updates, _: _orthogonalised(updates)),
        )
        scaled = optax.partition({"muon": muon, "adam": scaled}, _muon_labels)
    return optax.chain(clip, scaled, decay)


def _muon_labels(params: Params) -> dict[str, str]:
    """Muon suits the matrices between hidden layers; the first, last and thin ones keep Adam."""

    def hidden(path: str, value: jax.Array) -> bool:
        wide = path.endswith("kernel") and min(value.shape[-2:]) >= 16
        return wide and not path.startswith("head")

    return {path: "muon" if hidden(path, value) else "adam" for path, value in params.items()}


def _orthogonalised(updates: Params) -> Params:
    """Kernels of one shape go through together, as many small products cost more than a few."""
    leaves, structure = jax.tree.flatten(updates)
    for shape in dict.fromkeys(leaf.shape for leaf in leaves):
        places = [i for i, leaf in enumerate(leaves) if leaf.shape == shape]
        stack = jnp.stack([leaves[i].reshape(-1, shape[-1]) for i in places])
        tall = stack.shape[1] > stack.shape[2]
        stack = _newton_schulz(stack.mT).mT if tall else _newton_schulz(stack)
        for i, matrix in zip(places, stack, strict=True):
            leaves[i] = matrix.reshape(shape)
    return jax.tree.unflatten(structure, leaves)


def _newton_schulz(x: jax.Array) -> jax.Array:
    """Muon (Jordan et al.): five steps bring all singular values of wide matrices near 1.

    The result has an RMS of 0.2, like Adam's updates, so that both take the same rate.
    """

    def polish(_: int, x: jax.Array) -> jax.Array:
        gram = x @ x.mT
        return (3.4445 * jnp.eye(x.shape[1]) - 4.7750 * gram + 2.0315 * gram @ gram) @ x

    x /= jnp.linalg.norm(x, axis=(1, 2), keepdims=True) + 1e-12
    return 0.2 * x.shape[2] ** 0.5 * jax.lax.fori_loop(0, 5, polish, x)
