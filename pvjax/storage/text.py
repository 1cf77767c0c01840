"""Decode text files as people save them: in a form of Unicode, or in a legacy code page."""

import codecs
import contextlib
import re
from collections.abc import Sequence

from pvjax import console
from pvjax.errors import InputError

WINDOWS_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254")
"""What Excel and Notepad write for Western, Central European, Cyrillic, Greek and Turkish text."""
DOS_CODE_PAGES = ("cp850", "cp852", "cp857", "cp866")
"""What Windows uses for the file names in a zip."""
EAST_ASIAN_CODE_PAGES = ("gb18030", "big5hkscs", "cp932", "cp949")
"""Simplified and traditional Chinese, Japanese and Korean, for both text and file names."""

_DECLARATION = re.compile(rb"""\s*(?:<\?xml|#)[^>\n]*?coding\s*[=:]\s*["']?([\w.-]+)""")
"""XML's declaration of its encoding, or an editor's comment such as `# coding: cp1250`."""
_SUPERSETS = {
    "gb2312": "gb18030",
    "gbk": "gb18030",
    "iso8859-1": "cp1252",
    "shift_jis": "cp932",
    "euc_kr": "cp949",
    "big5": "cp950",
}
"""The encoding that Windows really writes when a file declares one of these."""

_announced: set[str] = set()
"""The code pages that a warning has named. A data set may have thousands of files in one."""


def decode_text(raw: bytes, name: object) -> str:
    """Decode a user's text file, and turn its line endings into plain newlines.

    UTF-8, UTF-16 and UTF-32 are recognised, and an encoding that the first line declares is
    obeyed. For any other file the encoding is guessed, and a warning names the guess.

    Args:
        raw: The file's bytes.
        name: What messages call the file.

    Raises:
        InputError: The file is not text, or mixes encodings.
    """
    return _decode(raw, name).replace("\r\n", "\n").replace("\r", "\n")


def guess_encoding(raw: bytes, name: object, code_pages: Sequence[str] = WINDOWS_CODE_PAGES) -> str:
    """Guess the code page of text that is not UTF-8, and name it in a warning, once per process.

    A word or two is often too little to go by, so the warning shows a line as it was read.

    Args:
        raw: The text. Only its lines with bytes beyond ASCII count.
        name: What the warning calls the text.
        code_pages: The single-byte candidates. The East Asian code pages always are candidates.

    Returns:
        The name of a Python codec. Damaged text may still fail to decode with it.
    """
    import chardet

    lines = _non_ascii_lines(raw)
    guess = chardet.detect(
        b"\n".join(lines),
        include_encodings=[*code_pages, *EAST_ASIAN_CODE_PAGES],
        no_match_encoding=code_pages[0],
        compat_names=False,
    )
    encoding = guess["encoding"] or code_pages[0]
    if lines and encoding not in _announced:
        _announced.add(encoding)
        example = lines[0].decode(encoding, "replace").strip()[:60]
        console.warn(
            f"{name} is not UTF-8, and is read as {encoding}, as in {example!r}. If that looks "
            "wrong, save it as UTF-8."
        )
    return encoding


def _decode(raw: bytes, name: object) -> str:
    """Decode with the first of these that fits: Unicode, the declared encoding, or a guess."""
    unicode_form = _unicode_form(raw)
    if not unicode_form and b"\0" in raw:
        line = raw.count(b"\n", 0, raw.index(0)) + 1
        raise InputError(
            f"{name}, line {line} holds a zero byte, so it is not text. Save the file as UTF-8."
        )
    if unicode_form:
        return _decode_as(unicode_form, raw, name)
    with contextlib.suppress(UnicodeDecodeError):
        return raw.decode("utf-8")

    declared = _declared_encoding(raw)
    if declared:
        with contextlib.suppress(UnicodeError):  # Some tools declare what they do not write.
            return raw.decode(declared)

    # UTF-8 with a stray byte must not be read as a code page, which would garble all the rest.
    lines = _non_ascii_lines(raw)
    is_mostly_utf8 = 2 * sum(map(_is_surely_utf8, lines)) >= len(lines)
    return _decode_as("utf-8" if is_mostly_utf8 else guess_encoding(raw, name), raw, name)


def _decode_as(encoding: str, raw: bytes, name: object) -> str:
    """Decode with this encoding, or raise an `InputError` that names the line where that fails."""
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        before = error.object[: error.start].decode(encoding, "replace")
    line = len(re.findall(r"\r\n?|\n", before)) + 1
    label = encoding[:6].rstrip("-").upper() if encoding.startswith("utf") else encoding
    raise InputError(f"{name}, line {line} is not valid {label} text. Save the file as UTF-8.")


def _unicode_form(raw: bytes) -> str | None:
    """Return the codec that a byte-order mark shows, or that UTF-16's many zero bytes do."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in raw:
        even_zeros, odd_zeros = raw[0::2].count(0), raw[1::2].count(0)
        if abs(even_zeros - odd_zeros) > len(raw) / 16:
            return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return "utf-8-sig" if raw.startswith(codecs.BOM_UTF8) else None


def _declared_encoding(raw: bytes) -> str | None:
    """Return the codec that the first line declares, if Python has it and it extends ASCII."""
    declaration = _DECLARATION.match(raw[:400])
    if not declaration:
        return None
    try:
        encoding = codecs.lookup(declaration[1].decode()).name
        extends_ascii = "a\n".encode(encoding) == b"a\n"
    except (LookupError, ValueError):
        return None
    return _SUPERSETS.get(encoding, encoding) if extends_ascii else None


def _is_surely_utf8(line: bytes) -> bool:
    """Tell whether a line is valid UTF-8, and not just by chance, as GBK's 图 is a Greek sign.

    It must have a Western accented letter, a character of three bytes, or a non-Latin word.
    """
    try:
        return bool(re.search(r"[À-ÿ\u0800-\U0010ffff]|[^\0-\x7f]{3}", line.decode()))
    except UnicodeDecodeError:
        return False


def _non_ascii_lines(raw: bytes) -> list[bytes]:
    """Return each different line that has a byte beyond ASCII, in the file's order."""
    return list(dict.fromkeys(line for line in raw.splitlines() if not line.isascii()))
