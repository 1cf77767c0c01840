"""Draws shapes into the masks that a segmenter is trained on and scored against."""

import numpy as np

from pvjax.data.annotations import ANY_CLASS, VOID, Shape
from pvjax.data.polygons import inside, rasterise


def draw_masks(
    shapes: list[Shape], size: tuple[int, int], classes: tuple[str, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Draw the targets and the ignore regions of one image.

    Args:
        shapes: The shapes, in the image's pixels.
        size: The image's height and width.
        classes: The class names, by number.

    Returns:
        The targets and the ignored pixels, each bool [H, W, classes]. A pixel of a target is
        never ignored for its class, even if an ignore region covers it.
    """
    targets = rasterise((shape for shape in shapes if not shape.ignore), classes, size)
    ignored = np.zeros_like(targets)
    for shape in shapes:
        if not shape.ignore:
            continue
        is_for_all = shape.label in (ANY_CLASS, VOID)
        columns = slice(None) if is_for_all else [classes.index(shape.label)]
        ignored[..., columns] |= inside(shape.points, *size)[..., None]
    return targets, ignored & ~targets
