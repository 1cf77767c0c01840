"""The files that say which class each colour or number in a mask stands for."""

import itertools
import re
from dataclasses import dataclass, field

from pvjax.data.formats import fields
from pvjax.data.formats.syntax import DELIMITERS, parse_json, records, text_of
from pvjax.errors import InputError

FILES = (
    *("labelmap.txt", "label_colors.txt", "label_color.txt", "dataset_meta.json"),  # CVAT
    *("_classes.csv", "class_dict.csv", "classes.csv", "obj_class_to_machine_color.json"),
    *("id2label.json", "class_names.txt", "classes.txt", "labels.txt"),
)
N, COMMA = r"(\d{1,5})(?:\.0+)?", r"\s*[,;:=\t]\s*"
GAP = rf"(?:{COMMA}|\s+)"
RGB = rf"\(?{N}{GAP}{N}{GAP}{N}\)?"
NAME_AND_COLOUR = re.compile(rf"(.+?){GAP}{RGB}(?::.*|[,;]*)")
COLOUR_AND_NAME = re.compile(rf"{RGB}{GAP}(.+)")
NUMBER_AND_NAME = re.compile(rf"{N}{GAP}([^,;:]+)")
NAME_AND_NUMBER = re.compile(rf"([^,;:]+?){COMMA}{N}")
NAME = "(class|label)?name|class|label"
COLUMNS = (NAME, "r|red", "g|green", "b|blue"), (NAME, "(pixel)?value|(class)?id|index")
MAX_LINE, HEADER_LINES = 200, 10

Colour = tuple[int, ...]


@dataclass
class Legend:
    """`listed` are the names of a plain list, which leaves their numbers to be worked out."""

    file: str = ""
    by_colour: dict[Colour, str] = field(default_factory=dict)
    by_number: dict[int, str] = field(default_factory=dict)
    listed: list[str] = field(default_factory=list)


def read_legend(raw: bytes, name: str) -> Legend:
    """Lines such as `crack:250,50,83::`, `250 50 83 crack`, `1, crack`, or the names alone."""
    legend, text = Legend(name), text_of(raw, name)
    if name.lower().endswith(".json"):
        _read_json(parse_json(text, name), legend)
    elif not _read_columns(text.split("\n"), legend):
        _read_lines(text.split("\n"), legend)
    if legend.by_colour and not legend.by_number:  # Masks of one channel count the lines.
        names = list(legend.by_colour.values())
        first = [x for x in names if fields.is_background(x)][:1] or ["background"]
        legend.by_number = dict(enumerate(first + [x for x in names if x not in first]))
    return legend


def _read_columns(lines: list[str], legend: Legend) -> bool:
    """Whether it is a table whose header names the columns."""
    for delimiter, form in itertools.product(DELIMITERS, COLUMNS):
        rows, header, at = records(lines, delimiter, legend.file), list[str](), []
        for _, _, header in itertools.islice(rows, HEADER_LINES):
            keys = [re.sub(r"[\W_]", "", cell).casefold() for cell in header]
            at = [k for x in form for k, key in enumerate(keys) if re.fullmatch(x, key)]
            if len(at) == len(form):
                break
        if len(at) == len(form):
            for line, _, cells in (x for x in rows if x[2] != header and x[2][0][:1] != "#"):
                where = f"{legend.file}, line {line}"
                name, *others = (cells[k] if k < len(cells) else None for k in at)
                values = tuple(int(fields.number(value, where)) for value in others)
                if len(values) == 3:
                    _add(legend, values, name, where)
                else:
                    legend.by_number[values[0]] = fields.label(name, where)
            return True
    return False


def _read_lines(lines: list[str], legend: Legend) -> None:
    plain: list[tuple[str, str]] = []
    for number, line in enumerate(lines, 1):
        where, line = f"{legend.file}, line {number}", re.sub(r" +", " ", line.replace('"', ""))
        if not (line := line.strip(" \t,;")) or line.startswith("#"):
            continue
        if len(line) > MAX_LINE:
            raise InputError(f"{where} is too long for a class and its colour. Mend it.")
        if found := COLOUR_AND_NAME.fullmatch(line):
            _add(legend, tuple(map(int, found.groups()[:3])), found[4], where)
        elif found := NAME_AND_COLOUR.fullmatch(line):
            _add(legend, tuple(map(int, found.groups()[1:])), found[1], where)
        elif found := NUMBER_AND_NAME.fullmatch(line):
            legend.by_number[int(found[1])] = fields.label(found[2], where)
        elif found := NAME_AND_NUMBER.fullmatch(line):
            legend.by_number[int(found[2])] = fields.label(found[1], where)
        elif legend.by_colour or legend.by_number or re.search(r"[,;:]\s*\d", line):
            if line not in (header for header, _ in plain):  # Only a header may lack a value.
                raise InputError(f"{where} needs a class and its colour or number. Mend it.")
        else:
            plain.append((line, where))
    if not legend.by_colour and not legend.by_number:
        legend.listed = [fields.label(*line) for line in plain if line[0] != "__ignore__"]


def _add(legend: Legend, colour: Colour, name: object, where: str) -> None:
    label = fields.label(name, where)
    if (other := legend.by_colour.setdefault(colour, label)) != label:
        raise InputError(
            f"{where}: {label!r} has the colour of {other!r}, so the masks cannot tell them apart. "
            "Give each class its own colour, and export again."
        )


def _read_json(document: object, legend: Legend) -> None:
    """{"1": "crack"}, {"crack": [1, 1, 1]}, or Datumaro's `label_map` with its colours."""
    if not isinstance(document, dict):
        raise InputError(f"{legend.file} must hold a table of classes. Export it again.")
    names, colours = document.get("label_map"), document.get("segmentation_colors")
    if isinstance(names, dict) and isinstance(colours, list):
        document = {str(name): x for name, x in zip(names.values(), colours, strict=False)}
    elif isinstance(labels := document.get("labels"), list):
        legend.listed, document = [fields.label(x, legend.file) for x in labels], {}
    for key, value in document.items():
        where = f"{legend.file}, {key!r}"
        if isinstance(value, list) and len(value) == 3:
            _add(legend, tuple(int(fields.number(x, where)) for x in value), key, where)
        else:
            number, name = (key, value) if isinstance(value, str) else (value, key)
            legend.by_number[int(fields.number(number, where))] = fields.label(name, where)
