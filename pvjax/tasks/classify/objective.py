"""The compiled half of classification."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import optax

from pvjax.data.augment import mixing_mask
from pvjax.tasks.classify.network import over_flips
from pvjax.tasks.network import Batch
from pvjax.tasks.objective import Objective


@dataclass(frozen=True, kw_only=True)
class ClassObjective(Objective):
    flips: str = "none"
    teacher_weight: float = 0.0
    teacher_temperature: float = 1.0

    def mix(self, key: jax.Array, batch: Batch) -> Batch:
        """Each example takes a fraction λ of the one before it, and so does a teacher's softmax.

        `mixed` is the partner's fraction of the class weight, so that cross-entropy comes to
        (1 − λ)·w·CE(label) + λ·w'·CE(partner).
        """
        if not (self.augmentation.mixup or self.augmentation.cutmix):
            return batch
        images, partner = batch["image"], jax.tree.map(lambda x: jnp.roll(x, 1, axis=0), batch)
        mask = mixing_mask(key, images.shape, self.augmentation)
        fraction = mask.reshape(len(mask), -1).mean(1)
        weight = (1 - fraction) * batch["weight"] + fraction * partner["weight"]
        batch = batch | {"weight": weight, "mixed": fraction * partner["weight"] / weight}
        if self.teacher_weight:
            t, fraction = self.teacher_temperature, fraction[:, None]
            own, other = (jax.nn.softmax(x["teacher"] / t) for x in (batch, partner))
            batch["teacher"] = t * jnp.log((1 - fraction) * own + fraction * other + 1e-30)
        images = ((1 - mask) * images + mask * partner["image"]).astype(images.dtype)
        return batch | {"image": images, "partner": partner["label"]}

    def loss(self, outputs: jax.Array, batch: Batch) -> jax.Array:
        """The criterion L against smoothed labels, weighted by class.

        With a teacher: (1 − w)·L + w·T²·KL(softmax(teacher/T) ‖ softmax(outputs/T)), after
        Hinton et al. The T² keeps the size of the gradient as T changes.
        """
        targets = jax.nn.one_hot(batch["label"], outputs.shape[-1])
        if "partner" in batch:
            others = jax.nn.one_hot(batch["partner"], outputs.shape[-1])
            targets += batch["mixed"][:, None] * (others - targets)
        targets = optax.smooth_labels(targets, self.smoothing)
        losses = self.criterion(outputs, targets, **dict(self.loss_options))
        if w := self.teacher_weight:
            t = self.teacher_temperature
            student, teacher = (jax.nn.log_softmax(x / t) for x in (outputs, batch["teacher"]))
            divergence = optax.losses.kl_divergence_with_log_targets(student, teacher)
            losses = (1 - w) * losses + w * t**2 * divergence
        return jnp.mean(batch["weight"] * losses)

    def predict(self, network: Callable[[jax.Array], jax.Array], images: jax.Array) -> jax.Array:
        return over_flips(network, images, self.flips)
