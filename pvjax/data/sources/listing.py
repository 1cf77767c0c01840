"""List the images in folders, sort their names, and tell which names mean the same class."""

import functools
import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from pvjax.errors import InputError
from pvjax.pixels.raster import IMAGE_SUFFIXES

SIDECAR_SUFFIXES = re.compile(r"\.(json|csv|tsv|txt|xml|xmp|md|ini|db|toml|ya?ml)$", re.IGNORECASE)
IMAGE_HEADS = re.compile(
    rb"\xff\xd8\xff|\x89PNG|II[*+]\0|MM\0[*+]|BM....\0\0\0\0|RIFF....WEBP|GIF8[79]a|P[456]\s+[\d#]"
    rb"|\0\0\0\x0cjP  |....ftyp(avif|hei[cxms]|mif1)",
    re.DOTALL,
)
"""The first bytes of each image format that can be decoded."""
HEAD_BYTES = 16
UPLOAD_PREFIX = re.compile(r"^[0-9a-f]{8}(-|__)")
"""What Label Studio puts before the name of each file that it is sent."""
JUNK = {"__macosx", "@eadir", "lost+found", "$recycle.bin", "system volume information"}


def find_images(paths: Iterable[str | os.PathLike[str]]) -> list[Path]:
    """Expand each folder into the images under it, in natural order.

    Any other path is returned as it is, so that the decoder can say what is wrong with it. No path
    is returned twice.
    """
    found: list[Path] = []
    for path in map(Path, paths):
        if os.path.isdir(path):
            read_head = functools.partial(_read_head, path)
            names = sorted(walk(path), key=natural_key)
            found += [path / name for name in names if is_image(name, read_head)]
        else:
            found.append(path)
    return list(dict.fromkeys(found))


def _read_head(folder: Path, name: str) -> bytes:
    with (folder / name).open("rb") as file:
        return file.read(HEAD_BYTES)


def walk(folder: str | Path) -> Iterator[str]:
    """Yield the relative path of each file under a folder, except junk.

    Links are followed, unless they lead back up.

    Raises:
        InputError: A folder cannot be listed.
    """
    return _walk(os.fspath(folder), frozenset(Path(folder).resolve().parents))


def _walk(folder: str, ancestors: frozenset[Path]) -> Iterator[str]:
    """Walk a folder, unless its real path is one of the `ancestors`."""
    real_path = Path(folder).resolve()
    if real_path in ancestors:
        return
    try:
        with os.scandir(folder) as entries:
            for entry in entries:
                if is_junk(entry.name):
                    continue
                if not entry.is_symlink() and entry.is_file():  # Known without a system call.
                    yield entry.name
                elif os.path.isdir(entry):
                    for name in _walk(entry.path, ancestors | {real_path}):
                        yield f"{entry.name}/{name}"
                elif os.path.isfile(entry):
                    yield entry.name
                elif not os.path.exists(entry) and IMAGE_SUFFIXES.search(entry.name):
                    yield entry.name  # A broken link to an image is reported, not lost.
    except OSError as error:
        raise InputError(
            f"{folder} cannot be listed ({error.strerror}). Check its permissions."
        ) from None


def is_junk(name: str) -> bool:
    """Tell whether a file or folder is hidden, or was left behind by an operating system."""
    return name.startswith(".") or name.lower() in JUNK


def is_image(name: str, read_head: Callable[[str], bytes]) -> bool:
    """Tell whether a file is an image, by its extension if that is known, or else by its content.

    Args:
        name: The file's name.
        read_head: Returns the first `HEAD_BYTES` of the file with a given name.
    """
    if IMAGE_SUFFIXES.search(name):
        return True
    if SIDECAR_SUFFIXES.search(name):
        return False
    try:
        return bool(IMAGE_HEADS.match(read_head(name)))
    except (OSError, InputError):
        return True  # It may be one, so let the decoder report it.


def natural_key(name: str) -> str:
    """Return a key that sorts 2.jpg before 10.jpg, in the same order on every file system."""
    padded = re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), name.casefold())
    # A slash sorts before any other character, and the original name breaks ties.
    return f"{padded.replace('/', chr(1))}\0{name}"


def uploaded_name(name: str) -> str:
    """Return a file's name as a Django server, such as Label Studio's, stores it."""
    return re.sub(r"[^-\w.]", "", name.strip().replace(" ", "_"))


def class_key(name: str) -> str:
    """Return a key that is the same for class names that differ only in case or spaces."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def some(names: Sequence[str]) -> str:
    """List the first three names for a message, as in "a, b, c and 12 more"."""
    shown = ", ".join(names[:3])
    return f"{shown} and {len(names) - 3:,} more" if len(names) > 3 else shown
