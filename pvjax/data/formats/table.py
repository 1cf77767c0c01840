"""Reads labels from delimited text, as a spreadsheet saves it.

A table may have a column of classes, a column for each class (one-hot), or a box in each row.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pvjax.data.annotations import Annotation, Row, Shape, corners, skipping
from pvjax.data.formats import fields
from pvjax.data.formats.syntax import DELIMITERS, records
from pvjax.errors import InputError
from pvjax.pixels.raster import IMAGE_SUFFIXES

# Column names without case, spaces or punctuation. If a table has several, the earlier name wins.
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
MAX_HEADER_LINE = 50
"""How far down the header may stand, below titles and notes."""


@dataclass(frozen=True)
class Table:
    """A parsed table.

    Attributes:
        name: The file's name.
        header: The names of the columns.
        rows: Each row's line number and its cells, which are as many as the header's.
    """

    name: str
    header: list[str]
    rows: list[tuple[int, list[str]]]


class Columns(NamedTuple):
    """The positions of the columns that pvjax knows. None means that a column is absent."""

    path: int | None
    label: int | None
    split: int | None


class _Layout(NamedTuple):
    """A table's delimiter and header. `header_line` is 0 if the file has no header."""

    delimiter: str
    header_line: int
    header: list[str]


def read_table(text: str, name: str) -> Table:
    """Parse the file `name`. Without a header, it must have two columns: a path and a label.

    Raises:
        InputError: If no column holds paths, or a row is malformed.
    """
    lines = re.sub(r"\A\"?sep=.\"?\n", "\n", text).split("\n")  # Excel may state its delimiter.
    delimiter, header_line, header = _find_layout(lines[:MAX_HEADER_LINE], name)
    path = columns(header).path or 0
    rows = []
    for first, last, cells in records(lines, delimiter, name):
        if first <= header_line or cells == header:  # Concatenated tables repeat their header.
            continue
        where = f"{name}, line {first}:"
        cells = cells + [""] * (len(header) - len(cells))
        if last > first and "".join(lines[first - 1 : last]).count('"') % 2:
            raise InputError(f"{where} a quote is never closed. Close or remove it.")
        if cells[0].startswith("#") and not IMAGE_SUFFIXES.search(cells[path]):
            continue
        if any(cells[len(header) :]):
            raise InputError(f"{where} too many cells. Put quotes around any with {delimiter!r}.")
        if not cells[path]:
            raise InputError(f"{where} the path is missing. Add it or remove the row.")
        rows.append((first, cells[: len(header)]))
    return Table(name, header, rows)


def table_rows(table: Table) -> Iterator[Row]:
    """Yield each image's class. In a one-hot table, such as Roboflow's, each 1 gives a row."""
    path, label, split = columns(table.header)
    class_columns = _one_hot_columns(table)
    if label is None and not class_columns:
        raise _no_columns_error(table.name, ",".join(table.header))
    for line, cells in table.rows:
        labels = []
        for column in class_columns:
            is_set = _parse_flag(cells[column])
            if is_set is None:
                raise InputError(
                    f"{table.name}, line {line}: {cells[column]!r} is neither 0 nor 1. Fix it."
                )
            if is_set and table.header[column].casefold() != "unlabeled":
                labels.append(table.header[column])
        if not class_columns:
            labels = [cells[label or 0]]
        for name in labels or [""]:
            yield Row(cells[path or 0], name, "" if split is None else cells[split])


def classes_per_row(table: Table) -> list[int]:
    """Count the ones in each row of a table with a column for each class. Others give no counts.

    A column with a 1 in every row is no sign of a class. Label Studio's `annotator` is often one.
    """
    class_columns = []
    for column in _one_hot_columns(table):
        if not all(_parse_flag(cells[column]) for _, cells in table.rows):
            class_columns.append(column)
    counts = []
    for _, cells in table.rows if class_columns else ():
        counts.append(sum(bool(_parse_flag(cells[column])) for column in class_columns))
    return counts


def has_boxes(table: Table) -> bool:
    """Return whether a table has a column of labels and the four columns of a box."""
    has_corners = all(_find_column(table.header, [key]) is not None for key in BOX_COLUMNS)
    return has_corners and columns(table.header).label is not None


