"""Decode any image to 8-bit grey or RGB, in the same way for training and for prediction."""

import numpy as np

from pvjax.errors import InputError
from pvjax.pixels.pictures import Source, naming_errors, read_pixels
from pvjax.pixels.raster import check_size

MAX_GREY_SPREAD = 2  # Lossy codecs pull the channels of a grey pixel this far apart.
# Mapping software fills the area outside a map with these values, or with ones beyond them.
NO_DATA_LOW, NO_DATA_HIGH = -9999, 1e30


def decode(source: Source, name: str | None = None) -> np.ndarray:
    """Decode an image at full size, and turn it upright.

    Args:
        source: A path, a file's bytes, a PIL image, or an array of [H, W] or [H, W, C] numbers.
        name: The image's name in messages. By default it is the path.

    Returns:
        uint8 [H, W, C]. C is 1 if the picture is grey, however it was stored, and otherwise 3.

    Raises:
        InputError: The image is missing, damaged, too large or of an unknown kind.
    """
    pixels = read_pixels(source, name)
    with naming_errors(source, name):
        return _to_grey_or_rgb(pixels)


def _to_grey_or_rgb(pixels: np.ndarray) -> np.ndarray:
    """Convert pixels of any type, with up to four channels, to 8-bit grey or RGB."""
    if pixels.ndim == 2:
        pixels = pixels[..., None]
    is_numeric = pixels.dtype.kind in "buif"
    if pixels.ndim != 3 or pixels.shape[2] > 4 or not pixels.size or not is_numeric:
        raise InputError(
            f"has shape {pixels.shape} and type {pixels.dtype}. "
            "Give numbers as [height, width] or [height, width, channels]."
        )
    check_size(pixels.shape[1], pixels.shape[0])

    # A pixel is missing if it is masked or, in a measurement of over 8 bits, transparent.
    colours = 1 if pixels.shape[2] < 3 else 3
    known = ~np.ma.getmaskarray(pixels)[..., :colours] if hasattr(pixels, "mask") else np.True_
    pixels = np.asarray(pixels)
    alpha = pixels[..., colours:]
    if pixels.dtype != np.uint8 and alpha.any():
        known = known & (alpha > 0)

    pixels = _eight_bit(pixels[..., :colours], known)
    if pixels.shape[2] == 3 and _is_grey(pixels):
        pixels = pixels[..., 1:2]
    return np.array(pixels, order="C")


def _is_grey(pixels: np.ndarray) -> bool:
    """Tell whether red and blue are close to green everywhere."""
    for start in range(0, len(pixels), 64):  # Most colour pictures show it in their first rows.
        red, green, blue = np.moveaxis(pixels[start : start + 64].astype(np.int16), 2, 0)
        if max(np.abs(red - green).max(), np.abs(blue - green).max()) > MAX_GREY_SPREAD:
            return False
    return True


def _eight_bit(pixels: np.ndarray, known: np.ndarray | np.bool_) -> np.ndarray:
    """Convert pixels to uint8. Those that are not `known` become black.

    An 8-bit picture that was stored in a wider type comes back as it was. A measurement is
    stretched from its lowest value to its highest, so that no hot spot is clipped.
    """
    if pixels.dtype == np.uint8:
        return pixels if known.all() else pixels * known
    if pixels.dtype == bool:
        return pixels.astype(np.uint8) * 255
    values = pixels.astype(np.result_type(pixels.dtype, np.float32))
    known = known & (values > NO_DATA_LOW) & (values < NO_DATA_HIGH)
    if not known.any():
        raise InputError("holds only missing values. Export it again.")
    values[~known] = 0
    low = float(values.min(where=known, initial=np.inf))
    high = float(values.max(where=known, initial=-np.inf))
    if low >= 0 and high <= 1 and pixels.dtype.kind == "f":
        return np.rint(values * 255).astype(np.uint8)
    for step in (1, 257, 256):  # These are the usual ways to put 8 bits into 16.
        if low >= 0 and high <= 255 * step and not (values % step).any():
            return (values / step).astype(np.uint8)
    if low == high:
        return known.astype(np.uint8) * 128
    values[~known] = low
    return np.rint((values - low) / (high - low) * 255).astype(np.uint8)
