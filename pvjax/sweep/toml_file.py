"""Reads an experiment's TOML file, with limits on its size and help for Windows paths."""

import os
import re
import tomllib
from typing import Any

from etils import epath

from pvjax import console
from pvjax.errors import InputError
from pvjax.storage.text import decode_text

MAX_BYTES = 1 << 20
MAX_DEPTH = 32

_PATH_KEYS = (
    "data.source",
    "data.labels",
    "data.segmenter",
    "model.pretrained",
    "model.start_from",
    "distill.teacher",
)
# A line that gives one of those keys a string or a list, under any table header.
_PATH_LINE = re.compile(
    r"""^([^=\n]*\b(?:source|labels|segmenter|pretrained|start_from|teacher|extends)["' \t]*=)"""
    r"""([ \t]*["'\[].*)""",
    re.MULTILINE,
)
_DEEP_KEY = re.compile(rf"""(?:\.[ \t]*(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){{{MAX_DEPTH}}}""")

# What TOML makes of the separators in "data\new" or 'data\new', and what the writer meant.
_INTENDED_SEPARATORS = str.maketrans(
    {"\\": "/", "\b": "/b", "\f": "/f", "\n": "/n", "\r": "/r", "\t": "/t"}
)
_SLASH_ADVICE = "In TOML, a backslash begins an escape such as \\n. Write paths with /."


def read_toml(path: epath.Path) -> dict[str, Any]:
    """Parse an experiment file, in any common text encoding.

    Valid TOML means what it says. Only where a path with backslashes breaks the file, or leads
    nowhere, are they taken for Windows separators, and a warning says so.

    Raises:
        InputError: The file is too large, nests too deeply, or is not valid TOML.
    """
    if path.stat().length > MAX_BYTES:
        raise InputError(f"{path} is over {MAX_BYTES >> 20} MB. Give an experiment's TOML file.")
    text = decode_text(path.read_bytes(), path)

    # Look for long dotted keys first, since tomllib's time grows with their length squared.
    too_deep = f"nests more than {MAX_DEPTH} levels deep. Give an experiment's TOML file."
    if deep_key := _DEEP_KEY.search(text):
        line = text.count("\n", 0, deep_key.start()) + 1
        raise InputError(f"{path}, line {line}, {too_deep}")

    document = _parse(text, path)
    if _depth(document) > MAX_DEPTH:
        raise InputError(f"{path} {too_deep}")
    return _with_checked_paths(document, "", path)


def _parse(text: str, path: epath.Path) -> dict[str, Any]:
    """Parse the text as it is, or else with slashes for the backslashes in its paths."""
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError):
        pass

    def with_slashes(line: re.Match[str]) -> str:
        return line[1] + line[2].replace("\\\\", "/").replace("\\", "/")

    try:
        document = tomllib.loads(_PATH_LINE.sub(with_slashes, text))
    except (ValueError, RecursionError) as error:
        last_line = text.rstrip().count("\n") + 1
        reason = str(error).replace("end of document", f"line {last_line}, the end of the file")
        advice = _SLASH_ADVICE if "\\" in reason or "hex" in reason else "Fix that line."
        raise InputError(f"{path} is not valid TOML: {reason}. {advice}") from None
    console.warn(f"{path} is not valid TOML, so each \\ in its paths is read as /. {_SLASH_ADVICE}")
    return document


def _depth(document: dict[str, Any]) -> int:
    """Count the levels of tables and lists, without recursion, which a deep file would exhaust."""
    depth = 0
    level: list[Any] = [document]
    while level:
        depth += 1
        children: list[Any] = []
        for node in level:
            children += node.values() if isinstance(node, dict) else node
        level = [child for child in children if isinstance(child, dict | list)]
    return depth


def _with_checked_paths(node: Any, key: str, file: epath.Path) -> Any:
    """Copy the part of a document at this dotted key, with `_checked_path` applied to its paths."""
    if isinstance(node, dict):
        prefix = f"{key}." if key else ""
        return {name: _with_checked_paths(item, prefix + name, file) for name, item in node.items()}
    if isinstance(node, list):
        return [_with_checked_paths(item, key, file) for item in node]
    if isinstance(node, str) and key == "extends":
        return _checked_path(node, os.fspath(file.parent), f"{file}: {key}")
    is_in_table_of_paths = "test.sources." in key or "model.pretrained." in key
    if isinstance(node, str) and (key.endswith(_PATH_KEYS) or is_in_table_of_paths):
        return _checked_path(node, "", f"{file}: {key}")
    return node


def _checked_path(path: str, base_folder: str, where: str) -> str:
    """Warn of a path that backslashes have broken, and return the intended one if that exists."""

    def exists(candidate: str) -> bool:
        return os.path.exists(os.path.join(base_folder, os.path.expanduser(candidate)))

    intended = path.translate(_INTENDED_SEPARATORS)
    if intended == path or exists(path):
        return path
    if exists(intended):
        console.warn(f"{where} = {path!r} does not exist, so {intended} is used. {_SLASH_ADVICE}")
        return intended
    console.warn(f"{where} = {path!r} does not exist. {_SLASH_ADVICE}")
    return path
