"""Escaping, so that a user's names stay plain text in Markdown, LaTeX and spreadsheets."""

import csv
import io
import re
from collections.abc import Mapping, Sequence

from pvjax.console import one_line

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")
_MARKDOWN = re.compile(
    r"[\\`*\[\]<>|&~$#]"
    r"|(?<![^\W_])_|_(?![^\W_])"  # An underscore inside a word is already plain.
    r"|^[-+](?![\d.])"  # A bullet, unless it is a number's sign.
)
_LIST_NUMBER = re.compile(r"^(\d+)([.)])(?= |$)")
_INTERVAL = re.compile(r"(?<=\d )\\\[([+−]?[\d.]+, [+−]?[\d.]+)\\\](?![(:])")
"""The escaped brackets of an interval. They cannot make a link, and read better unescaped."""
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    # At the start of a row, these would be read as arguments of the line break before it.
    | {character: "{" + character + "}" for character in "[]*"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        "±": r"$\pm$",
        "×": r"$\times$",
        "−": "$-$",
    }
)


def markdown(text: str) -> str:
    """Escape text so that Markdown shows it as it is, in a table cell or as a paragraph."""
    escaped = _MARKDOWN.sub(r"\\\g<0>", one_line(text))
    escaped = _INTERVAL.sub(r"[\1]", escaped)
    return _LIST_NUMBER.sub(r"\1\\\2", escaped)


def latex(text: str) -> str:
    """Escape text so that LaTeX prints it as it is, without joining hyphens into a dash."""
    return re.sub(r"-(?=-)", "-{}", one_line(text).translate(_LATEX))


def slug(text: str) -> str:
    """Reduce text to lowercase letters, digits and hyphens, for a file name or a LaTeX label."""
    return re.sub(r"[^a-z0-9]+", "-", text.lower())[:40].strip("-")


def csv_text(rows: Sequence[Mapping[str, object]]) -> str:
    """Write rows as CSV that is safe to open in a spreadsheet.

    Every key gets a column, in the order of first appearance. A missing value or None is an
    empty cell. Without any key, the text is empty.
    """
    columns: dict[str, None] = {}
    for row in rows:
        columns.update(dict.fromkeys(row))
    if not columns:
        return ""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_csv_cell, columns))
    for row in rows:
        writer.writerow(_csv_cell(row.get(column)) for column in columns)
    return text.getvalue()


def _csv_cell(value: object) -> str:
    """Put an apostrophe before text that a spreadsheet would otherwise run as a formula."""
    text = "" if value is None else str(value)
    is_number = isinstance(value, float) or _NUMBER.fullmatch(text)
    return f"'{text}" if _FORMULA.match(text) and not is_number else text
