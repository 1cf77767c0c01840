"""The compiled half of segmentation."""

from collections.abc import Callable

import jax
import optax

from pvjax.tasks.network import Batch
from pvjax.tasks.objective import SceneObjective


class MaskObjective(SceneObjective):
    """A batch holds a bool `mask` [N, H, W, classes]. Each class has its own sigmoid."""

    def loss(self, outputs: jax.Array, batch: Batch) -> jax.Array:
        """Deep supervision: Σₘ BCE(mapₘ, mask), over the fused map and every side map."""
        targets = batch["mask"][..., None, :] * (1 - self.smoothing) + self.smoothing / 2
        return optax.sigmoid_binary_cross_entropy(outputs, targets).sum(-2).mean()

    def predict(self, network: Callable[[jax.Array], jax.Array], images: jax.Array) -> jax.Array:
        """The fused map's logits."""
        return network(images)[..., 0, :]
