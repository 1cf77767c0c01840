"""Writing pictures, never over an input."""

import io
import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image

from pvjax.errors import InputError
from pvjax.field.gps import Georeference
from pvjax.storage.files import write_atomic

FORMATS = {".jpg": "JPEG", ".jpeg": "JPEG", ".png": "PNG", ".tif": "TIFF", ".tiff": "TIFF"}
MOSAIC = "pvjax mosaic"
"""In a mosaic's Software tag, so that a later run does not take it for a frame."""
WORLD_FILE = re.compile(rb"([+-]\d\.\d{15}e[+-]\d+\n){6}")


def check_output(path: Path, inputs: Iterable[Path | None]) -> None:
    """Refuses before the work starts, and sees through links."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give a file's name for the output.")
    if path.exists() and any(each and each.exists() and path.samefile(each) for each in inputs):
        raise InputError(f"{path} is one of the inputs. Choose another place for the output.")
    folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise InputError(f"{folder} is not a folder you can write to. Choose another output.")


def check_picture(path: Path, inputs: Iterable[Path | None]) -> None:
    check_output(path, inputs)
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{path} names no picture format. End it in .jpg, .png or .tif.")


def output_names(paths: Sequence[Path]) -> dict[Path, str]:
    """A name for each file's output. Namesakes keep their folders, and then their endings."""
    root = os.path.commonpath([os.path.abspath(path.parent) for path in paths])
    whole = [os.path.relpath(path, root) for path in paths]
    for names in (
        [path.stem for path in paths],
        [os.path.splitext(name)[0] for name in whole],
        whole,
    ):
        if max(Counter(name.casefold() for name in names).values()) == 1:
            break
    return dict(zip(paths, names, strict=True))


def encode(image: np.ndarray, suffix: str, software: str = "") -> bytes:
    tags = Image.Exif()
    if software:
        tags[ExifTags.Base.Software] = software
    kind, file = FORMATS[suffix.lower()], io.BytesIO()
    picture = Image.fromarray(image[..., 0] if image.shape[2] == 1 else image)
    picture.save(file, kind, exif=tags, **({"quality": 90} if kind == "JPEG" else {}))
    return file.getvalue()


def write_mosaic(path: Path, image: np.ndarray, fit: Georeference | None = None) -> None:
    write_atomic(path, encode(image, path.suffix, MOSAIC))
    write_world_file(path, fit)


def write_world_file(mosaic: Path, fit: Georeference | None) -> None:
    """ESRI's six numbers, from pixels to longitude and latitude. Ours is removed if outdated."""
    path = mosaic.with_suffix(f"{mosaic.suffix[:2]}{mosaic.suffix[-1]}w".lower())
    if fit:
        write_atomic(path, "".join(f"{value:+.15e}\n" for value in fit.to_degrees.T.ravel()))
    elif path.is_file() and WORLD_FILE.fullmatch(path.read_bytes()):
        path.unlink()


def is_mosaic(path: Path) -> bool:
    return software_of(path) == MOSAIC


def software_of(path: Path) -> str | None:
    try:
        with Image.open(path, formats=list(FORMATS.values())) as image:
            # The base class reads the header alone, where the PNG reader would decode every pixel.
            return Image.Image.getexif(image).get(ExifTags.Base.Software)
    except Exception:  # The decoder will say what is wrong with it.
        return None
