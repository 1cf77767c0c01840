"""Parses JSON, XML, YAML and delimited text that may be damaged or hostile.

Each parser takes the file's `name`, and raises an `InputError` that names the file and the line.
"""

import csv
import json
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any
from xml.etree import ElementTree
from xml.parsers import expat

import yaml

from pvjax.errors import InputError
from pvjax.storage.text import decode_text

DELIMITERS = ",;\t|"
MAX_YAML = 1 << 20
MAX_CELL = 1 << 26  # Label Studio puts a whole mask in a cell.


def text_of(raw: bytes, name: object) -> str:
    """Decode a file, without DOS's end mark or the byte-order marks of files that were joined."""
    return decode_text(raw, name).replace("\ufeff", "").rstrip("\x1a")


def parse_json(text: str, name: object, hook: Callable[[list], Any] | None = None) -> Any:
    """Parse JSON. A `hook` turns each object's list of (key, value) pairs into its result."""
    try:
        return json.loads(text, object_pairs_hook=hook)
    except InputError:  # The hook's own error already says what is wrong.
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not valid JSON ({error}). Fix it there.") from None


def parse_xml(text: str, name: object) -> ElementTree.Element:
    """Parse XML, and return its root.

    Tags lose their namespace prefix, and each element gets its line number as the attribute
    `line`. Entities are refused, because they can exhaust the memory or read other files.
    """
    builder, parser = ElementTree.TreeBuilder(), expat.ParserCreate()

    def start(tag: str, attributes: dict[str, str]) -> None:
        builder.start(tag.rpartition(":")[2], attributes | {"line": str(parser.CurrentLineNumber)})

    def end(tag: str) -> None:
        builder.end(tag.rpartition(":")[2])

    def refuse_entity(*_: object) -> None:
        raise InputError(f"{name}, line {parser.CurrentLineNumber} declares an entity. Remove it.")

    parser.StartElementHandler = start
    parser.EndElementHandler = end
    parser.CharacterDataHandler = builder.data
    parser.EntityDeclHandler = refuse_entity
    parser.specified_attributes = True  # A default in the DTD would be copied to every element.
    # The text is already decoded, so the declaration of its encoding is dropped.
    without_declaration = re.sub(r"\A(\s*)<\?xml[^>]*\?>", r"\1", text)
    try:
        parser.Parse(without_declaration, True)
    except expat.ExpatError as error:
        raise InputError(f"{name} is not valid XML ({error}). Fix it there.") from None
    return builder.close()


def parse_yaml(text: str, name: object) -> Any:
    """Parse YAML into strings, lists and dicts only.

    A class may thus be called `no`, and no tag runs any code. Aliases share one object, which may
    be vast when it is unfolded, so never print or flatten the result.
    """
    if len(text) > MAX_YAML:
        raise InputError(f"{name} is over the limit of {MAX_YAML >> 20} MiB for YAML. Shorten it.")
    try:
        return yaml.load(text, yaml.BaseLoader)
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        reason = f"{error.reason} at line {line}"
    except yaml.MarkedYAMLError as error:
        clauses = []
        for what, mark in (error.context, error.context_mark), (error.problem, error.problem_mark):
            if what and mark:
                clauses.append(f"{what} at line {mark.line + 1}")
        reason = ", ".join(clauses)
    except (RecursionError, ValueError, OverflowError) as error:
        reason = str(error)
    raise InputError(f"{name} is not valid YAML ({reason}). Fix it there.")


def records(
    lines: Sequence[str], delimiter: str, name: str
) -> Iterator[tuple[int, int, list[str]]]:
    """Parse delimited text, skipping blank rows.

    Yields:
        A row's first line and last line, counted from 1, and its cells without outer spaces.
        The lines differ if a quoted cell holds a line break.
    """
    csv.field_size_limit(max(csv.field_size_limit(), MAX_CELL))
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    first_line = 1
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells):
                yield first_line, reader.line_num, cells
            first_line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, line {first_line}: {error}. Check its quotes.") from None
