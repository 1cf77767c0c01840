"""The compiled half of segmentation."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import optax

from pvjax.data.augment import AugmentConfig, recolour_bands
from pvjax.tasks.network import Batch


@dataclass(frozen=True)
class MaskObjective:
    """A batch holds a bool `mask` [N, H, W, classes]. Each class has its own sigmoid."""

    smoothing: float = 0.0
    augmentation: AugmentConfig = field(default_factory=AugmentConfig)

    def augment(self, key: jax.Array, batch: Batch) -> Batch:
        """Colour alone: the loader has moved images and shapes together."""
        return batch | {"image": recolour_bands(key, batch["image"], self.augmentation)}

    def loss(self, outputs: jax.Array, batch: Batch) -> jax.Array:
        """Deep supervision: Σₘ BCE(mapₘ, mask), over the fused map and every side map."""
        targets = batch["mask"][..., None, :] * (1 - self.smoothing) + self.smoothing / 2
        return optax.sigmoid_binary_cross_entropy(outputs, targets).sum(-2).mean()

    def predict(self, network: Callable[[jax.Array], jax.Array], images: jax.Array) -> jax.Array:
        """The fused map's logits."""
        return network(images)[..., 0, :]
