"""Choose the resolution and the training window that suit a data set's boxes.

Each class counts alike, however rare it is, as it does in mAP.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from pvjax.data.annotations import Shape, boxes_of

Sizes = dict[str, np.ndarray]
"""For each class, the [N, 2] widths and heights of its boxes."""

SIDE_MULTIPLE = 32
USUAL_SIDE, MAX_SIDE = 416, 1024
MIN_WINDOW, USUAL_WINDOW = 96, 288
CONTEXT = 1.25  # A window is this many times as large as the boxes that it should hold.
FINEST_STRIDE = 8
MIN_BOX_SIDE = 3
MATCHED_IOU = 0.5


def sizes_by_class(shapes: Iterable[Shape]) -> Sizes:
    """Measure the bounding box of each shape, in the shapes' own units."""
    by_class = defaultdict(list)
    for shape in shapes:
        by_class[shape.label].append(shape)
    sizes = {}
    for label, members in by_class.items():
        boxes = boxes_of(members)
        sizes[label] = boxes[:, 2:] - boxes[:, :2]
    return sizes


def suited_side(sizes: Sizes) -> int:
    """Choose the images' longer side in pixels, from box sizes in fractions of that side.

    It is `USUAL_SIDE`, or less if the large boxes would then need a costly window. But it is always
    enough, up to `MAX_SIDE`, for the median box of each class to span a cell of the finest map.
    """
    if not sizes:
        return USUAL_SIDE
    affordable = min(USUAL_SIDE, USUAL_WINDOW / min(1, _needed_window(sizes)))
    thinnest = min(float(np.median(boxes.min(1))) for boxes in sizes.values())
    needed = FINEST_STRIDE / max(thinnest, FINEST_STRIDE / MAX_SIDE)
    return _rounded_up(max(affordable, needed))


def suited_window(sizes: Sizes) -> int:
    """Choose the side of the training window, from box sizes in pixels."""
    return max(MIN_WINDOW, _rounded_up(_needed_window(sizes)))


def unlearnable(sizes: Sizes, window: tuple[int, int]) -> Iterator[str]:
    """Yield a warning for each class whose boxes are mostly too large or too thin to be matched.

    Args:
        sizes: The boxes in pixels of the images at their training size.
        window: The height and width of the training window.
    """
    for label, boxes in sizes.items():
        width, height = np.median(boxes, axis=0)
        subject = (
            f"the class {label!r} is unlikely to be learnt: its boxes of {width:.0f}×{height:.0f}"
        )
        fraction_in_view = np.minimum(np.divide(window[::-1], boxes), 1).prod(axis=1)
        if np.median(fraction_in_view) < MATCHED_IOU:
            yield (
                f"{subject} pixels do not fit a training window of {max(window)}. Set "
                "augment.window to auto, or raise it."
            )
        elif np.median(boxes.min(1)) < MIN_BOX_SIDE:
            yield f"{subject} pixels are too thin at this size. Raise data.max_side or data.size."


def _needed_window(sizes: Sizes) -> float:
    """Return the side that holds three quarters of each class's boxes, with some context."""
    upper_quartiles = [float(np.quantile(boxes.max(1), 0.75)) for boxes in sizes.values()]
    return CONTEXT * max(upper_quartiles, default=0)


def _rounded_up(side: float) -> int:
    return SIDE_MULTIPLE * math.ceil(round(side / SIDE_MULTIPLE, 3))
