"""What a thermal image shows of a fault, as against what may have caused it."""

import cv2
import numpy as np

from pvjax.data.sources.listing import class_key
from pvjax.field.modules import grid
from pvjax.field.modules.crops import FACE, Crop, straight
from pvjax.field.modules.severity import SUBSTRING, WHOLE

SPOT, PATCHWORK, THIRD = "hot spot", "patchwork", "warm substring"
MODULE, STRING, TABLE = "warm module", "warm string", "warm table"
PATTERNS = (SPOT, PATCHWORK, THIRD, MODULE, STRING, TABLE)
VISIBLE_CAUSES = {class_key(name) for name in ("Shadowing", "Soiling", "Vegetation")}
MARKED = 1.6
"""A visible mark is this many times as strong as what the module's neighbours show."""
NEIGHBOURS = 8


def pattern(label: str, crop: Crop) -> str:
    """From the crop's shape. Only a substring is taken from the classifier, which is sure of it."""
    if class_key(label) in SUBSTRING:
        return THIRD
    face = cv2.blur(crop.excess.astype(np.float32), (3, 3))[FACE]
    coolest, warmest = np.percentile(face[3:-3, 2:-2], 10), face.max()
    if coolest > warmest / 2 or (class_key(label) in WHOLE and coolest > warmest / 3):
        return MODULE
    hot = (face > (coolest + warmest) / 2).astype(np.uint8)
    return SPOT if cv2.connectedComponents(hot)[0] <= 2 and hot.mean() < 0.15 else PATCHWORK


def mark(visible: np.ndarray, outline: np.ndarray, outlines: np.ndarray) -> float:
    """How far a module differs from its neighbours in a registered image, where 1 is usual.

    The rim is left out: registration is good to a few pixels, and the ground lies beyond it.
    """
    apart = np.abs(grid.steps(outline, outlines[:, 0])) @ [1, 1]
    near = outlines[np.argsort(apart)[: NEIGHBOURS + 1]]
    if len(near) < 4:
        return 0
    faces = np.stack([cv2.blur(straight(visible, each), (5, 5)) for each in near])[:, 3:-3, 3:-3]
    faces = faces.astype(np.float32)
    sizes = np.abs(faces - np.median(faces[1:], axis=0)).reshape(len(near), -1).max(axis=1)
    return float(sizes[0] / (np.median(sizes[1:]) + 2))
