"""Turns a detector's candidates into its final boxes, with static shapes so that it compiles."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import lax

from pvjax.layers.yolo import Candidates
from pvjax.tasks.detect.geometry import iou
from pvjax.tasks.network import Batch

SUPPRESSED_IOU = 0.45
DEFAULT_MAX_BOXES = 100
"""COCO's limit on the boxes per image."""


def max_boxes_for(labelled_boxes: int) -> int:
    """Return the limit on boxes per image for data whose densest image has this many targets.

    Data that fits COCO's limit keeps it. Denser data gets twice its count, rounded up to a
    multiple of that limit, so that false boxes do not push true ones out.
    """
    if labelled_boxes < DEFAULT_MAX_BOXES:
        return DEFAULT_MAX_BOXES
    return DEFAULT_MAX_BOXES * math.ceil(2 * labelled_boxes / DEFAULT_MAX_BOXES)


def detections(candidates: Candidates, size: tuple[int, ...], max_boxes: int) -> Batch:
    """Score the candidates of a batch, and suppress the duplicates.

    Args:
        candidates: The network's output.
        size: The height and width of the images.
        max_boxes: K, the number of boxes to return for each image.

    Returns:
        `boxes` [N, K, 4], `scores` [N, K] and `labels` [N, K], best first. Padding scores 0.
    """
    boxes, scores = scored(candidates, size)
    suppress_each = jax.vmap(functools.partial(suppress, max_boxes=max_boxes))
    return suppress_each(boxes, scores.max(-1), scores.argmax(-1))


def scored(candidates: Candidates, size: tuple[int, ...]) -> tuple[jax.Array, jax.Array]:
    """Return every candidate's box and class scores, before suppression.

    Args:
        candidates: The network's output, with P candidates per image.
        size: The height and width of the images.

    Returns:
        The boxes [N, P, 4], clipped to the image, and P(object)·P(class) as [N, P, classes].
    """
    scores = jax.nn.sigmoid(candidates.objectness)[..., None] * jax.nn.softmax(candidates.classes)
    height, width = size
    limits = jnp.array((width, height, width, height), jnp.float32)
    return jnp.clip(candidates.boxes, 0, limits), scores


def suppress(
    boxes: jax.Array, scores: jax.Array, labels: jax.Array, max_boxes: int = DEFAULT_MAX_BOXES
) -> Batch:
    """Run greedy non-maximum suppression on one image.

    Each step takes the best remaining box, and drops the boxes of its class that overlap it by
    more than `SUPPRESSED_IOU`.

    Args:
        boxes: The candidates, [P, 4].
        scores: Their scores, [P].
        labels: Their class numbers, [P].
        max_boxes: The number of steps.

    Returns:
        The `boxes`, `scores` and `labels` that were taken, in order. Padding scores 0.
    """

    def take_best(remaining: jax.Array, _: None) -> tuple[jax.Array, Batch]:
        best = remaining.argmax()
        is_duplicate = (labels == labels[best]) & (iou(boxes, boxes[best]) > SUPPRESSED_IOU)
        taken = {"boxes": boxes[best], "scores": remaining[best], "labels": labels[best]}
        is_dropped = is_duplicate | (jnp.arange(len(remaining)) == best)
        return jnp.where(is_dropped, 0, remaining), taken

    _, taken = lax.scan(take_best, scores, length=max_boxes)
    return taken
