"""A detector's data: boxes in slots of a fixed number, and anchors that fit them."""

import numpy as np
from sklearn.cluster import KMeans

from pvjax.data.annotations import Shape
from pvjax.data.windows import in_view
from pvjax.layers.yolo import Anchors
from pvjax.tasks.network import Batch


def box_targets(
    shapes: list[Shape], size: tuple[int, int], classes: tuple[str, ...], slots: int
) -> Batch:
    boxes, labels = np.zeros((slots, 4), "f"), np.full(slots, -1, "i")
    boxes[:, 2:] = 1
    for slot, (shape, box) in enumerate(in_view(shapes, size)):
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
