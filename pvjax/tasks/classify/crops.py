"""Checks that a picture is of the kind that a model expects, as told by its input shape."""

import numpy as np

from pvjax.data.images import Preprocessing

MODULE_ASPECT = 1.45
"""A module is at least this many times as long as it is wide. Thermal sensors are 4:3 or 5:4."""

MIN_SQUAT_FRAME_AREA, MIN_FRAME_AREA = 4, 100
"""The area, in model inputs, from which a picture is taken for a whole frame.

The first is for a picture with a sensor's proportions, and the second for one with a module's.
"""

COLOUR = "is in colour, and the model knows grey images alone. Export it in grey (white hot)."
FRAME = "looks like a whole frame, and the model expects one module's crop. Cut the modules out."


def takes_crops(shape: Preprocessing) -> bool:
    """Tell whether a model's input is grey and has the proportions of an upright module."""
    return shape.channels == 1 and shape.height >= MODULE_ASPECT * shape.width


def as_expected(
    picture: np.ndarray, shape: Preprocessing, turn: bool = True
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Check a picture against a model's input, and stand a crop upright if it lies on its side.

    Args:
        picture: A decoded image, `[H, W, C]`.
        shape: The model's input.
        turn: Whether the picture may be rotated.

    Returns:
        The picture, and the warnings that apply to it: `COLOUR`, `FRAME`, both or none.
    """
    height, width, channels = picture.shape
    warnings = [COLOUR] if channels > shape.channels else []
    if takes_crops(shape):
        is_squat = max(height, width) < MODULE_ASPECT * min(height, width)
        area = height * width / (shape.height * shape.width)
        if area >= (MIN_SQUAT_FRAME_AREA if is_squat else MIN_FRAME_AREA):
            warnings.append(FRAME)
        if turn and width > height:
            picture = np.rot90(picture)
    return picture, tuple(warnings)
