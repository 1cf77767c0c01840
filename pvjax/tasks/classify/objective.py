"""The part of classification that runs in the compiled step: mixing, the loss and the logits."""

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
    """The objective of a classifier.

    Beside its `image`, a batch holds each example's `label` and the `weight` of its class, both
    `[N]`. In distillation it also holds the `teacher`'s logits, `[N, classes]`.

    Attributes:
        flips: The flipped views over which predictions are averaged, as in `test.flips`.
        teacher_weight: The teacher's fraction of the loss, or 0 without a teacher.
        teacher_temperature: The temperature of both softmaxes in the teacher's term.
    """

    flips: str = "none"
    teacher_weight: float = 0.0
    teacher_temperature: float = 1.0

    def mix(self, key: jax.Array, batch: Batch) -> Batch:
        """Apply mixup or CutMix: each example takes a fraction λ of the one before it.

        The batch gains the `partner`'s label, and `mixed`, which is the partner's fraction of the
        new class weight. With those, cross-entropy comes to (1 − λ)·w·CE(label) + λ·w'·CE(partner).
        """
        if not (self.augmentation.mixup or self.augmentation.cutmix):
            return batch
        images, partner = batch["image"], jax.tree.map(lambda x: jnp.roll(x, 1, axis=0), batch)
        mask = mixing_mask(key, images.shape, self.augmentation)
        fraction = mask.reshape(len(mask), -1).mean(1)
        weight = (1 - fraction) * batch["weight"] + fraction * partner["weight"]
        changes = {
            "image": ((1 - mask) * images + mask * partner["image"]).astype(images.dtype),
            "partner": partner["label"],
            "weight": weight,
            "mixed": fraction * partner["weight"] / weight,
        }

        # A teacher's probabilities are mixed likewise, and turned back into logits.
        if self.teacher_weight:
            temperature, fraction = self.teacher_temperature, fraction[:, None]
            first = jax.nn.softmax(batch["teacher"] / temperature)
            second = jax.nn.softmax(partner["teacher"] / temperature)
            blend = (1 - fraction) * first + fraction * second
            changes["teacher"] = temperature * jnp.log(blend + 1e-30)
        return batch | changes

    def loss(self, outputs: jax.Array, batch: Batch) -> jax.Array:
        """Return the mean of the criterion L against smoothed labels, weighted by class.

        With a teacher, an example's loss is (1 − w)·L + w·T²·KL(softmax(teacher/T) ‖
        softmax(outputs/T)), after Hinton et al. The T² keeps the gradient's size as T changes.

        Args:
            outputs: The logits, `[N, classes]`.
            batch: The augmented batch.
        """
        classes = outputs.shape[-1]
        targets = jax.nn.one_hot(batch["label"], classes)
        if "partner" in batch:
            partner_targets = jax.nn.one_hot(batch["partner"], classes)
            targets += batch["mixed"][:, None] * (partner_targets - targets)
        targets = optax.smooth_labels(targets, self.smoothing)
        losses = self.criterion(outputs, targets, **dict(self.loss_options))

        if self.teacher_weight:
            weight, temperature = self.teacher_weight, self.teacher_temperature
            student = jax.nn.log_softmax(outputs / temperature)
            teacher = jax.nn.log_softmax(batch["teacher"] / temperature)
            divergence = optax.losses.kl_divergence_with_log_targets(student, teacher)
            losses = (1 - weight) * losses + weight * temperature**2 * divergence
        return jnp.mean(batch["weight"] * losses)

    def predict(self, network: Callable[[jax.Array], jax.Array], images: jax.Array) -> jax.Array:
        """Return the logits `[N, classes]`, averaged over the `flips`."""
        return over_flips(network, images, self.flips)
