"""The compiled half of classification."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import optax

from pvjax.data.augment import AugmentConfig, augment
from pvjax.tasks.classify.network import over_flips
from pvjax.tasks.network import Batch


@dataclass(frozen=True)
class ClassObjective:
    flips: str = "none"
    smoothing: float = 0.0
    augmentation: AugmentConfig = field(default_factory=AugmentConfig.model_construct)
    teacher_weight: float = 0.0
    teacher_temperature: float = 1.0

    def augment(self, key: jax.Array, batch: Batch) -> Batch:
        return batch | {"image": augment(key, batch["image"], self.augmentation)}

    def loss(self, outputs: jax.Array, batch: Batch) -> jax.Array:
        """Cross-entropy against smoothed labels, weighted by class.

        With a teacher: (1 − w)·CE + w·T²·KL(softmax(teacher/T) ‖ softmax(outputs/T)), after
        Hinton et al. The T² keeps the size of the gradient as T changes.
        """
        targets = jax.nn.one_hot(batch["label"], outputs.shape[-1])
        losses = optax.softmax_cross_entropy(outputs, optax.smooth_labels(targets, self.smoothing))
        if w := self.teacher_weight:
            t = self.teacher_temperature
            student, teacher = (jax.nn.log_softmax(x / t) for x in (outputs, batch["teacher"]))
            divergence = optax.losses.kl_divergence_with_log_targets(student, teacher)
            losses = (1 - w) * losses + w * t**2 * divergence
        return jnp.mean(batch["weight"] * losses)

    def predict(self, network: Callable[[jax.Array], jax.Array], images: jax.Array) -> jax.Array:
        return over_flips(network, images, self.flips)
