"""The loss of multi-label classification, which asks one yes-or-no question for each class."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import optax

from pvjax.tasks.classify.objective import ClassObjective
from pvjax.tasks.network import Batch


@dataclass(frozen=True, kw_only=True)
class MultiLabelObjective(ClassObjective):
    """A classifier's objective for batches whose `label` is `[N, classes]` of 0 and 1."""

    def loss(self, outputs: jax.Array, batch: Batch) -> jax.Array:
        """Return the mean of the criterion over the images and the classes.

        A class's logit z becomes the pair (0, z) for "absent" and "present", whose softmax is the
        sigmoid of z. So cross-entropy is the binary one, and the focal loss or a user's loss
        needs no second form.

        Args:
            outputs: The logits, `[N, classes]`.
            batch: The augmented batch.
        """
        present = batch["label"]
        if "partner" in batch:
            present += batch["mixed"][:, None] * (batch["partner"] - present)
        logits = jnp.stack([jnp.zeros_like(outputs), outputs], axis=-1).reshape(-1, 2)
        targets = jnp.stack([1 - present, present], axis=-1).reshape(-1, 2)
        targets = optax.smooth_labels(targets, self.smoothing)
        losses = self.criterion(logits, targets, **dict(self.loss_options))
        return jnp.mean(batch["weight"][:, None] * losses.reshape(outputs.shape))
