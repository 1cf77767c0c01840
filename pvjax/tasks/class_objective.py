"""The compiled half of classification."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import optax

from pvjax.data.augment import AugmentConfig, augment
from pvjax.tasks.task import Batch

FLIPS = {"none": [()], "mirror": [(), (2,)], "all": [(), (2,), (1,), (1, 2)]}


@dataclass(frozen=True)
class ClassObjective:
    flips: str = "none"
    smoothing: float = 0.0
    augmentation: AugmentConfig = field(default_factory=AugmentConfig)

    def augment(self, key: jax.Array, batch: Batch) -> Batch:
        return batch | {"image": augment(key, batch["image"], self.augmentation)}

    def loss(self, outputs: jax.Array, batch: Batch) -> jax.Array:
        """Cross-entropy against smoothed labels, weighted by class."""
        targets = jax.nn.one_hot(batch["label"], outputs.shape[-1])
        losses = optax.softmax_cross_entropy(outputs, optax.smooth_labels(targets, self.smoothing))
        return jnp.mean(batch["weight"] * losses)

    def predict(self, network: Callable[[jax.Array], jax.Array], images: jax.Array) -> jax.Array:
        """Logits, averaged over the flips."""
        views = jnp.stack([jnp.flip(images, axes) for axes in FLIPS[self.flips]], axis=1)
        logits = network(views.reshape(-1, *images.shape[1:]))
        return logits.reshape(*views.shape[:2], -1).mean(1)
