"""What the readers of pixels share: file endings, the limit on size, and EXIF's orientations."""

import re

import numpy as np

from pvjax.errors import InputError

# A file with one of these endings is meant as an image, so it is reported if it cannot be read.
IMAGE_SUFFIXES = re.compile(
    r"\.(jpe?g|jpe|jfif|mpo|png|tiff?|bmp|webp|gif|p[bgpn]m|jp2|hei[cf]|hif|avif)$", re.IGNORECASE
)
VIDEO_SUFFIXES = (".mp4", ".mov", ".m4v", ".avi", ".mkv", ".webm", ".mts", ".m2ts")
MAX_PIXELS = 150_000_000
TOO_LARGE = (
    f"is over the limit of {MAX_PIXELS // 10**6} megapixels. Shrink it or cut it into tiles."
)


def check_size(width: float, height: float) -> None:
    """The message lacks its subject: the caller knows the file's name."""
    if width * height > MAX_PIXELS:
        raise InputError(TOO_LARGE)


def upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Orientations 5 to 8 swap the axes. Each four then mirror nothing, x, both or y."""
    if orientation not in range(2, 9):
        return pixels
    if orientation > 4:
        pixels = pixels.swapaxes(0, 1)
    rows, columns = ((1, 1), (1, -1), (-1, -1), (-1, 1))[(orientation - 1) % 4]
    return pixels[::rows, ::columns]
