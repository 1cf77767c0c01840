"""Reads JSON that gives a class to each image, such as the thermal set's `module_metadata.json`."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pvjax.data.annotations import Row
from pvjax.data.formats.syntax import parse_json
from pvjax.data.formats.table import Columns, columns
from pvjax.errors import InputError


@dataclass(frozen=True)
class _Object:
    """A JSON object that is not the record of one image. It keeps repeated keys."""

    pairs: list[tuple[str, Any]]


def metadata_rows(text: str, name: str) -> Iterator[Row]:
    """Yield the class of each image in the JSON file `name`.

    The file may be an object of records, `{"0": {"image_filepath": ..., "anomaly_class": ...}}`,
    a list of such records, or `{path: label}`. A record's keys are named like a table's columns.
    """
    columns_by_keys: dict[tuple[str, ...], Columns] = {}

    # Records become rows during parsing, so that a large file never needs a dict per image.
    def convert_object(pairs: list[tuple[str, Any]]) -> Row | _Object:
        keys = tuple(key for key, _ in pairs)
        if keys not in columns_by_keys:
            columns_by_keys[keys] = columns(keys)
        positions = columns_by_keys[keys]
        if positions.path is None or positions.label is None:
            return _Object(pairs)
        return Row(*("" if at is None else _text(pairs[at][1], name) for at in positions))

    content = parse_json(text, name, convert_object)
    entries: Any = [(0, content)]
    if isinstance(content, list):
        entries = enumerate(content)
    elif isinstance(content, _Object):
        entries = content.pairs

    for key, entry in entries:
        if isinstance(entry, Row):
            yield entry
        elif isinstance(key, str) and not isinstance(entry, _Object | list):
            yield Row(key.strip(), _text(entry, name))
        else:
            raise InputError(
                f"{name}: entry {key!r} needs the keys 'image_filepath' and 'anomaly_class', "
                "or 'path' and 'label'."
            )


def _text(value: object, name: str) -> str:
    """Convert a path, a label or a split to text. `null` is empty."""
    if isinstance(value, list | _Object | Row):
        raise InputError(f"{name} has a list or an object where one path or label belongs.")
    return "" if value is None else str(value).strip()
