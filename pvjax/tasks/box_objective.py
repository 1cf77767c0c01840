"""The compiled half of detection: assignment, losses and suppression, all with static shapes."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import optax
from jax import lax

from pvjax.data.augment import AugmentConfig, recolour_bands
from pvjax.layers.yolo import Candidates
from pvjax.tasks.task import Batch

ANCHOR_RATIO = 2.0
BOX_WEIGHT = 2.0
SUPPRESSED_IOU = 0.45
MAX_BOXES = 100
EPSILON = 1e-6


@dataclass(frozen=True)
class BoxObjective:
    """A batch holds `boxes` as (x0, y0, x1, y1) and their `labels`, with -1 for padding."""

    smoothing: float = 0.0
    augmentation: AugmentConfig = field(default_factory=AugmentConfig)

    def augment(self, key: jax.Array, batch: Batch) -> Batch:
        """Colour alone: the loader has moved images and boxes together as it cut its windows."""
        return batch | {"image": recolour_bands(key, batch["image"], self.augmentation)}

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
        """Each image's MAX_BOXES best `boxes`, `scores` and `labels`. Padding scores 0."""
        boxes, scores = scored(network(images), images.shape[1:3])
        return jax.vmap(suppress)(boxes, scores.max(-1), scores.argmax(-1))


def scored(found: Candidates, size: tuple[int, ...]) -> tuple[jax.Array, jax.Array]:
    """Every candidate's box within the image, and P(object)·P(class) for each class."""
    scores = jax.nn.sigmoid(found.objectness)[..., None] * jax.nn.softmax(found.classes)
    return jnp.clip(found.boxes, 0, jnp.array(size[::-1] * 2, jnp.float32)), scores


def iou(a: jax.Array, b: jax.Array) -> jax.Array:
    sides = jnp.minimum(a[..., 2:], b[..., 2:]) - jnp.maximum(a[..., :2], b[..., :2])
    shared = _area(jnp.maximum(sides, 0))
    return shared / (_area(_sides(a)) + _area(_sides(b)) - shared + EPSILON)


def complete_iou(a: jax.Array, b: jax.Array) -> jax.Array:
    """IoU − (distance of the centres/diagonal of the hull)² − α·v, with v the gap in aspect."""
    overlap = iou(a, b)
    hull = jnp.maximum(a[..., 2:], b[..., 2:]) - jnp.minimum(a[..., :2], b[..., :2])
    apart = _square(_centre(a) - _centre(b)) / (_square(hull) + EPSILON)
    first, second = (jnp.arctan2(s[..., 0], s[..., 1] + EPSILON) for s in map(_sides, (a, b)))
    aspect = jnp.square(2 / jnp.pi * (first - second))
    return overlap - apart - aspect * lax.stop_gradient(aspect / (1 - overlap + aspect + EPSILON))


def assign(boxes: jax.Array, real: jax.Array, priors: jax.Array) -> tuple[jax.Array, jax.Array]:
    """For each prior, the box that it answers for, and whether there is one.

    A box takes the 2×2 cells round its centre, with each anchor whose sides are within
    ANCHOR_RATIO of its own, or else with the anchor that fits best. Where boxes compete, the
    nearer and better fitting one wins.
    """
    x, y, width, height, stride = priors.T
    centre, sides = _centre(boxes).T[..., None], jnp.log(_sides(boxes) + EPSILON).T[..., None]
    distance = jnp.maximum(abs(centre[0] - x), abs(centre[1] - y)) / stride
    misfit = jnp.maximum(abs(sides[0] - jnp.log(width)), abs(sides[1] - jnp.log(height)))
    fits = misfit <= jnp.maximum(jnp.log(ANCHOR_RATIO), misfit.min(1, keepdims=True) + 1e-4)
    cost = jnp.where(real[:, None] & fits & (distance < 1), distance + misfit, jnp.inf)
    return cost.argmin(0), cost.min(0) < jnp.inf


def suppress(boxes: jax.Array, scores: jax.Array, labels: jax.Array) -> Batch:
    """Greedy NMS for one image: take the best box, drop those of its class on it, and repeat."""

    def take(left: jax.Array, _: None) -> tuple[jax.Array, Batch]:
        best = left.argmax()
        covered = (labels == labels[best]) & (iou(boxes, boxes[best]) > SUPPRESSED_IOU)
        taken = {"boxes": boxes[best], "scores": left[best], "labels": labels[best]}
        return jnp.where(covered | (jnp.arange(len(left)) == best), 0, left), taken

    return lax.scan(take, scores, length=MAX_BOXES)[1]


def _sides(boxes: jax.Array) -> jax.Array:
    return boxes[..., 2:] - boxes[..., :2]


def _centre(boxes: jax.Array) -> jax.Array:
    return (boxes[..., 2:] + boxes[..., :2]) / 2


def _area(sides: jax.Array) -> jax.Array:
    return sides[..., 0] * sides[..., 1]


def _square(vectors: jax.Array) -> jax.Array:
    return jnp.square(vectors[..., 0]) + jnp.square(vectors[..., 1])
