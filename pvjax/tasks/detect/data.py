"""A detector's data: boxes in slots of a fixed number, and anchors that fit them."""

from collections.abc import Iterator

import numpy as np
from sklearn.cluster import KMeans

from pvjax.data.annotations import Shape
from pvjax.data.sizing import MATCHED_IOU, Sizes
from pvjax.data.windows import in_view
from pvjax.layers.yolo import Anchors
from pvjax.tasks.network import Batch

MOST_STRETCH = 4
"""A head's box is at most this many times as wide and as high as its anchor."""


def box_targets(
    shapes: list[Shape], size: tuple[int, int], classes: tuple[str, ...], slots: int
) -> Batch:
    boxes, labels = np.zeros((slots, 4), "f"), np.full(slots, -1, "i")
    boxes[:, 2:] = 1
    for slot, (shape, box) in zip(range(slots), in_view(shapes, size), strict=False):
        boxes[slot], labels[slot] = box, classes.index(shape.label)
    return {"boxes": boxes, "labels": labels}


def fit_anchors(sizes: np.ndarray, count: int) -> Anchors:
    """k-means on the logarithms of the widths and heights, smallest first.

    A little spread is added, so that even a few boxes of one size give distinct anchors.
    """
    rng = np.random.default_rng(0)
    logs = np.log(np.maximum(rng.choice(sizes, 2000), 1)) + rng.normal(0, 0.15, (2000, 2))
    centres = np.exp(KMeans(count, n_init=2, random_state=0).fit(logs).cluster_centers_).round(1)
    return tuple((float(w), float(h)) for w, h in centres[centres.prod(1).argsort()])


def balanced(sizes: Sizes) -> np.ndarray:
    """As many boxes of each class, by repeats: a rare class counts in mAP as a common one does."""
    most = max(map(len, sizes.values()))
    return np.concatenate([np.resize(found, (most, 2)) for found in sizes.values()])


def out_of_reach(sizes: Sizes, anchors: Anchors) -> Iterator[str]:
    """A sentence for each class of which most boxes are too large for any anchor to match."""
    for label, found in sizes.items():
        covered = np.minimum(MOST_STRETCH * np.array(anchors) / found[:, None], 1).prod(2).max(1)
        if np.median(covered) < MATCHED_IOU:
            width, height = np.median(found, axis=0)
            yield (
                f"the class {label!r} is unlikely to be learnt: no anchor reaches its boxes of "
                f"{width:.0f}×{height:.0f} pixels. Put one of that size in model.options.anchors."
            )
