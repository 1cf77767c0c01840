"""JSON, XML, YAML and delimited text, parsed within bounds. A syntax error names its line."""

import csv
import json
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any
from xml.etree import ElementTree
from xml.parsers import expat

import yaml

from pvjax import console
from pvjax.errors import InputError
from pvjax.storage.codepages import rival_of_gbk
from pvjax.storage.files import decode_text

DELIMITERS = ",;\t|"
MAX_YAML = 1 << 20
MAX_CELL = 1 << 26  # Label Studio puts a whole mask in a cell.

_doubted: set[str] = set()  # A set may have thousands of such files.


def text_of(raw: bytes, name: object) -> str:
    """Files joined end to end hold a byte-order mark at each joint."""
    text = decode_text(raw, name)
    if not raw.isascii() and (rival := rival_of_gbk(raw, text)) and rival not in _doubted:
        _doubted.add(rival)
        console.warn(f"{name} is read as GBK, but could be {rival}. If it is, save it as UTF-8.")
    return text.replace("\ufeff", "").rstrip("\x1a")


def parse_json(text: str, name: object, hook: Callable[[list], Any] | None = None) -> Any:
    try:
        return json.loads(text, object_pairs_hook=hook)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not valid JSON ({error}). Mend it there.") from None


def parse_xml(text: str, name: object) -> ElementTree.Element:
    """Elements with their `line`. Entities are refused: they can blow up, or read other files."""
    builder, parser = ElementTree.TreeBuilder(), expat.ParserCreate()

    def refuse(*_: object) -> None:
        raise InputError(f"{name}, line {parser.CurrentLineNumber} declares an entity. Remove it.")

    def start(tag: str, attributes: dict[str, str]) -> None:
        builder.start(tag.rpartition(":")[2], attributes | {"line": str(parser.CurrentLineNumber)})

    parser.StartElementHandler, parser.EntityDeclHandler = start, refuse
    parser.EndElementHandler = lambda tag: builder.end(tag.rpartition(":")[2])
    parser.CharacterDataHandler = builder.data
    parser.specified_attributes = True  # A default in the DTD would be copied to every element.
    try:
        parser.Parse(re.sub(r"\A(\s*)<\?xml[^>]*\?>", r"\1", text), True)
    except expat.ExpatError as error:
        raise InputError(f"{name} is not valid XML ({error}). Mend it there.") from None
    return builder.close()


def parse_yaml(text: str, name: object) -> Any:
    """Only text, lists and tables, so a class may be called `no` and no tag runs anything.

    Aliases share one object, which may be vast when unfolded: never print or flatten the result.
    """
    if len(text) > MAX_YAML:
        raise InputError(f"{name} is over the limit of {MAX_YAML >> 20} MiB for YAML. Shorten it.")
    try:
        return yaml.load(text, yaml.BaseLoader)
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        reason = f"{error.reason} at line {line}"
    except yaml.MarkedYAMLError as error:
        marks = (error.context, error.context_mark), (error.problem, error.problem_mark)
        reason = ", ".join(f"{x} at line {at.line + 1}" for x, at in marks if x and at)
    except (RecursionError, ValueError, OverflowError) as error:
        reason = str(error)
    raise InputError(f"{name} is not valid YAML ({reason}). Mend it there.")


def records(
    lines: Sequence[str], delimiter: str, name: str
) -> Iterator[tuple[int, int, list[str]]]:
    """The first line, the last line and the trimmed cells of each row that is not blank."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_CELL))
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    first = 1
    try:
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                yield first, reader.line_num, cells
            first = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, line {first}: {error}. Check its quotes.") from None
