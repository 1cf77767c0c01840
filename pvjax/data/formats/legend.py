"""Reads a legend: the file that says which class each colour or number in a mask stands for."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from pvjax.data.formats import fields
from pvjax.data.formats.syntax import DELIMITERS, parse_json, records, text_of
from pvjax.errors import InputError

FILES = (
    *("labelmap.txt", "label_colors.txt", "label_color.txt", "dataset_meta.json"),  # CVAT
    *("_classes.csv", "class_dict.csv", "classes.csv", "obj_class_to_machine_color.json"),
    *("id2label.json", "class_names.txt", "classes.txt", "labels.txt"),
)
"""The names that legends have, in order of preference."""

# The forms of a line.
NUMBER = r"(\d{1,5})(?:\.0+)?"
SEPARATOR = r"\s*[,;:=\t]\s*"
SEPARATOR_OR_SPACE = rf"(?:{SEPARATOR}|\s+)"
RGB = rf"\(?{NUMBER}{SEPARATOR_OR_SPACE}{NUMBER}{SEPARATOR_OR_SPACE}{NUMBER}\)?"
NAME_AND_COLOUR = re.compile(rf"(.+?){SEPARATOR_OR_SPACE}{RGB}(?::.*|[,;]*)")
COLOUR_AND_NAME = re.compile(rf"{RGB}{SEPARATOR_OR_SPACE}(.+)")
NUMBER_AND_NAME = re.compile(rf"{NUMBER}{SEPARATOR_OR_SPACE}([^,;:]+)")
NAME_AND_NUMBER = re.compile(rf"([^,;:]+?){SEPARATOR}{NUMBER}")

# The forms of a table's header, as a pattern for each column.
NAME_COLUMN = "(class|label)?name|class|label"
COLOUR_HEADER = (NAME_COLUMN, "r|red", "g|green", "b|blue")
NUMBER_HEADER = (NAME_COLUMN, "(pixel)?value|(class)?id|index")

MAX_LINE_LENGTH = 200
MAX_HEADER_LINE = 10

Colour = tuple[int, ...]


@dataclass
class Legend:
    """The class names for the values of masks. An empty legend names none.

    Attributes:
        file: The name of the file.
        by_colour: The class of each (red, green, blue).
        by_number: The class of each grey value or palette index.
        listed: The names in a plain list, which does not say where the numbers start.
    """

    file: str = ""
    by_colour: dict[Colour, str] = field(default_factory=dict)
    by_number: dict[int, str] = field(default_factory=dict)
    listed: list[str] = field(default_factory=list)


def read_legend(raw: bytes, name: str) -> Legend:
    """Read the legend in the file `name`.

    It may be JSON, a table with a header, or lines such as `crack:250,50,83::`,
    `250 50 83 crack`, `1, crack` or just `crack`.

    Raises:
        InputError: If a line is malformed, or two classes have the same colour.
    """
    legend = Legend(name)
    text = text_of(raw, name)
    if name.lower().endswith(".json"):
        _read_json(parse_json(text, name), legend)
    elif not _read_table(text.split("\n"), legend):
        _read_lines(text.split("\n"), legend)

    # Masks with one channel number the classes in the legend's order, with the background as 0.
    if legend.by_colour and not legend.by_number:
        names = legend.by_colour.values()
        background = next(filter(fields.is_background, names), "background")
        others = [name for name in names if name != background]
        legend.by_number = dict(enumerate([background, *others]))
    return legend


def _read_table(lines: list[str], legend: Legend) -> bool:
    """Fill the legend from a table with a header. Return False if the lines are no such table."""
    for delimiter, form in itertools.product(DELIMITERS, (COLOUR_HEADER, NUMBER_HEADER)):
        rows = records(lines, delimiter, legend.file)
        for _, _, header in itertools.islice(rows, MAX_HEADER_LINE):
            positions = _column_positions(header, form)
            if len(positions) == len(form):
                _read_rows(rows, header, positions, legend)
                return True
    return False


def _column_positions(header: list[str], patterns: tuple[str, ...]) -> list[int]:
    """Return the positions of the columns that match, in the order of the patterns."""
    keys = [re.sub(r"[\W_]", "", cell).casefold() for cell in header]
    positions = []
    for pattern in patterns:
        positions += [position for position, key in enumerate(keys) if re.fullmatch(pattern, key)]
    return positions


def _read_rows(
    rows: Iterator[tuple[int, int, list[str]]],
    header: list[str],
    positions: list[int],
    legend: Legend,
) -> None:
    """Add the rows below a header, whose `positions` hold a name and a colour or a number."""
    for line, _, cells in rows:
        if cells == header or cells[0].startswith("#"):
            continue
        where = f"{legend.file}, line {line}"
        name, *texts = (cells[at] if at < len(cells) else None for at in positions)
        values = tuple(int(fields.number(text, where)) for text in texts)
        if len(values) == 3:
            _add_colour(legend, values, name, where)
        else:
            legend.by_number[values[0]] = fields.label(name, where)


def _read_lines(lines: list[str], legend: Legend) -> None:
    """Fill the legend from lines that each name one class."""
    # Lines without a value are the class names if no line has a value, and else a header.
    plain: list[tuple[str, str]] = []
    for number, line in enumerate(lines, 1):
        where = f"{legend.file}, line {number}"
        line = re.sub(r" +", " ", line.replace('"', "")).strip(" \t,;")
        if not line or line.startswith("#"):
            continue
        if len(line) > MAX_LINE_LENGTH:
            raise InputError(f"{where} is too long for a class and its colour. Shorten it.")
        if _add_line(legend, line, where):
            continue
        needs_value = legend.by_colour or legend.by_number or re.search(r"[,;:]\s*\d", line)
        if not needs_value:
            plain.append((line, where))
        elif all(line != header for header, _ in plain):
            raise InputError(f"{where} needs a class and its colour or number. Fix it.")
    if not legend.by_colour and not legend.by_number:
        legend.listed = [fields.label(line, where) for line, where in plain if line != "__ignore__"]


def _add_line(legend: Legend, line: str, where: str) -> bool:
    """Add a line with a class and its colour or number. Return False if it has another form."""
    if match := COLOUR_AND_NAME.fullmatch(line):
        _add_colour(legend, tuple(map(int, match.groups()[:3])), match[4], where)
    elif match := NAME_AND_COLOUR.fullmatch(line):
        _add_colour(legend, tuple(map(int, match.groups()[1:])), match[1], where)
    elif match := NUMBER_AND_NAME.fullmatch(line):
        legend.by_number[int(match[1])] = fields.label(match[2], where)
    elif match := NAME_AND_NUMBER.fullmatch(line):
        legend.by_number[int(match[2])] = fields.label(match[1], where)
    return match is not None


def _add_colour(legend: Legend, colour: Colour, name: object, where: str) -> None:
    """Add a class's colour, unless another class has it."""
    label = fields.label(name, where)
    owner = legend.by_colour.setdefault(colour, label)
    if owner != label:
        raise InputError(
            f"{where}: {label!r} has the colour of {owner!r}, so the masks cannot tell them apart. "
            "Give each class its own colour, and export again."
        )


def _read_json(document: object, legend: Legend) -> None:
    """Fill the legend from `{"1": "crack"}`, `{"crack": [1, 1, 1]}` or Datumaro's metadata."""
    if not isinstance(document, dict):
        raise InputError(f"{legend.file} must hold a table of classes. Export it again.")
    names, colours = document.get("label_map"), document.get("segmentation_colors")
    if isinstance(names, dict) and isinstance(colours, list):
        document = dict(zip(map(str, names.values()), colours, strict=False))
    elif isinstance(document.get("labels"), list):
        legend.listed = [fields.label(name, legend.file) for name in document["labels"]]
        return

    for key, value in document.items():
        where = f"{legend.file}, {key!r}"
        if isinstance(value, list) and len(value) == 3:
            _add_colour(legend, tuple(int(fields.number(x, where)) for x in value), key, where)
        else:
            number, name = (key, value) if isinstance(value, str) else (value, key)
            legend.by_number[int(fields.number(number, where))] = fields.label(name, where)
