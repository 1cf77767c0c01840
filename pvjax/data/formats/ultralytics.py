"""Reads Ultralytics' description of a dataset, usually `data.yaml`. Its `download` is never run."""

from dataclasses import dataclass
from typing import NamedTuple

from pvjax.data.formats import fields
from pvjax.data.formats.syntax import parse_yaml, text_of
from pvjax.errors import InputError

SPLIT_NUMBERS = {"train": 0, "val": 1, "valid": 1, "validation": 1, "test": 2}
"""The keys that name a split, with the number of that split."""
YAML_NULLS = ("", "~", "null", "Null", "NULL", "None")
MAX_NAME_CHARACTERS = 1 << 20
MAX_UNFOLDED_CHARACTERS = 1 << 22


class Entry(NamedTuple):
    """A folder of images, or a text file that lists images, with its key and its split's number."""

    key: str
    part: int
    path: str


@dataclass(frozen=True)
class Description:
    """The content of a dataset's YAML.

    Attributes:
        name: The file's name.
        names: The class names by number. If it is empty, a class is named by its number.
        root: The value of `path`, which the entries are relative to, or "".
        entries: The paths of the splits.
        keypoints: How many numbers follow each box in a label file: 2 or 3 for each keypoint.
        problems: Warnings for the user.
        other_keys: The texts under every key that is not a split's, such as `train_rgb`.
    """

    name: str
    names: list[str]
    root: str
    entries: list[Entry]
    keypoints: int
    problems: list[str]
    other_keys: dict[str, list[str]]


def read_description(raw: bytes, name: str) -> Description | None:
    """Parse `raw`, the content of the YAML file `name`.

    Returns:
        None if the file describes no dataset, such as a YAML of a training run's settings.

    Raises:
        InputError: The file cannot be parsed, or its `names` are not valid.
    """
    document = parse_yaml(text_of(raw, name), name)
    if not isinstance(document, dict):
        return None
    values = {key.strip().casefold(): value for key, value in document.items()}
    entries = []
    for key, split in SPLIT_NUMBERS.items():
        entries += [Entry(key, split, path) for path in _paths(values.get(key))]
    if "names" not in values and not ("nc" in values and entries):
        return None

    names = _class_names(values["names"], name) if "names" in values else []
    problems = []
    count = values.get("nc")
    if names and _is_given(count) and count != str(len(names)):
        problems.append(f"{name} has `nc: {count}`, and names {len(names)}. Check its `names`.")

    keypoints = 0
    shape = values.get("kpt_shape")
    if isinstance(shape, list) and len(shape) == 2:
        points, numbers_per_point = (int(fields.number(x, f"{name}, kpt_shape")) for x in shape)
        keypoints = points * numbers_per_point

    root = _paths(values["path"])[0] if _is_given(values.get("path")) else ""
    return Description(name, names, root, entries, keypoints, problems, _other_keys(values, name))


def _other_keys(values: dict[str, object], file: str) -> dict[str, list[str]]:
    """Collect the texts under each key that does not name a split."""
    texts_by_key = {}
    size = 0
    for key, value in values.items():
        # YAML's aliases can repeat one long value under any number of keys.
        items = value if isinstance(value, list) else [value]
        size += sum(1 + len(item) if isinstance(item, str) else 1 for item in items)
        if size > MAX_UNFOLDED_CHARACTERS:
            raise InputError(f"{file} is too large once its aliases are unfolded. Shorten it.")
        texts = _paths(value)
        if texts and key not in SPLIT_NUMBERS:
            texts_by_key[key] = texts
    return texts_by_key


def _is_given(value: object) -> bool:
    """Return whether a value is text other than YAML's null, which `parse_yaml` leaves as text."""
    return isinstance(value, str) and value.strip() not in YAML_NULLS


def _paths(value: object) -> list[str]:
    """Return the one text or the list of texts under a key, with forward slashes."""
    texts = value if isinstance(value, list) else [value]
    return [str(text).strip().replace("\\", "/") for text in texts if _is_given(text)]


def _class_names(names: object, file: str) -> list[str]:
    """Read `names`, which is a list, or a table whose keys count from 0."""
    if isinstance(names, dict) and set(names) == set(map(str, range(len(names)))):
        names = [names[str(number)] for number in range(len(names))]
    if not isinstance(names, list) or not names:
        raise InputError(f"{file} needs `names`: a list of the classes, or a table from 0 up.")
    if sum(len(label) for label in names) > MAX_NAME_CHARACTERS:
        raise InputError(f"{file} has over a million characters of `names`. Shorten them.")
    return [fields.label(label, f"{file}, names") for label in names]
