"""Reading text as people save it, and writing files whole or not at all."""

import codecs
import contextlib
import errno
import os
import re
import uuid
from pathlib import Path
from typing import TYPE_CHECKING

from pvjax.errors import InputError

if TYPE_CHECKING:
    from etils import epath

OUT_OF_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
NEWLINE = r"\r\n?|\n"
DECLARATION = re.compile(rb"""\s*(?:<\?xml|#)[^>\n]*?coding\s*[=:]\s*["']?([\w.-]+)""")
"""XML's declaration, or an editor's comment in the first line."""
SUPERSETS = {
    **dict.fromkeys(("gb2312", "gbk"), "gb18030"),
    **{"iso8859-1": "cp1252", "shift_jis": "cp932", "euc_kr": "cp949", "big5": "cp950"},
}
"""What Windows writes under these names."""


def is_remote(path: object) -> bool:
    return "://" in str(path)


def cache_dir() -> Path:
    """Where prepared data, downloads and compiled programs are kept. Safe to delete."""
    if chosen := os.environ.get("PVJAX_CACHE"):
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "pvjax"


def decode_text(raw: bytes, name: object) -> str:
    """Text with plain newlines: Unicode, or the code page that the file declares or plainly has."""
    return _decoded(raw, name).replace("\r\n", "\n").replace("\r", "\n")


def _decoded(raw: bytes, name: object) -> str:
    if not (marked := _unicode_form(raw)) and b"\0" in raw:
        line = raw.count(b"\n", 0, raw.index(0)) + 1
        raise InputError(f"{name}, line {line} holds a zero byte, so is no text. Save it as UTF-8.")
    try:
        return raw.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        before = error.object[: error.start].decode(error.encoding, "replace")
    fault = f"{name}, line {len(re.findall(NEWLINE, before)) + 1} is not"
    if marked:
        raise InputError(f"{fault} valid {marked[:6].upper()} text. Save the file as UTF-8.")
    if declared := DECLARATION.match(raw[:400]):
        with contextlib.suppress(LookupError, ValueError):  # Tools declare what they do not write.
            page = codecs.lookup(declared[1].decode()).name
            if "a\n".encode(page) == b"a\n":
                return raw.decode(SUPERSETS.get(page, page))
    from pvjax.storage.codepages import readings

    texts = readings(raw)
    if len(texts) == 1:
        return next(iter(texts.values()))
    if not texts:
        raise InputError(f"{fault} UTF-8, and its encoding cannot be told. Save the file as UTF-8.")
    lines = enumerate(zip(*(re.split(NEWLINE, text) for text in texts.values()), strict=False), 1)
    number, forms = next((number, forms) for number, forms in lines if len(set(forms)) > 1)
    options = (f"{form[:60]!r} in {page}" for page, form in zip(texts, forms, strict=True))
    raise InputError(
        f"{name}, line {number} is in an ambiguous encoding: it could be {' or '.join(options)}. "
        "Save the file as UTF-8."
    )


def _unicode_form(raw: bytes) -> str | None:
    """The form that a byte-order mark shows, or the zeros of UTF-16."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = (raw[start::2].count(0) for start in (0, 1)) if b"\0" in raw else (0, 0)
    if abs(even - odd) > len(raw) / 16:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig" if raw.startswith(codecs.BOM_UTF8) else None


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
