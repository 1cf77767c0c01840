"""From a detector's candidates to its boxes, with static shapes."""

import jax
import jax.numpy as jnp
from jax import lax

from pvjax.layers.yolo import Candidates
from pvjax.tasks.detect.geometry import iou
from pvjax.tasks.network import Batch

SUPPRESSED_IOU = 0.45
MAX_BOXES = 100


def detections(found: Candidates, size: tuple[int, ...]) -> Batch:
    """Each image's MAX_BOXES best `boxes`, `scores` and `labels`. Padding scores 0."""
    boxes, scores = scored(found, size)
    return jax.vmap(suppress)(boxes, scores.max(-1), scores.argmax(-1))


def scored(found: Candidates, size: tuple[int, ...]) -> tuple[jax.Array, jax.Array]:
    """Every candidate's box within the image, and P(object)·P(class) for each class."""
    scores = jax.nn.sigmoid(found.objectness)[..., None] * jax.nn.softmax(found.classes)
    return jnp.clip(found.boxes, 0, jnp.array(size[::-1] * 2, jnp.float32)), scores


def suppress(boxes: jax.Array, scores: jax.Array, labels: jax.Array) -> Batch:
    """Greedy NMS for one image: take the best box, drop those of its class on it, and repeat."""

    def take(left: jax.Array, _: None) -> tuple[jax.Array, Batch]:
        best = left.argmax()
        covered = (labels == labels[best]) & (iou(boxes, boxes[best]) > SUPPRESSED_IOU)
        taken = {"boxes": boxes[best], "scores": left[best], "labels": labels[best]}
        return jnp.where(covered | (jnp.arange(len(left)) == best), 0, left), taken

    return lax.scan(take, scores, length=MAX_BOXES)[1]
