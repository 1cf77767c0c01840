"""Which files are images, in what order they come, and which names mean the same class."""

import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from pvjax.errors import InputError
from pvjax.pixels.raster import IMAGE_SUFFIXES

SIDECAR_SUFFIXES = re.compile(r"\.(json|csv|tsv|txt|xml|xmp|md|ini|db|toml|ya?ml)$", re.IGNORECASE)
IMAGE_HEADS = re.compile(
    rb"\xff\xd8\xff|\x89PNG|II[*+]\0|MM\0[*+]|BM....\0\0\0\0|RIFF....WEBP|GIF8[79]a|P[456]\s+[\d#]"
    rb"|\0\0\0\x0cjP  |....ftyp(avif|hei[cxms]|mif1)",
    re.DOTALL,
)
HEAD_BYTES = 16
UPLOAD_PREFIX = re.compile(r"^[0-9a-f]{8}(-|__)")
"""What Label Studio puts before the name of each file that it is sent."""
JUNK = {"__macosx", "@eadir", "lost+found", "$recycle.bin", "system volume information"}


def find_images(paths: Iterable[str | os.PathLike[str]]) -> list[Path]:
    """The images under each folder in natural order, and each file that is named, good or bad."""
    found: list[Path] = []
    for path in map(Path, paths):
        if not os.path.isdir(path):
            found.append(path)
            continue

        def head(name: str, folder: Path = path) -> bytes:
            with (folder / name).open("rb") as file:
                return file.read(HEAD_BYTES)

        names = sorted(walk(path), key=natural_key)
        found += [path / name for name in names if is_image(name, head)]
    return list(dict.fromkeys(found))


def walk(folder: str | Path) -> Iterator[str]:
    """The relative name of each file but junk. Links are followed, unless they lead back up."""
    return _walk(os.fspath(folder), frozenset(Path(folder).resolve().parents))


def _walk(folder: str, above: frozenset[Path]) -> Iterator[str]:
    if (real := Path(folder).resolve()) in above:
        return
    try:
        with os.scandir(folder) as entries:
            for entry in entries:
                if is_junk(entry.name):
                    continue
                if not entry.is_symlink() and entry.is_file():  # Known without a system call.
                    yield entry.name
                elif os.path.isdir(entry):
                    inside = _walk(entry.path, above | {real})
                    yield from (f"{entry.name}/{name}" for name in inside)
                elif os.path.isfile(entry) or (
                    not os.path.exists(entry) and IMAGE_SUFFIXES.search(entry.name)
                ):
                    yield entry.name  # A broken link to an image is reported, not lost.
    except OSError as error:
        raise InputError(
            f"{folder} cannot be listed ({error.strerror}). Check its permissions."
        ) from None


def is_junk(name: str) -> bool:
    """Hidden files and the folders that operating systems leave behind."""
    return name.startswith(".") or name.lower() in JUNK


def is_image(name: str, head: Callable[[str], bytes]) -> bool:
    """By its ending if that is a known one, else by its first bytes."""
    if IMAGE_SUFFIXES.search(name):
        return True
    if SIDECAR_SUFFIXES.search(name):
        return False
    try:
        return bool(IMAGE_HEADS.match(head(name)))
    except (OSError, InputError):
        return True  # It may be one: let the decoder name it.


def natural_key(name: str) -> str:
    """Sorts 2.jpg before 10.jpg, alike on every file system."""
    padded = re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), name.casefold())
    return f"{padded.replace('/', chr(1))}\0{name}"


def uploaded_name(name: str) -> str:
    """A file's name as a Django server stores it, such as Label Studio's."""
    return re.sub(r"[^-\w.]", "", name.strip().replace(" ", "_"))


def class_key(name: str) -> str:
    """Names that differ only in case or spaces have one key."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())
