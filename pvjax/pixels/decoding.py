"""The one decoder, for training and prediction alike: a file's form never changes its picture."""

import numpy as np

from pvjax.errors import InputError
from pvjax.pixels.pictures import Source, blaming, read_pixels
from pvjax.pixels.raster import check_size

GREY_SPREAD = 2  # Lossy codecs pull the channels of a grey pixel this far apart.
NO_DATA = (-9999, 1e30)  # Mapping software fills the margins with these, or beyond.


def decode(source: Source, name: str | None = None) -> np.ndarray:
    """The upright picture as uint8 [H, W, C] at full size: C is 1 if it is grey, else 3."""
    pixels = read_pixels(source, name)
    with blaming(source, name):
        return _picture(pixels)


def _picture(pixels: np.ndarray) -> np.ndarray:
    """Any pixels as 8-bit grey or RGB. In a measurement, what is transparent is missing."""
    if pixels.ndim == 2:
        pixels = pixels[..., None]
    if (
        pixels.ndim != 3
        or pixels.shape[2] > 4
        or not pixels.size
        or pixels.dtype.kind not in "buif"
    ):
        raise InputError(
            f"has shape {pixels.shape} and type {pixels.dtype}. "
            "Give numbers as [height, width] or [height, width, channels]."
        )
    check_size(pixels.shape[1], pixels.shape[0])
    colours = 1 if pixels.shape[2] < 3 else 3
    known = ~np.ma.getmaskarray(pixels)[..., :colours] if hasattr(pixels, "mask") else np.True_
    pixels = np.asarray(pixels)
    if pixels.dtype != np.uint8 and (alpha := pixels[..., colours:]).any():
        known = known & (alpha > 0)
    pixels = _eight_bit(pixels[..., :colours], known)
    if pixels.shape[2] == 3 and _is_grey(pixels):
        pixels = pixels[..., 1:2]
    return np.array(pixels, order="C")


def _is_grey(pixels: np.ndarray) -> bool:
    for start in range(0, len(pixels), 64):  # Most colour pictures show it in their first rows.
        band = pixels[start : start + 64].astype(np.int16)
        if max(np.abs(band[..., c] - band[..., 1]).max() for c in (0, 2)) > GREY_SPREAD:
            return False
    return True


def _eight_bit(pixels: np.ndarray, known: np.ndarray | np.bool_) -> np.ndarray:
    """An 8-bit picture in a wider type comes back as it was; a measurement is stretched.

    The stretch runs from the lowest value to the highest, so that no hot spot is clipped.
    Missing values are black.
    """
    if pixels.dtype == np.uint8:
        return pixels if known.all() else pixels * known
    if pixels.dtype == bool:
        return pixels.astype(np.uint8) * 255
    values = pixels.astype(np.result_type(pixels.dtype, np.float32))
    known = known & (values > NO_DATA[0]) & (values < NO_DATA[1])
    if not known.any():
        raise InputError("holds only missing values. Export it again.")
    values[~known] = 0
    low = float(values.min(where=known, initial=np.inf))
    high = float(values.max(where=known, initial=-np.inf))
    if low >= 0 and high <= 1 and pixels.dtype.kind == "f":
        return np.rint(values * 255).astype(np.uint8)
    for step in (1, 257, 256):
        if low >= 0 and high <= 255 * step and not (values % step).any():
            return (values / step).astype(np.uint8)
    if low == high:
        return known.astype(np.uint8) * 128
    values[~known] = low
    return np.rint((values - low) / (high - low) * 255).astype(np.uint8)
