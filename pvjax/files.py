"""Reading text as people save it, and writing files whole or not at all."""

import codecs
import errno
import os
import uuid
from pathlib import Path
from typing import TYPE_CHECKING

from pvjax.errors import InputError

if TYPE_CHECKING:
    from etils import epath

OUT_OF_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def is_remote(path: object) -> bool:
    return "://" in str(path)


def cache_dir() -> Path:
    """Where prepared data, downloads and compiled programs are kept. Safe to delete."""
    if chosen := os.environ.get("PVJAX_CACHE"):
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "pvjax"


def decode_text(raw: bytes, name: object) -> str:
    """UTF-8, UTF-16 or GBK, with or without a byte-order mark, as text with plain newlines."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif b"\0" in raw:
        encodings = ["utf-16-be" if raw[::2].count(0) > raw[1::2].count(0) else "utf-16-le"]
    else:
        encodings = ["utf-8-sig", "gb18030"]
    for encoding in encodings:
        try:
            return raw.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
        except UnicodeDecodeError:
            continue
    raise InputError(f"{name} is not UTF-8, UTF-16 or GBK text. Save it as UTF-8.")


def write_atomic(path: "Path | epath.Path", content: str | bytes) -> None:
    """Replace a file in one move: a crash or a full disk leaves the old content."""
    raw = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    if is_remote(path):  # An object store shows an object only once it is complete.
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
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(target)) from error
    finally:
        partial.unlink(missing_ok=True)


def check_version(document: object, newest: int, name: object) -> None:
    """Refuse what a later release wrote, rather than misread it."""
    version = document.get("format_version", 1) if isinstance(document, dict) else 1
    if not isinstance(version, int) or not 1 <= version <= newest:
        raise InputError(
            f"{name} has format version {version!r}, and this pvjax reads up to {newest}. "
            "Upgrade pvjax."
        )
