"""Read the pixels of any kind of picture file, upright and in the type that they are stored in."""

import contextlib
import io
import logging
import os
import warnings
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np
from PIL import ExifTags, Image, UnidentifiedImageError

from pvjax.errors import InputError
from pvjax.pixels.raster import TOO_LARGE, check_size, upright

FORMATS = ("JPEG", "PNG", "BMP", "GIF", "PPM", "TIFF", "WEBP", "JPEG2000", "AVIF")
TIFF_HEADS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
HEIF_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1")
BITS_PER_SAMPLE, GDAL_NODATA = 258, 42113

# Our own limit replaces Pillow's lower warning, and odd metadata is no fault of the picture.
warnings.filterwarnings("ignore", category=Image.DecompressionBombWarning)
warnings.filterwarnings("ignore", category=UserWarning, module=r"PIL\.")
logging.getLogger("PIL.TiffImagePlugin").addHandler(logging.NullHandler())

Source = str | os.PathLike[str] | bytes | Image.Image | np.ndarray


def read_pixels(source: Source, name: str | None = None, page: int = 0) -> np.ndarray:
    """Read an image's pixels without converting them to 8 bits.

    Args:
        source: A path, a file's bytes or a PIL image. An array is returned as it is.
        name: The image's name in messages. By default it is the path.
        page: The page to read, of a TIFF stack.

    Returns:
        The upright [H, W] or [H, W, C] pixels. If the file declares some missing, they are masked.

    Raises:
        InputError: The image is missing, damaged, too large or of an unknown kind.
    """
    with naming_errors(source, name):
        return _read_source(source, page)


def open_image(file: BinaryIO) -> Image.Image:
    """Open a file with Pillow, or as HEIC. This reads its tags, but no pixel yet."""
    try:
        return Image.open(file, formats=FORMATS)
    except UnidentifiedImageError:
        file.seek(4)
        if file.read(4) != b"ftyp" or file.read(4) not in HEIF_BRANDS:
            raise
    from pi_heif.as_plugin import HeifImageFile  # Registering it would change the caller's Pillow.

    file.seek(0)
    return HeifImageFile(file)


def orientation(raw: bytes) -> int:
    """Return the EXIF orientation of an image file, from 1 (upright) to 8."""
    try:
        return _orientation(open_image(io.BytesIO(raw)))
    except UnidentifiedImageError:
        return 1


@contextlib.contextmanager
def naming_errors(source: Source, name: str | None) -> Iterator[None]:
    """Turn any error in the block into an `InputError` that starts with the image's name.

    An `InputError` in the block must leave that name out, as in "is empty. Copy it again."
    """
    is_path = isinstance(source, str | os.PathLike)
    name = name or (str(source) if is_path else getattr(source, "filename", "") or "the image")
    try:
        yield
    except InputError as error:
        raise InputError(f"{name} {error}") from None
    except Image.DecompressionBombError:
        raise InputError(f"{name} {TOO_LARGE}") from None
    except MemoryError:
        raise
    except Exception as error:  # Codecs raise nearly every type on a damaged file.
        raise InputError(f"{name} is truncated or damaged ({error}). Copy it again.") from error


def _read_source(source: Source, page: int) -> np.ndarray:
    """Read the pixels of an array, a PIL image, bytes or a path."""
    if isinstance(source, np.ndarray):
        return source
    if isinstance(source, Image.Image):
        # Pillow loses depth or orientation in some PNGs and TIFFs, so an unread file is read here.
        unread = getattr(source, "fp", None) if getattr(source, "tile", None) else None
        if unread and source.format in ("PNG", "TIFF") and source.tell() == 0:
            return _read_file(unread)
        return _read_with_pillow(source)
    with io.BytesIO(source) if isinstance(source, bytes) else _open(source) as file:
        return _read_tiff(file, page) if page else _read_file(file)


def _open(path: str | os.PathLike[str]) -> BinaryIO:
    """Open a regular file, with a clear message if that fails."""
    if not os.path.isfile(os.fspath(path)):  # Opening a pipe would wait for ever.
        fault = "is not a file" if os.path.exists(path) else "does not exist"
        raise InputError(f"{fault}. Give the path of an image.")
    try:
        return open(path, "rb")
    except OSError as error:
        raise InputError(f"cannot be opened ({error.strerror}). Check its permissions.") from None


def _read_file(file: BinaryIO) -> np.ndarray:
    """Read an open file with the reader that its content calls for."""
    file.seek(0)
    head = file.read(8)
    if not head:
        raise InputError("is empty. Copy it again.")
    if head.startswith(TIFF_HEADS):
        return _read_tiff(file)
    try:
        image = open_image(file)
    except UnidentifiedImageError:
        raise InputError(
            "is not an image of a known kind. Save it as JPEG, PNG, TIFF, BMP or WebP."
        ) from None
    is_16_bit = ";16" in str(getattr(image, "tile", ""))
    if image.format == "PNG" and image.mode in ("RGB", "RGBA") and is_16_bit:
        return _read_16_bit_png(file, image)
    return _read_with_pillow(image)


def _read_tiff(file: BinaryIO, page: int = 0) -> np.ndarray:
    """Read a page of a TIFF, with tifffile if it has over 8 bits or a no-data value.

    Pillow reads the others, and any palette or colour space that must be converted.
    """
    with contextlib.suppress(UnidentifiedImageError):
        image = open_image(file)
        tags = getattr(image, "tag_v2", {})
        is_plain = max(tags.get(BITS_PER_SAMPLE, (1,))) <= 8 and GDAL_NODATA not in tags
        if is_plain or image.mode in ("1", "P", "PA", "CMYK", "LAB"):
            image.seek(page)
            return _read_with_pillow(image)
    from pvjax.pixels import tiff

    picture = tiff.read_picture(file, page)
    picture = picture[..., 0] if picture.shape[2] == 1 else picture
    return picture if picture.mask.any() else picture.data


def _read_16_bit_png(file: BinaryIO, image: Image.Image) -> np.ndarray:
    """Read a 16-bit colour PNG with OpenCV, since Pillow would keep only the high bytes."""
    import cv2

    check_size(*image.size)
    file.seek(0)
    pixels = cv2.imdecode(np.frombuffer(file.read(), np.uint8), cv2.IMREAD_UNCHANGED)
    if pixels is None:
        raise OSError("its pixels cannot be read")
    rgb_order = [2, 1, 0, 3][: pixels.shape[2]]  # OpenCV gives BGR or BGRA.
    return upright(pixels[..., rgb_order], _orientation(image))


def _read_with_pillow(image: Image.Image) -> np.ndarray:
    """Load an image, and convert palettes and other colour spaces to RGB."""
    check_size(*image.size)
    image.load()
    turn = _orientation(image)
    if not image.mode.startswith(("I", "F")) and image.mode not in ("L", "LA", "RGB", "RGBA"):
        image = image.convert("RGBA" if image.mode in ("P", "PA") else "RGB")
    pixels = upright(np.asarray(image), turn)
    if image.mode.startswith("I") and "transparency" in image.info:  # GDAL's no-data in a PNG.
        return np.ma.masked_equal(pixels, image.info["transparency"])
    return pixels


def _orientation(image: Image.Image) -> int:
    try:
        return int(image.getexif().get(ExifTags.Base.Orientation, 1))
    except Exception:  # Viewers show a picture with broken tags as it is stored.
        return 1
