"""The one decoder, for training and prediction alike: a file's form never changes its picture."""

import io
import os
import warnings
from collections.abc import Callable, Sequence
from typing import BinaryIO, Literal

import numpy as np
from PIL import ExifTags, Image, TiffImagePlugin, UnidentifiedImageError
from pydantic import PositiveInt

from pvjax.errors import InputError
from pvjax.schema import Section

MAX_PIXELS = 150_000_000
FORMATS = ("JPEG", "PNG", "BMP", "GIF", "PPM", "TIFF", "WEBP", "JPEG2000")
GREY_SPREAD = 2  # Lossy codecs pull the channels of a grey pixel this far apart.
NO_DATA = (-9999, 1e30)  # Mapping software fills the margins with these, or beyond.
UPRIGHT = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}

# MAX_PIXELS replaces Pillow's lower warning, and odd metadata is no fault of the picture.
warnings.filterwarnings("ignore", category=Image.DecompressionBombWarning)
warnings.filterwarnings("ignore", category=UserWarning, module=r"PIL\.")

Source = str | os.PathLike[str] | bytes | Image.Image | np.ndarray


class Preprocessing(Section):
    """The shape in which a model takes its images. 4 or 6 channels are a pair, visible first."""

    height: PositiveInt
    width: PositiveInt
    channels: Literal[1, 3, 4, 6]


def decode(source: Source, name: str | None = None) -> np.ndarray:
    """The upright picture as uint8 [H, W, C] at full size: C is 1 if it is grey, else 3."""
    return _decoded(source, name, 0, _picture)


def read_pixels(source: Source, name: str | None = None, page: int = 0) -> np.ndarray:
    """The upright pixels in the file's own type, of one page of a stack."""
    return _decoded(source, name, page, np.asarray)


