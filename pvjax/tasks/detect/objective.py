"""The compiled half of detection: assignment and losses, with static shapes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import lax

from pvjax.layers.yolo import Candidates
from pvjax.tasks.detect.decoder import detections
from pvjax.tasks.detect.geometry import EPSILON, centre, complete_iou, iou, sides
from pvjax.tasks.network import Batch
from pvjax.tasks.objective import SceneObjective

ANCHOR_RATIO = 2.0
BOX_WEIGHT = 2.0


class BoxObjective(SceneObjective):
    """A batch holds `boxes` as (x0, y0, x1, y1) and their `labels`, with -1 for padding."""

    def loss(self, outputs: Candidates, batch: Batch) -> jax.Array:
        """2·(1 − CIoU) and cross-entropy at the positives, and objectness everywhere.

        Objectness learns the IoU q of its own box, by the quality focal loss (σ − q)²·BCE(σ, q),
        so that well-placed boxes rank first and the many easy negatives weigh little.
        """
        owner, positive = jax.vmap(assign, (0, 0, None))(
            batch["boxes"], batch["labels"] >= 0, outputs.priors
        )
        boxes = jnp.take_along_axis(batch["boxes"], owner[..., None], 1)
        labels = jax.nn.one_hot(
            jnp.take_along_axis(batch["labels"], owner, 1), outputs.classes.shape[-1]
        )
        classes = optax.softmax_cross_entropy(
            outputs.classes, optax.smooth_labels(labels, self.smoothing)
        )
        placed = BOX_WEIGHT * (1 - complete_iou(outputs.boxes, boxes))
        quality = positive * lax.stop_gradient(iou(outputs.boxes, boxes))
        objects = optax.sigmoid_binary_cross_entropy(outputs.objectness, quality)
        objects *= jnp.square(jax.nn.sigmoid(outputs.objectness) - quality)
        total = jnp.where(positive, placed + classes, 0) + objects
        return total.sum() / jnp.maximum(positive.sum(), len(positive))

    def predict(self, network: Callable[[jax.Array], Candidates], images: jax.Array) -> Batch:
        return detections(network(images), images.shape[1:3])


def assign(boxes: jax.Array, real: jax.Array, priors: jax.Array) -> tuple[jax.Array, jax.Array]:
    """For each prior, the box that it answers for, and whether there is one.

    A box takes the 2×2 cells round its centre, with each anchor whose sides are within
    ANCHOR_RATIO of its own, or else with the anchor that fits best. Where boxes compete, the
    nearer and better fitting one wins.
    """
    x, y, width, height, stride = priors.T
    middle, extent = centre(boxes).T[..., None], jnp.log(sides(boxes) + EPSILON).T[..., None]
    distance = jnp.maximum(abs(middle[0] - x), abs(middle[1] - y)) / stride
    misfit = jnp.maximum(abs(extent[0] - jnp.log(width)), abs(extent[1] - jnp.log(height)))
    fits = misfit <= jnp.maximum(jnp.log(ANCHOR_RATIO), misfit.min(1, keepdims=True) + 1e-4)
    cost = jnp.where(real[:, None] & fits & (distance < 1), distance + misfit, jnp.inf)
    least, slots = cost.min(0), jnp.arange(len(cost), dtype=cost.dtype)[:, None]
    owner = jnp.where(cost == least, slots, len(cost) - 1).min(0)  # A CPU's argmin is 3× slower.
    return owner.astype(int), least < jnp.inf
