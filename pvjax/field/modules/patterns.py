"""Name what a thermal crop shows (its pattern), and check a suspected cause in visible light.

A classifier's label often claims a cause, such as soiling, that heat alone cannot identify. So the
report leads with the pattern, and names a cause only if the visible image shows a mark too.
"""

import cv2
import numpy as np

from pvjax.data.sources.listing import class_key
from pvjax.field.modules import grid
from pvjax.field.modules.crops import INTERIOR, Crop, rectify
from pvjax.field.modules.severity import SUBSTRING_CLASSES, WHOLE_MODULE_CLASSES

HOT_SPOT = "hot spot"
PATCHWORK = "patchwork"
WARM_SUBSTRING = "warm substring"
WARM_MODULE = "warm module"
WARM_STRING = "warm string"
WARM_TABLE = "warm table"
PATTERNS = (HOT_SPOT, PATCHWORK, WARM_SUBSTRING, WARM_MODULE, WARM_STRING, WARM_TABLE)

VISIBLE_CAUSES = {class_key(name) for name in ("Shadowing", "Soiling", "Vegetation")}
MIN_VISIBLE_MARK = 1.6
"""The `visible_mark` that confirms one of those causes."""
NEIGHBOURS = 8


def pattern(label: str, crop: Crop) -> str:
    """Name the pattern of a suspect module, given the classifier's label for it.

    The shape of the warm area decides. Only a warm substring is taken from the label, because the
    classifier is reliable on that class.
    """
    if class_key(label) in SUBSTRING_CLASSES:
        return WARM_SUBSTRING
    smooth = cv2.blur(crop.excess.astype(np.float32), (3, 3))[INTERIOR]
    coolest, warmest = np.percentile(smooth[3:-3, 2:-2], 10), smooth.max()
    labelled_whole = class_key(label) in WHOLE_MODULE_CLASSES
    if coolest > warmest / 2 or (labelled_whole and coolest > warmest / 3):
        return WARM_MODULE
    hot = (smooth > (coolest + warmest) / 2).astype(np.uint8)
    hot_regions = cv2.connectedComponents(hot)[0] - 1
    return HOT_SPOT if hot_regions <= 1 and hot.mean() < 0.15 else PATCHWORK


def visible_mark(visible: np.ndarray, outline: np.ndarray, outlines: np.ndarray) -> float:
    """Measure how much a module stands out from its neighbours in visible light.

    Args:
        visible: The visible image, registered to the thermal frame.
        outline: The module, [3, 2].
        outlines: All modules of the frame, including that one.

    Returns:
        Its largest difference from the neighbours' median, divided by their own typical one. So 1
        is normal. It is 0 if there are too few neighbours to tell.
    """
    distances = np.abs(grid.offsets(outline, outlines[:, 0])).sum(axis=1)
    nearest = outlines[np.argsort(distances)[: NEIGHBOURS + 1]]  # The module itself comes first.
    if len(nearest) < 4:
        return 0
    faces = np.stack([cv2.blur(rectify(visible, each), (5, 5)) for each in nearest])
    # Registration is good to a few pixels only, so the rim may show the ground.
    faces = faces[:, 3:-3, 3:-3].astype(np.float32)
    differences = np.abs(faces - np.median(faces[1:], axis=0))
    largest = differences.reshape(len(nearest), -1).max(axis=1)
    return float(largest[0] / (np.median(largest[1:]) + 2))
