"""Names stay text: escaping for spreadsheets, Markdown, LaTeX and terminals."""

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
    r"|^[-+](?![\d.])"
)
_INTERVAL = re.compile(r"(?<=\d )\\\[([+−]?[\d.]+, [+−]?[\d.]+)\\\](?![(:])")
"""Brackets that cannot make a link, and read better without a backslash."""
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {character: "{" + character + "}" for character in "[]*"}  # Else arguments of a row's end.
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
    """Text that Markdown shows as it is, in a table cell or at the start of a paragraph."""
    escaped = _INTERVAL.sub(r"[\1]", _MARKDOWN.sub(r"\\\g<0>", one_line(text)))
    return re.sub(r"^(\d+)([.)])(?= |$)", r"\1\\\2", escaped)


def latex(text: str) -> str:
    return re.sub(r"-(?=-)", "-{}", one_line(text).translate(_LATEX))


def slug(text: str) -> str:
    """Safe in a file's name and in a LaTeX label."""
    return re.sub(r"[^a-z0-9]+", "-", text.lower())[:40].strip("-")


def csv_text(rows: Sequence[Mapping[str, object]]) -> str:
    """A column for every key, in first-seen order. A missing value or None is an empty cell."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    if not columns:
        return ""
    out = io.StringIO()
    writer = csv.writer(out)
    writer.writerow(map(_cell, columns))
    writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)
    return out.getvalue()


def _cell(value: object) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    text = "" if value is None else str(value)
    is_number = isinstance(value, float) or _NUMBER.fullmatch(text)
    return f"'{text}" if _FORMULA.match(text) and not is_number else text
