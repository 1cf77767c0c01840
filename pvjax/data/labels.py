"""Label files: a table as a spreadsheet saves it, or JSON in the thermal set's form."""

import csv
import io
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from pvjax.errors import InputError
from pvjax.files import decode_text

# Column names without case, spaces or punctuation; the earlier wins.
PATH_COLUMNS = (
    *("imagefilepath", "imagepath", "filepath", "path", "filename", "file", "imagefile"),
    *(
        "imagename",
        "image",
        "img",
        "imageid",
        "name",
        "id",
        "路径",
        "文件名",
        "文件",
        "图片",
        "图像",
    ),
)
LABEL_COLUMNS = (
    *("anomalyclass", "label", "labels", "classname", "class", "category", "fault", "defect"),
    *("target", "标签", "类别", "分类"),
)
SPLIT_COLUMNS = ("split", "subset")
DELIMITERS = ",;\t|"


class Row(NamedTuple):
    path: str
    label: str
    split: str = ""


def read_labels(raw: bytes, name: str) -> list[Row]:
    """A row for each image, with forward slashes. A label that was left out is empty."""
    if raw.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{name} is a workbook or an archive. Save the labels as CSV.")
    text = decode_text(raw, name).lstrip("\ufeff")
    is_json = name.lower().endswith(".json") or text.lstrip().startswith("{")
    rows = [
        Row(path.replace("\\", "/"), " ".join(label.split()), split)
        for path, label, split in (_json_rows if is_json else _table_rows)(text, name)
    ]
    if not rows:
        raise InputError(f"{name} lists no images. Give a path and a label for each.")
    return rows


def _column(header: Iterable[str], wanted: Sequence[str]) -> int | None:
    keys = [re.sub(r"[\W_]", "", cell).casefold() for cell in header]
    return next((keys.index(key) for key in wanted if key in keys), None)


def _columns(header: Iterable[str]) -> tuple[int | None, ...]:
    return tuple(_column(header, w) for w in (PATH_COLUMNS, LABEL_COLUMNS, SPLIT_COLUMNS))


def _json_rows(text: str, name: str) -> Iterator[Row]:
    """{"0": {"image_filepath": ..., "anomaly_class": ...}}, a list of such, or {path: label}."""
    known: dict[tuple[str, ...], tuple[int | None, ...]] = {}

    def condense(pairs: list[tuple[str, Any]]) -> Any:
        # Done while parsing, so that a large file never exists as one dict for each image.
        keys = tuple(key for key, _ in pairs)
        if keys not in known:
            known[keys] = _columns(keys)
        if None in known[keys][:2]:
            return {"pairs": pairs}
        return Row(*("" if at is None else _cell(pairs[at][1], name) for at in known[keys]))

    try:
        content = json.loads(text, object_pairs_hook=condense)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not valid JSON ({error}). Mend it there.") from None
    if isinstance(content, list):
        content = {"pairs": enumerate(content)}
    for key, entry in content["pairs"] if isinstance(content, dict) else [(0, content)]:
        if isinstance(entry, Row):
            yield entry
        elif isinstance(key, str) and not isinstance(entry, dict | list):
            yield Row(key.strip(), _cell(entry, name))
        else:
            raise InputError(
                f"{name}: entry {key!r} needs the keys 'image_filepath' and 'anomaly_class', "
                "or 'path' and 'label'."
            )


def _cell(value: object, name: str) -> str:
    if isinstance(value, list | dict | Row):
        raise InputError(f"{name} has a list or an object where one path or label belongs.")
    return "" if value is None else str(value).strip()


def _table_rows(text: str, name: str) -> Iterator[Row]:
    """Columns go by their names; with no header, the first is the path and the second the label."""
    text = re.sub(r"\A\s*\"?sep=.\"?\n", "\n", text).rstrip("\x1a")
    delimiter, header_line, columns = _layout(text, name)
    for line, cells in _lines(text, delimiter, name):
        if line <= header_line or _columns_repeat(cells, columns):
            continue
        row = Row(*(cells[at] if at is not None and at < len(cells) else "" for at in columns))
        if row.path.startswith("#") and not row.label:
            continue
        if not row.path:
            raise InputError(f"{name}, line {line}: the path is missing. Add it or drop the row.")
        yield row


def _columns_repeat(cells: list[str], columns: tuple[int | None, ...]) -> bool:
    """Tables that were joined end to end repeat their header."""
    return "." not in "".join(cells) and _columns(cells) == columns


def _layout(text: str, name: str) -> tuple[str, int, tuple[int | None, ...]]:
    """The delimiter, the header's line (0 for none) and the columns of path, label and split."""
    top = "\n".join(text.split("\n", 50)[:50])
    tables = {delimiter: list(_lines(top, delimiter, name, False)) for delimiter in DELIMITERS}
    for delimiter, lines in tables.items():
        for line, cells in lines:
            if None not in (columns := _columns(cells))[:2]:
                return delimiter, line, columns
    for delimiter, lines in tables.items():
        if lines and all(len(cells) == 2 for _, cells in lines) and "." in lines[0][1][0]:
            return delimiter, 0, (0, 1, None)
    first = top.strip().partition("\n")[0]
    raise InputError(
        f"{name} has no columns named 'path' and 'label'; it starts with {first[:80]!r}. "
        "Add that header, with commas, semicolons or tabs between the columns."
    )


def _lines(
    text: str, delimiter: str, name: str, check: bool = True
) -> Iterator[tuple[int, list[str]]]:
    """The number and the trimmed cells of each line that is not blank."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            if check and reader.line_num > start and "".join(cells).count(delimiter) > 0:
                _check_quotes(text, start, reader.line_num, name)
            if any(cells := [cell.strip() for cell in cells]):
                yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, line {start}: {error}. Check its quotes.") from None


def _check_quotes(text: str, first: int, last: int, name: str) -> None:
    """A quote that is never closed would swallow the rows below it in silence."""
    if "".join(text.split("\n", last)[first - 1 : last]).count('"') % 2:
        raise InputError(f"{name}, line {first}: a quote is never closed. Close or remove it.")
