"""The part of segmentation that runs in the compiled step: the loss and the prediction."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from pvjax.tasks.network import Batch
from pvjax.tasks.objective import SceneObjective


class MaskObjective(SceneObjective):
    """The loss and the predictions of a segmenter. Each class has its own sigmoid."""

    def loss(self, outputs: jax.Array, batch: Batch) -> jax.Array:
        """Sum the binary cross-entropy over the maps, and average it over pixels and classes.

        Args:
            outputs: Logits [N, H, W, maps, classes]: the fused map, and then the side maps.
            batch: `mask`, bool [N, H, W, classes]. It may also hold `ignored`, of the same shape,
                whose pixels are left out of the average.
        """
        targets = batch["mask"][..., None, :] * (1 - self.smoothing) + self.smoothing / 2
        losses = optax.sigmoid_binary_cross_entropy(outputs, targets).sum(-2)
        if "ignored" not in batch:
            return losses.mean()
        counted = ~batch["ignored"]
        return jnp.where(counted, losses, 0).sum() / jnp.maximum(counted.sum(), 1)

    def predict(self, network: Callable[[jax.Array], jax.Array], images: jax.Array) -> jax.Array:
        """Return the logits of the fused map, [N, H, W, classes]."""
        return network(images)[..., 0, :]