def _decoded(
    source: Source, name: str | None, page: int, finish: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    is_path = isinstance(source, str | os.PathLike)
    name = name or (str(source) if is_path else getattr(source, "filename", "") or "the image")
    try:
        if isinstance(source, np.ndarray):
            return finish(source)
        if isinstance(source, Image.Image):
            # Pillow would load some deep or turned PNGs and TIFFs otherwise than `_read` does.
            unread = getattr(source, "fp", None) if getattr(source, "tile", None) else None
            if unread and source.format in ("PNG", "TIFF") and source.tell() == 0:
                return finish(_read(unread))
            return finish(_pixels(source))
        with io.BytesIO(source) if isinstance(source, bytes) else _open(source) as file:
            if page:
                stack = Image.open(file, formats=FORMATS)
                stack.seek(page)
                return finish(_pixels(stack))
            return finish(_read(file))
    except InputError as error:
        raise InputError(f"{name} {error}") from None
    except Image.DecompressionBombError:
        raise InputError(f"{name} {_too_large()}") from None
    except MemoryError:
        raise
    except Exception as error:  # Codecs raise nearly every type on a damaged file.
        raise InputError(f"{name} is truncated or damaged ({error}). Copy it again.") from error


def fit(image: np.ndarray, preprocessing: Preprocessing) -> np.ndarray:
    """A decoded picture, stretched with antialiasing to a model's size and channels."""
    height, width, channels = preprocessing.height, preprocessing.width, preprocessing.channels
    if image.shape == (height, width, channels):
        return image
    picture = Image.fromarray(image[..., 0] if image.shape[-1] == 1 else image)
    picture = picture.resize((width, height), Image.Resampling.BILINEAR)
    return np.array(picture.convert("L" if channels == 1 else "RGB")).reshape(height, width, -1)


def fit_bands(bands: Sequence[np.ndarray], preprocessing: Preprocessing) -> np.ndarray:
    """One decoded picture, or a visible and a thermal one, as the one image that a model takes."""
    total = preprocessing.channels
    shapes = (preprocessing.model_copy(update={"channels": c}) for c in band_channels(total))
    return np.concatenate([fit(*pair) for pair in zip(bands, shapes, strict=True)], -1)


def band_channels(channels: int) -> tuple[int, ...]:
    """The channels of each band of an image."""
    return (3, channels - 3) if channels > 3 else (channels,)


def orientation(raw: bytes) -> int:
    """The EXIF orientation of an image file, from 1 (upright) to 8."""
    try:
        return _orientation(Image.open(io.BytesIO(raw), formats=FORMATS))
    except UnidentifiedImageError:
        return 1


def _open(path: str | os.PathLike[str]) -> BinaryIO:
    if not os.path.isfile(os.fspath(path)):  # Opening a pipe would wait for ever.
        fault = "is not a file" if os.path.exists(path) else "does not exist"
        raise InputError(f"{fault}. Give the path of an image.")
    try:
        return open(path, "rb")
    except OSError as error:
        raise InputError(f"cannot be opened ({error.strerror}). Check its permissions.") from None


def _read(file: BinaryIO) -> np.ndarray:
    file.seek(0)
    head = file.read(8)
    if not head:
        raise InputError("is empty. Copy it again.")
    try:
        image = Image.open(file, formats=FORMATS)
    except UnidentifiedImageError:
        if head.startswith((b"II*\0", b"MM\0*")):
            return _read_rare_tiff(file, head)
        raise InputError(
            "is not an image of a known kind. Save it as JPEG, PNG, TIFF, BMP or WebP."
        ) from None
    if image.mode in ("RGB", "RGBA") and any(";16" in str(tile[3]) for tile in image.tile):
        _check_size(*image.size)
        if image.format in ("PNG", "TIFF"):  # Pillow would keep the high byte alone.
            return _read_deep(file)
    return _pixels(image)


def _read_rare_tiff(file: BinaryIO, head: bytes) -> np.ndarray:
    """Pillow has no mode for doubles, or for floats in several channels."""
    tags = TiffImagePlugin.ImageFileDirectory_v2(head)
    file.seek(tags.next)
    tags.load(file)
    if ExifTags.Base.ImageWidth not in tags or ExifTags.Base.ImageLength not in tags:
        raise OSError("the TIFF header is incomplete")
    _check_size(tags[ExifTags.Base.ImageWidth], tags[ExifTags.Base.ImageLength])
    return _read_deep(file)


def _read_deep(file: BinaryIO) -> np.ndarray:
    import cv2

    file.seek(0)
    pixels = cv2.imdecode(
        np.frombuffer(file.read(), np.uint8), cv2.IMREAD_ANYDEPTH | cv2.IMREAD_ANYCOLOR
    )
    if pixels is None:
        raise OSError("its pixels cannot be read")
    return pixels[..., 2::-1] if pixels.ndim == 3 else pixels


def _pixels(image: Image.Image) -> np.ndarray:
    _check_size(*image.size)
    image.load()
    if (turn := UPRIGHT.get(_orientation(image))) is not None:
        image = image.transpose(turn)
    if not image.mode.startswith(("I", "F")) and image.mode not in ("L", "LA", "RGB", "RGBA"):
        image = image.convert("RGBA" if image.mode in ("P", "PA") else "RGB")
    return np.asarray(image)


def _orientation(image: Image.Image) -> int:
    try:
        return int(image.getexif().get(ExifTags.Base.Orientation, 1))
    except Exception:  # Viewers show a picture with broken tags as it is stored.
        return 1


def _picture(pixels: np.ndarray) -> np.ndarray:
    """Any array of pixels as 8-bit grey or RGB. Alpha is dropped."""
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
    _check_size(pixels.shape[1], pixels.shape[0])
    pixels = _eight_bit(pixels[..., : 1 if pixels.shape[2] < 3 else 3])
    if pixels.shape[2] == 3 and _is_grey(pixels):
        pixels = pixels[..., 1:2]
    return np.array(pixels, order="C")


def _is_grey(pixels: np.ndarray) -> bool:
    for start in range(0, len(pixels), 64):  # Most colour pictures show it in their first rows.
        band = pixels[start : start + 64].astype(np.int16)
        if max(np.abs(band[..., c] - band[..., 1]).max() for c in (0, 2)) > GREY_SPREAD:
            return False
    return True


def _eight_bit(pixels: np.ndarray) -> np.ndarray:
    """An 8-bit picture in a wider type comes back as it was; a measurement is stretched.

    The stretch runs from the lowest value to the highest, so that no hot spot is clipped.
    Missing values are black.
    """
    if pixels.dtype == np.uint8:
        return pixels
    if pixels.dtype == bool:
        return pixels.astype(np.uint8) * 255
    values = pixels.astype(np.result_type(pixels.dtype, np.float32))
    known = (values > NO_DATA[0]) & (values < NO_DATA[1])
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


def _check_size(width: int, height: int) -> None:
    if width * height > MAX_PIXELS:
        raise InputError(_too_large())


def _too_large() -> str:
    return f"is over the limit of {MAX_PIXELS // 10**6} megapixels. Shrink it or cut it into tiles."
