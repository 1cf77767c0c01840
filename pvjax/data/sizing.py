"""The resolution and the training window that suit a set's boxes, and the classes that others lose.

Each class counts alike, however rare it is, as it does in mAP.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from pvjax.data.annotations import Shape, boxes_of

Sizes = dict[str, np.ndarray]
"""The widths and heights of each class's boxes."""

STEP = 32
USUAL_SIDE, LARGEST_SIDE = 416, 1024
SMALLEST_WINDOW, USUAL_WINDOW = 96, 288
CONTEXT = 1.25
FINEST_STRIDE = 8
THINNEST = 3
MATCHED_IOU = 0.5


def sizes_by_class(shapes: Iterable[Shape]) -> Sizes:
    members = defaultdict(list)
    for shape in shapes:
        members[shape.label].append(shape)
    boxes = {label: boxes_of(found) for label, found in members.items()}
    return {label: found[:, 2:] - found[:, :2] for label, found in boxes.items()}


def suited_side(sizes: Sizes) -> int:
    """The longer side of the images, from sizes in fractions of it.

    It is USUAL_SIDE, or less if the large boxes would then need a costly window. But the median box
    of every class stays a cell of the finest map wide.
    """
    if not sizes:
        return USUAL_SIDE
    affordable = min(USUAL_SIDE, USUAL_WINDOW / min(1, _span(sizes)))
    thinnest = min(float(np.median(found.min(1))) for found in sizes.values())
    return _rounded(max(affordable, FINEST_STRIDE / max(thinnest, FINEST_STRIDE / LARGEST_SIDE)))


def suited_window(sizes: Sizes) -> int:
    """A side that holds three quarters of each class's boxes, with some context."""
    return max(SMALLEST_WINDOW, _rounded(_span(sizes)))


def unlearnable(sizes: Sizes, window: tuple[int, int]) -> Iterator[str]:
    """A sentence for each class of which most boxes are too large or too thin to be matched."""
    for label, found in sizes.items():
        width, height = np.median(found, axis=0)
        boxes = (
            f"the class {label!r} is unlikely to be learnt: its boxes of {width:.0f}×{height:.0f}"
        )
        if np.median(np.minimum(np.divide(window[::-1], found), 1).prod(1)) < MATCHED_IOU:
            yield (
                f"{boxes} pixels do not fit a training window of {max(window)}. Set augment.window "
                "to auto, or raise it."
            )
        elif np.median(found.min(1)) < THINNEST:
            yield f"{boxes} pixels are too thin at this size. Raise data.max_side or data.size."


def _span(sizes: Sizes) -> float:
    return CONTEXT * max((float(np.quantile(x.max(1), 0.75)) for x in sizes.values()), default=0)


def _rounded(side: float) -> int:
    return STEP * math.ceil(round(side / STEP, 3))
