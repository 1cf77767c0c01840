"""JSON with a class for each image, as in the thermal set's `module_metadata.json`."""

from collections.abc import Iterator
from typing import Any

from pvjax.data.annotations import Row
from pvjax.data.formats.syntax import parse_json
from pvjax.data.formats.table import columns
from pvjax.errors import InputError


def metadata_rows(text: str, name: str) -> Iterator[Row]:
    """{"0": {"image_filepath": ..., "anomaly_class": ...}}, a list of such, or {path: label}."""
    known: dict[tuple[str, ...], tuple[int | None, ...]] = {}

    def condense(pairs: list[tuple[str, Any]]) -> Any:
        # Done while parsing, so that a large file never exists as one dict for each image.
        keys = tuple(key for key, _ in pairs)
        if keys not in known:
            known[keys] = columns(keys)
        if None in known[keys][:2]:
            return {"pairs": pairs}
        return Row(*("" if at is None else _cell(pairs[at][1], name) for at in known[keys]))

    content = parse_json(text, name, condense)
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
