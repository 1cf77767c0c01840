"""Write files whole or not at all, check their format versions, and locate the cache."""

import errno
import os
import uuid
from pathlib import Path
from typing import TYPE_CHECKING

from pvjax.errors import InputError

if TYPE_CHECKING:
    from etils import epath

OUT_OF_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
"""The `errno` values of a full disk, an exhausted quota, and a limit on a file's size."""


def is_remote(path: object) -> bool:
    """Tell whether a path is an address such as `gs://bucket/run`, and not a local path."""
    return "://" in str(path)


def cache_dir() -> Path:
    """Return the folder of prepared data, downloads and compiled programs. It is safe to delete.

    It is `$PVJAX_CACHE`, or else `pvjax` in `$XDG_CACHE_HOME` or `~/.cache`.
    """
    chosen = os.environ.get("PVJAX_CACHE")
    if chosen:
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "pvjax"


def write_atomic(path: "Path | epath.Path", content: str | bytes) -> None:
    """Create or replace a file in one move, so that a crash or a full disk leaves the old content.

    Args:
        path: A local file, whose folders are created, or an object in a bucket.
        content: Bytes, or text to write as UTF-8.
    """
    raw = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    if is_remote(path):  # A bucket shows an object only once it is complete.
        path.write_bytes(raw)
        return

    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.write(raw)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:  # The message should name the user's file, not the temporary one.
        raise OSError(error.errno, error.strerror, str(target)) from error
    finally:
        partial.unlink(missing_ok=True)


def check_version(document: object, newest: int, name: object) -> None:
    """Refuse a file that a later release wrote, rather than misread it.

    Args:
        document: The parsed file. Without a `format_version` entry, it is at version 1.
        newest: The newest version that this release reads.
        name: What the message calls the file.

    Raises:
        InputError: The version is newer, or is not a version number.
    """
    version = document.get("format_version", 1) if isinstance(document, dict) else 1
    if not isinstance(version, int) or not 1 <= version <= newest:
        raise InputError(
            f"{name} has format version {version!r}, and this pvjax reads up to {newest}. "
            "Upgrade pvjax."
        )
