"""Prepares a detector's training targets, and fits its anchors to the training boxes."""

from collections.abc import Iterator

import numpy as np
from sklearn.cluster import KMeans

from pvjax.data.annotations import VOID, Shape
from pvjax.data.sizing import MATCHED_IOU, Sizes
from pvjax.data.windows import in_view
from pvjax.layers.yolo import Anchors
from pvjax.tasks.network import Batch

MAX_ANCHOR_STRETCH = 4
"""A predicted box is at most this many times as wide and as high as its anchor."""
KMEANS_SAMPLES = 2000


def box_targets(
    shapes: list[Shape],
    size: tuple[int, int],
    classes: tuple[str, ...],
    target_slots: int,
    ignore_slots: int,
) -> Batch:
    """Put the boxes that a window shows into arrays of a fixed length.

    Args:
        shapes: Targets and ignore regions, in the window's pixels.
        size: The window's height and width.
        classes: The class names, by number.
        target_slots: The length of the arrays of targets.
        ignore_slots: The length of the array of ignore regions, or 0 if the data has none.

    Returns:
        `boxes` [target_slots, 4] and their `labels`, which are -1 for padding. With
        `ignore_slots`, also `ignored` [ignore_slots, 4], padded with empty boxes.
    """
    boxes = np.zeros((target_slots, 4), np.float32)
    boxes[:, 2:] = 1  # Padding has an area, which keeps the loss's gradients finite.
    labels = np.full(target_slots, -1, np.int32)
    targets = [shape for shape in shapes if not shape.ignore]
    for slot, (shape, box) in zip(range(target_slots), in_view(targets, size), strict=False):
        boxes[slot], labels[slot] = box, classes.index(shape.label)
    if not ignore_slots:
        return {"boxes": boxes, "labels": labels}

    ignored = np.zeros((ignore_slots, 4), np.float32)
    for slot, (_, box) in enumerate(in_view(ignore_regions(shapes), size)):
        ignored[slot] = box
    return {"boxes": boxes, "labels": labels, "ignored": ignored}


def ignore_regions(shapes: list[Shape]) -> list[Shape]:
    """Select the regions that a detector ignores, which are all but a mask's void pixels."""
    return [shape for shape in shapes if shape.ignore and shape.label != VOID]


def fit_anchors(sizes: np.ndarray, count: int) -> Anchors:
    """Cluster box sizes by k-means on their logarithms.

    A little noise is added, so that even a few boxes of one size give distinct anchors.

    Args:
        sizes: The widths and heights of boxes, [N, 2].
        count: The number of anchors.

    Returns:
        The width and height of each anchor, from the smallest area to the largest.
    """
    rng = np.random.default_rng(0)
    sample = np.maximum(rng.choice(sizes, KMEANS_SAMPLES), 1)
    logs = np.log(sample) + rng.normal(0, 0.15, (KMEANS_SAMPLES, 2))
    clusters = KMeans(count, n_init=2, random_state=0).fit(logs)
    centres = np.exp(clusters.cluster_centers_).round(1)
    by_area = centres[centres.prod(1).argsort()]
    return tuple((float(width), float(height)) for width, height in by_area)


def balanced_sizes(sizes: Sizes) -> np.ndarray:
    """Repeat the box sizes of rare classes until all classes count equally, as they do in mAP."""
    largest_count = max(map(len, sizes.values()))
    return np.concatenate([np.resize(boxes, (largest_count, 2)) for boxes in sizes.values()])


def anchor_warnings(sizes: Sizes, anchors: Anchors) -> Iterator[str]:
    """Yield a warning for each class whose median box is too large for any anchor to match."""
    largest_boxes = MAX_ANCHOR_STRETCH * np.array(anchors)
    for label, boxes in sizes.items():
        best_iou = np.minimum(largest_boxes / boxes[:, None], 1).prod(2).max(1)
        if np.median(best_iou) < MATCHED_IOU:
            width, height = np.median(boxes, axis=0)
            yield (
                f"the class {label!r} is unlikely to be learnt: no anchor reaches its boxes of "
                f"{width:.0f}×{height:.0f} pixels. Put one of that size in model.options.anchors."
            )
