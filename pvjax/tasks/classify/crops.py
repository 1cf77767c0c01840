"""What a model's input shape says of the pictures that it expects."""

import numpy as np

from pvjax.data.images import Preprocessing

MODULE_ASPECT = 1.45  # Modules are longer than this. Thermal sensors are 4:3 or 5:4.
SQUAT_FRAME_AREA, FRAME_AREA = 4, 100  # As multiples of the model's input.

COLOUR = "is in colour, and the model knows grey images alone. Export it in grey (white hot)."
FRAME = "looks like a whole frame, and the model expects one module's crop. Cut the modules out."


def takes_crops(shape: Preprocessing) -> bool:
    """A grey input with the proportions of an upright module."""
    return shape.channels == 1 and shape.height >= MODULE_ASPECT * shape.width


def as_expected(
    picture: np.ndarray, shape: Preprocessing, turn: bool = True
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The picture, and any doubts about it. With `turn`, a crop on its side is stood upright."""
    height, width, channels = picture.shape
    doubts = [COLOUR] if channels > shape.channels else []
    if takes_crops(shape):
        squat = max(height, width) < MODULE_ASPECT * min(height, width)
        area = height * width / (shape.height * shape.width)
        if area >= (SQUAT_FRAME_AREA if squat else FRAME_AREA):
            doubts.append(FRAME)
        if turn and width > height:
            picture = np.rot90(picture)
    return picture, tuple(doubts)
