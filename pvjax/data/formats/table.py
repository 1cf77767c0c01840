"""Label files: a table as a spreadsheet saves it, or JSON in the thermal set's form."""

import csv
import json
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from pvjax.data.sources.listing import IMAGE_SUFFIXES
from pvjax.errors import InputError
from pvjax.files import decode_text

# Column names without case, spaces or punctuation; the earlier wins.
PATH_COLUMNS = (
    *("imagefilepath", "imagepath", "filepath", "path", "filename", "file", "imagefile"),
    *("imagename", "image", "img", "imageid", "name", "id"),
    *("路径", "文件名", "文件", "图片", "图像"),
)
LABEL_COLUMNS = (
    *("anomalyclass", "label", "labels", "classname", "class", "category", "fault", "defect"),
    *("target", "标签", "类别", "分类"),
)
SPLIT_COLUMNS = ("split", "subset")
DELIMITERS = ",;\t|"
HEADER_LINES = 50  # How far down a header may stand, under titles and notes.


class Row(NamedTuple):
    path: str
    label: str
    split: str = ""


def read_labels(raw: bytes, name: str) -> list[Row]:
    """A row for each image, with forward slashes. A label that was left out is empty."""
    if raw.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{name} is a workbook or an archive. Save the labels as CSV.")
    text = decode_text(raw, name).lstrip("\ufeff")
    if not text.strip():
        raise InputError(f"{name} is empty. Give a path and a label for each image.")
    is_json = name.lower().endswith(".json") or text.lstrip().startswith("{")
    rows = [
        Row(path.replace("\\", "/"), sys.intern(" ".join(label.split())), split)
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
    """Columns go by their names; with no header there are two, a path and a label."""
    lines = re.sub(r"\A\"?sep=.\"?\n", "\n", text).rstrip("\x1a").split("\n")
    delimiter, header_line, header = _layout(lines[:HEADER_LINES], name)
    columns = _columns(header)
    for first, last, cells in _records(lines, delimiter, name):
        if first <= header_line or cells == header:  # Tables joined end to end repeat it.
            continue
        where = f"{name}, line {first}:"
        row = Row(*(cells[at] if at is not None and at < len(cells) else "" for at in columns))
        if last > first and "".join(lines[first - 1 : last]).count('"') % 2:
            raise InputError(f"{where} a quote is never closed. Close or remove it.")
        if cells[0].startswith("#") and not IMAGE_SUFFIXES.search(row.path):
            continue
        if any(cells[len(header) :]):
            raise InputError(f"{where} too many cells. Put quotes round any with {delimiter!r}.")
        if not row.path:
            raise InputError(f"{where} the path is missing. Add it or drop the row.")
        yield row


def _layout(top: list[str], name: str) -> tuple[str, int, list[str]]:
    """The delimiter, the header's line (0 if there is none) and the header."""
    tables = {delimiter: list(_records(top, delimiter, name)) for delimiter in DELIMITERS}
    for delimiter, records in tables.items():
        for line, _, cells in records:
            if None not in _columns(cells)[:2]:
                return delimiter, line, cells
    for delimiter, records in tables.items():
        rows = [cells for _, _, cells in records if not cells[0].startswith("#")]
        if rows and len(rows[0]) > 1 and not any(rows[0][2:]):
            is_path = [bool(IMAGE_SUFFIXES.search(cell)) for cell in rows[0][:2]]
            if sum(is_path) == 1:
                return delimiter, 0, ["path" if found else "label" for found in is_path]
    first = next(filter(str.strip, top), "")
    raise InputError(
        f"{name} has no columns named 'path' and 'label'; it starts with {first[:80]!r}. "
        "Add that header, with commas, semicolons or tabs between the columns."
    )


def _records(lines: list[str], delimiter: str, name: str) -> Iterator[tuple[int, int, list[str]]]:
    """The first line, the last line and the trimmed cells of each row that is not blank."""
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    first = 1
    try:
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                yield first, reader.line_num, cells
            first = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, line {first}: {error}. Check its quotes.") from None
