"""Define what all readers of pixels share: file extensions, the size limit and orientations."""

import re

import numpy as np

from pvjax.errors import InputError

# A file with one of these extensions is meant as an image, so it is reported if it cannot be read.
IMAGE_SUFFIXES = re.compile(
    r"\.(jpe?g|jpe|jfif|mpo|png|tiff?|bmp|webp|gif|p[bgpn]m|jp2|hei[cf]|hif|avif)$", re.IGNORECASE
)
VIDEO_SUFFIXES = (".mp4", ".mov", ".m4v", ".avi", ".mkv", ".webm", ".mts", ".m2ts")
MAX_PIXELS = 150_000_000
TOO_LARGE = (
    f"is over the limit of {MAX_PIXELS // 10**6} megapixels. Shrink it or cut it into tiles."
)


def check_size(width: float, height: float) -> None:
    """Refuse an image of more than `MAX_PIXELS`.

    Raises:
        InputError: With a message that lacks its subject. The caller adds the file's name.
    """
    if width * height > MAX_PIXELS:
        raise InputError(TOO_LARGE)


def upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Turn [H, W, ...] pixels upright, given their EXIF orientation. An invalid one is ignored."""
    if orientation not in range(2, 9):
        return pixels
    # Orientations 5 to 8 swap the axes. Each group of four then mirrors nothing, x, both or y.
    if orientation > 4:
        pixels = pixels.swapaxes(0, 1)
    rows, columns = ((1, 1), (1, -1), (-1, -1), (-1, 1))[(orientation - 1) % 4]
    return pixels[::rows, ::columns]
