"""Write mosaics and other pictures, and check that an output never replaces an input."""

import io
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image

from pvjax.errors import InputError
from pvjax.field.gps import Georeference
from pvjax.storage.files import write_atomic

FORMATS = {".jpg": "JPEG", ".jpeg": "JPEG", ".png": "PNG", ".tif": "TIFF", ".tiff": "TIFF"}
MOSAIC_SOFTWARE = "pvjax mosaic"
"""A mosaic's Software tag, which keeps a later run from taking it for a frame."""
OUR_WORLD_FILE = re.compile(rb"([+-]\d\.\d{15}e[+-]\d+\n){6}")


def check_output(path: Path, inputs: Iterable[Path | None]) -> None:
    """Check that a file can be written. Call this before any slow work starts.

    Raises:
        InputError: If `path` is a folder, is one of `inputs` (even through a link), or lies in a
            folder that cannot be written to.
    """
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give a file's name for the output.")
    if path.exists() and any(each and each.exists() and path.samefile(each) for each in inputs):
        raise InputError(f"{path} is one of the inputs. Choose another place for the output.")
    folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise InputError(f"{folder} is not a folder you can write to. Choose another output.")


def check_picture(path: Path, inputs: Iterable[Path | None]) -> None:
    """Do `check_output`, and also check that the extension names a format that we write."""
    check_output(path, inputs)
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{path} names no picture format. End it in .jpg, .png or .tif.")


def output_names(paths: Sequence[Path]) -> dict[Path, str]:
    """Return a distinct name for each file's output, without the output's extension.

    The name is the file's stem. If two stems collide, all names keep their folders, and if they
    still collide, their extensions too.
    """
    root = os.path.commonpath([os.path.abspath(path.parent) for path in paths])
    stems = [path.stem for path in paths]
    with_extensions = [os.path.relpath(path, root) for path in paths]
    with_folders = [os.path.splitext(name)[0] for name in with_extensions]
    for names in (stems, with_folders):
        if len({name.casefold() for name in names}) == len(names):
            return dict(zip(paths, names, strict=True))
    return dict(zip(paths, with_extensions, strict=True))


def encode(image: np.ndarray, suffix: str, software: str = "") -> bytes:
    """Encode an image as the bytes of a file.

    Args:
        image: uint8 [H, W, 1 or 3].
        suffix: The file's extension, which is one of `FORMATS`.
        software: The EXIF Software tag, by which we recognize our own files later.
    """
    tags = Image.Exif()
    if software:
        tags[ExifTags.Base.Software] = software
    file_format = FORMATS[suffix.lower()]
    options = {"quality": 90} if file_format == "JPEG" else {}
    picture = Image.fromarray(image[..., 0] if image.shape[2] == 1 else image)
    buffer = io.BytesIO()
    picture.save(buffer, file_format, exif=tags, **options)
    return buffer.getvalue()


def write_mosaic(path: Path, image: np.ndarray, fit: Georeference | None = None) -> None:
    """Write a mosaic, tagged as ours, with a world file beside it if it is georeferenced."""
    write_atomic(path, encode(image, path.suffix, MOSAIC_SOFTWARE))
    write_world_file(path, fit)


def write_world_file(mosaic: Path, fit: Georeference | None) -> None:
    """Write a mosaic's ESRI world file, whose six numbers map pixels to longitude and latitude.

    Without a georeference, remove the world file of an earlier run, provided that pvjax wrote it.
    """
    path = mosaic.with_suffix(f"{mosaic.suffix[:2]}{mosaic.suffix[-1]}w".lower())  # .jpg → .jgw
    if fit:
        write_atomic(path, "".join(f"{value:+.15e}\n" for value in fit.to_degrees.T.ravel()))
    elif path.is_file() and OUR_WORLD_FILE.fullmatch(path.read_bytes()):
        path.unlink()


def is_mosaic(path: Path) -> bool:
    """Return whether a file is a mosaic that pvjax wrote."""
    return software_of(path) == MOSAIC_SOFTWARE


def software_of(path: Path) -> str | None:
    """Return an image's EXIF Software tag, or None if it has none or cannot be opened."""
    try:
        with Image.open(path, formats=list(FORMATS.values())) as image:
            # The base class reads the header alone, where the PNG reader would decode every pixel.
            return Image.Image.getexif(image).get(ExifTags.Base.Software)
    except Exception:  # The decoder will say what is wrong with it.
        return None
