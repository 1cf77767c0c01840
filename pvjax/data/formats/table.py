"""Tables as a spreadsheet saves them: a class an image, a column a class, or a box a row."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from pvjax.data.annotations import Annotation, Row, Shape, corners, skipping
from pvjax.data.formats import fields
from pvjax.data.formats.syntax import DELIMITERS, records
from pvjax.errors import InputError
from pvjax.pixels.raster import IMAGE_SUFFIXES

# Column names without case, spaces or punctuation; the earlier wins.
PATH_COLUMNS = (
    *("imagefilepath", "imagepath", "filepath", "path", "filename", "file", "imagefile"),
    *("imagename", "image", "img", "imageid", "name", "id"),
    *("路径", "文件名", "文件", "图片", "图像"),
)
LABEL_COLUMNS = (
    *("anomalyclass", "label", "labels", "classname", "class", "category", "fault", "defect"),
    *("target", "标签", "类别", "分类", "choice"),
)
SPLIT_COLUMNS = ("split", "subset")
BOX_COLUMNS = ("xmin", "ymin", "xmax", "ymax")
HEADER_LINES = 50  # How far down a header may stand, under titles and notes.


class Table(NamedTuple):
    """Each row has its line, and as many cells as the header."""

    name: str
    header: list[str]
    rows: list[tuple[int, list[str]]]


def read_table(text: str, name: str) -> Table:
    """With no header there are two columns, a path and a label."""
    lines = re.sub(r"\A\"?sep=.\"?\n", "\n", text).split("\n")
    delimiter, header_line, header = _layout(lines[:HEADER_LINES], name)
    path, rows = columns(header)[0] or 0, []
    for first, last, cells in records(lines, delimiter, name):
        if first <= header_line or cells == header:  # Tables joined end to end repeat it.
            continue
        where, cells = f"{name}, line {first}:", cells + [""] * (len(header) - len(cells))
        if last > first and "".join(lines[first - 1 : last]).count('"') % 2:
            raise InputError(f"{where} a quote is never closed. Close or remove it.")
        if cells[0].startswith("#") and not IMAGE_SUFFIXES.search(cells[path]):
            continue
        if any(cells[len(header) :]):
            raise InputError(f"{where} too many cells. Put quotes round any with {delimiter!r}.")
        if not cells[path]:
            raise InputError(f"{where} the path is missing. Add it or drop the row.")
        rows.append((first, cells[: len(header)]))
    return Table(name, header, rows)


def table_rows(table: Table) -> Iterator[Row]:
    """In a one-hot table, such as Roboflow's `_classes.csv`, each 1 makes a row."""
    path, label, split = columns(table.header)
    classes = _one_hot_columns(table)
    if label is None and not classes:
        raise _no_columns(table.name, ",".join(table.header))
    for line, cells in table.rows:
        if faults := [cells[k] for k in classes if _flag(cells[k]) is None]:
            raise InputError(
                f"{table.name}, line {line}: {faults[0]!r} is neither 0 nor 1. Mend it."
            )
        flagged = [table.header[k] for k in classes if _flag(cells[k])]
        labels = (
            [x for x in flagged if x.casefold() != "unlabeled"] if classes else [cells[label or 0]]
        )
        for name in labels or [""]:
            yield Row(cells[path or 0], name, "" if split is None else cells[split])


def has_boxes(table: Table) -> bool:
    return None not in [
        columns(table.header)[1],
        *(_column(table.header, [x]) for x in BOX_COLUMNS),
    ]


def table_boxes(table: Table, folder: str) -> list[Annotation]:
    """TensorFlow's form: `filename, width, height, class, xmin, ymin, xmax, ymax`."""
    path, label, _ = columns(table.header)
    at = {key: _column(table.header, [key]) for key in ("width", "height", *BOX_COLUMNS)}
    found: dict[str, Annotation] = {}
    for line, cells in table.rows:
        where, image = f"{table.name}, line {line}", folder + cells[path or 0].replace("\\", "/")
        row = {key: cells[column] for key, column in at.items() if column is not None}
        size = fields.size(row.get("width"), row.get("height"), where)
        with skipping(own := found.setdefault(image, Annotation(table.name, image, size=size))):
            if any(row[key] for key in BOX_COLUMNS):
                box = corners(*fields.numbers(row, " ".join(BOX_COLUMNS), where))
                own.shapes.append(Shape(fields.label(cells[label or 0], where), box, where))
    return list(found.values())


def columns(header: Iterable[str]) -> tuple[int | None, ...]:
    """Where the path, the label and the split stand."""
    return tuple(_column(header, w) for w in (PATH_COLUMNS, LABEL_COLUMNS, SPLIT_COLUMNS))


def _column(header: Iterable[str], wanted: Sequence[str]) -> int | None:
    keys = [re.sub(r"[\W_]", "", cell).casefold() for cell in header]
    return next((keys.index(key) for key in wanted if key in keys), None)


def _flag(cell: str) -> bool | None:
    try:
        return {0.0: False, 1.0: True}.get(float(cell.replace(",", ".") or 0))
    except ValueError:
        return {"false": False, "true": True}.get(cell.casefold())


def _one_hot_columns(table: Table) -> list[int]:
    """A class may be called `defect`, which is also a name for the column of labels."""
    path, label, split = columns(table.header)
    others = [k for k, name in enumerate(table.header) if name and k not in (path, split)]
    if table.name.lower().endswith("_classes.csv") and label is None:  # A bad cell is then named.
        return [k for k in others if any(_flag(row[k]) is not None for _, row in table.rows)]
    flags = [k for k in others if all(_flag(cells[k]) is not None for _, cells in table.rows)]
    if len(flags) < 2 or label not in (None, *flags):
        return []
    is_one_hot = all(sum(bool(_flag(cells[k])) for k in flags) == 1 for _, cells in table.rows)
    return flags if label is None or is_one_hot or table.name.endswith("_classes.csv") else []


def _layout(top: list[str], name: str) -> tuple[str, int, list[str]]:
    """The delimiter, the header's line (0 if there is none) and the header."""
    tables = {delimiter: list(records(top, delimiter, name)) for delimiter in DELIMITERS}
    starts = [(x, line, cells) for x, rows in tables.items() for line, _, cells in rows]
    for start in starts:
        if None not in columns(start[2])[:2]:
            return start
    for delimiter, found in tables.items():
        rows = [cells for _, _, cells in found if not cells[0].startswith("#")]
        if rows and len(rows[0]) > 1 and not any(rows[0][2:]):
            is_path = [bool(IMAGE_SUFFIXES.search(cell)) for cell in rows[0][:2]]
            if sum(is_path) == 1:
                return delimiter, 0, ["path" if found else "label" for found in is_path]
    for start in starts:
        if columns(start[2])[0] is not None and sum(map(bool, start[2])) > 1:
            return start
    raise _no_columns(name, next(filter(str.strip, top), ""))


def _no_columns(name: str, first: str) -> InputError:
    return InputError(
        f"{name} has no columns named 'path' and 'label'; it starts with {first[:80]!r}. "
        "Add that header, with commas, semicolons or tabs between the columns."
    )