def table_boxes(table: Table, folder: str) -> list[Annotation]:
    """Read TensorFlow's form: `filename, width, height, class, xmin, ymin, xmax, ymax`.

    Args:
        table: A table for which `has_boxes` is true. A row with no box is an image with none.
        folder: The prefix of the image paths, with its last slash.
    """
    path, label, _ = columns(table.header)
    positions = {}
    for key in ("width", "height", *BOX_COLUMNS, *fields.IGNORE_FLAGS):
        position = _find_column(table.header, [key])
        if position is not None:
            positions[key] = position

    annotations: dict[str, Annotation] = {}
    for line, cells in table.rows:
        where = f"{table.name}, line {line}"
        image = folder + cells[path or 0].replace("\\", "/")
        row = {key: cells[position] for key, position in positions.items()}
        size = fields.size(row.get("width"), row.get("height"), where)
        annotation = annotations.setdefault(image, Annotation(table.name, image, size=size))
        if any(row[key] for key in BOX_COLUMNS):
            with skipping(annotation):
                box = corners(*fields.numbers(row, " ".join(BOX_COLUMNS), where))
                name = fields.label(cells[label or 0], where)
                annotation.shapes.append(Shape(name, box, where, fields.marks_ignore(row)))
    return list(annotations.values())


def columns(header: Iterable[str]) -> Columns:
    """Find the path, the label and the split among the names of a header."""
    return Columns(
        path=_find_column(header, PATH_COLUMNS),
        label=_find_column(header, LABEL_COLUMNS),
        split=_find_column(header, SPLIT_COLUMNS),
    )


def _find_column(header: Iterable[str], names: Sequence[str]) -> int | None:
    """Return the position of the first of `names` that the header has."""
    keys = [re.sub(r"[\W_]", "", cell).casefold() for cell in header]
    return next((keys.index(name) for name in names if name in keys), None)


def _parse_flag(cell: str) -> bool | None:
    """Read 0, 1, false or true. An empty cell is false, and anything else gives None."""
    try:
        return {0.0: False, 1.0: True}.get(float(cell.replace(",", ".") or 0))
    except ValueError:
        return {"false": False, "true": True}.get(cell.casefold())


def _one_hot_columns(table: Table) -> list[int]:
    """Return the columns that each stand for a class, or none if the table is not one-hot."""
    path, label, split = columns(table.header)
    candidates = [k for k, name in enumerate(table.header) if name and k not in (path, split)]

    def flags_in(column: int) -> Iterator[bool]:
        return (_parse_flag(cells[column]) is not None for _, cells in table.rows)

    # Roboflow's file is one-hot for certain, so a column with a bad cell is kept and reported.
    if table.name.lower().endswith("_classes.csv") and label is None:
        return [column for column in candidates if any(flags_in(column))]

    flag_columns = [column for column in candidates if all(flags_in(column))]
    if len(flag_columns) < 2 or label not in (None, *flag_columns):
        return []
    if label is None or table.name.endswith("_classes.csv"):
        return flag_columns

    # A column named `defect` may be a class or the labels. It is a class if each row has one 1.
    for _, cells in table.rows:
        if sum(bool(_parse_flag(cells[column])) for column in flag_columns) != 1:
            return []
    return flag_columns


def _find_layout(first_lines: list[str], name: str) -> _Layout:
    """Try each delimiter and each of the first lines as the header."""
    rows_by_delimiter = {x: list(records(first_lines, x, name)) for x in DELIMITERS}
    candidates = []
    for delimiter, rows in rows_by_delimiter.items():
        candidates += [_Layout(delimiter, line, cells) for line, _, cells in rows]

    # Best is a header that names a path and a label.
    for layout in candidates:
        found = columns(layout.header)
        if found.path is not None and found.label is not None:
            return layout

    # Next is a first row of two cells, of which one is an image.
    for delimiter, rows in rows_by_delimiter.items():
        first = next((cells for _, _, cells in rows if not cells[0].startswith("#")), [])
        if len(first) > 1 and not any(first[2:]):
            header = ["path" if IMAGE_SUFFIXES.search(cell) else "label" for cell in first[:2]]
            if header.count("path") == 1:
                return _Layout(delimiter, 0, header)

    # Last is a header with a path and other columns, which may be one-hot classes.
    for layout in candidates:
        if columns(layout.header).path is not None and sum(map(bool, layout.header)) > 1:
            return layout
    raise _no_columns_error(name, next(filter(str.strip, first_lines), ""))


def _no_columns_error(name: str, first_line: str) -> InputError:
    return InputError(
        f"{name} has no columns named 'path' and 'label'; it starts with {first_line[:80]!r}. "
        "Add that header, with commas, semicolons or tabs between the columns."
    )
