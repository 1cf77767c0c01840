"""The part of detection that runs in the compiled step: assignment, the loss and decoding."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import optax
from jax import lax

from pvjax.layers.yolo import Candidates
from pvjax.tasks.detect.decoder import DEFAULT_MAX_BOXES, detections
from pvjax.tasks.detect.geometry import EPSILON, centre, complete_iou, fraction_inside, iou, sides
from pvjax.tasks.network import Batch
from pvjax.tasks.objective import SceneObjective

MAX_ANCHOR_RATIO = 2.0
BOX_WEIGHT = 2.0
IGNORED_FRACTION = 0.5
"""A box is in an ignore region if this much of its area is, as for mAP at an IoU of 0.5."""


@dataclass(frozen=True, kw_only=True)
class BoxObjective(SceneObjective):
    """The loss and the predictions of a detector with anchors.

    Attributes:
        max_boxes: The number of boxes that `predict` returns for each image.
    """

    max_boxes: int = DEFAULT_MAX_BOXES

    def loss(self, outputs: Candidates, batch: Batch) -> jax.Array:
        """Compute the loss, summed over the candidates and divided by the number of positives.

        The divisor is at least N, the number of images.

        A positive candidate, which `assign` gives a target, adds 2·(1 − CIoU) and the
        cross-entropy of its class. Every candidate adds the quality focal loss (σ − q)²·BCE(σ, q)
        on its objectness σ, where q is its IoU with its target, or 0 if it has none. Well-placed
        boxes thus rank first, and the many easy negatives weigh little. A negative whose box lies
        in an ignore region adds nothing.

        Args:
            outputs: The P candidates of each of N images.
            batch: `boxes` [N, M, 4] and their `labels` [N, M], which are -1 for padding. It may
                also hold the regions `ignored` [N, R, 4].
        """
        # Look up each candidate's target.
        assign_each = jax.vmap(assign, (0, 0, None))
        target, is_positive = assign_each(batch["boxes"], batch["labels"] >= 0, outputs.priors)
        boxes = jnp.take_along_axis(batch["boxes"], target[..., None], 1)
        labels = jnp.take_along_axis(batch["labels"], target, 1)

        one_hot = jax.nn.one_hot(labels, outputs.classes.shape[-1])
        smoothed = optax.smooth_labels(one_hot, self.smoothing)
        class_loss = optax.softmax_cross_entropy(outputs.classes, smoothed)
        box_loss = BOX_WEIGHT * (1 - complete_iou(outputs.boxes, boxes))

        quality = is_positive * lax.stop_gradient(iou(outputs.boxes, boxes))
        object_loss = optax.sigmoid_binary_cross_entropy(outputs.objectness, quality)
        object_loss *= jnp.square(jax.nn.sigmoid(outputs.objectness) - quality)
        if "ignored" in batch:
            # Objectness has no class, so a region spares the candidates of every class.
            inside = fraction_inside(outputs.boxes[:, None], batch["ignored"][:, :, None])
            is_ignored = (inside >= IGNORED_FRACTION).any(1) & ~is_positive
            object_loss = jnp.where(is_ignored, 0, object_loss)

        total = jnp.where(is_positive, box_loss + class_loss, 0) + object_loss
        return total.sum() / jnp.maximum(is_positive.sum(), len(is_positive))

    def predict(self, network: Callable[[jax.Array], Candidates], images: jax.Array) -> Batch:
        """Return the `boxes`, `scores` and `labels` of each image, after suppression."""
        return detections(network(images), images.shape[1:3], self.max_boxes)


def assign(boxes: jax.Array, is_real: jax.Array, priors: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Choose the target of each candidate in one image.

    A box takes the 2×2 cells around its centre. In those, it takes each anchor whose sides are
    within a factor of `MAX_ANCHOR_RATIO` of its own, or else the anchor that fits best. Where
    boxes compete for a candidate, the nearer and better fitting one wins.

    Args:
        boxes: The targets, [M, 4].
        is_real: False for padding, [M].
        priors: Each candidate's cell centre, anchor width and height, and stride, [P, 5].

    Returns:
        The index of each candidate's box, [P], and whether it has a box at all, [P].
    """
    cell_x, cell_y, anchor_width, anchor_height, stride = priors.T
    centres = centre(boxes).T[..., None]
    log_sides = jnp.log(sides(boxes) + EPSILON).T[..., None]

    # Compare every box with every candidate, as [M, P].
    distance = jnp.maximum(abs(centres[0] - cell_x), abs(centres[1] - cell_y)) / stride
    misfit = jnp.maximum(
        abs(log_sides[0] - jnp.log(anchor_width)), abs(log_sides[1] - jnp.log(anchor_height))
    )
    allowed_misfit = jnp.maximum(jnp.log(MAX_ANCHOR_RATIO), misfit.min(1, keepdims=True) + 1e-4)
    is_eligible = is_real[:, None] & (misfit <= allowed_misfit) & (distance < 1)
    cost = jnp.where(is_eligible, distance + misfit, jnp.inf)

    # This is `cost.argmin(0)`, which is three times slower on a CPU.
    lowest_cost = cost.min(0)
    box_numbers = jnp.arange(len(cost), dtype=cost.dtype)[:, None]
    target = jnp.where(cost == lowest_cost, box_numbers, len(cost) - 1).min(0)
    return target.astype(int), lowest_cost < jnp.inf
