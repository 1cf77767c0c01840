"""How images get their classes: from the folders they lie in, or from a label file."""

import posixpath
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from pvjax.data.annotations import Row
from pvjax.data.sources import named
from pvjax.data.sources.listing import UPLOAD_PREFIX, class_key, uploaded_name
from pvjax.errors import InputError

PARTS = ("train", "val", "test")
PART_NAMES = {
    **dict.fromkeys(("train", "training"), 0),
    **dict.fromkeys(("val", "valid", "validation", "dev"), 1),
    **dict.fromkeys(("test", "testing"), 2),
}


class Labelling(NamedTuple):
    root: str  # What comes before each row's path in the store: "" or "wrapper/".
    rows: list[Row]
    problems: list[str]


def part_of(name: str) -> int:
    """The index in PARTS of a split's name, or -1."""
    return PART_NAMES.get(name.strip().lower(), -1)


def some(names: Sequence[str]) -> str:
    """The first few of many names, for a message."""
    return ", ".join(names[:3]) + (f" and {len(names) - 3:,} more" if len(names) > 3 else "")


def by_folders(images: Sequence[str], source: str) -> Labelling:
    """class/... or split/class/..., under any number of wrapping folders."""
    root = _wrapper(images)
    nested = _nested(images, root)
    if _has_parts(nested):
        split = (name.split("/") for name in nested)
        rows = [Row("/".join(p), p[1], p[0]) for p in split if len(p) > 2 and part_of(p[0]) >= 0]
    else:
        rows = named.sdnet_rows(nested) or [Row(name, name.partition("/")[0]) for name in nested]
    if not rows:
        raise InputError(
            f"{source} has images but no classes. Put the images in a folder for each class, "
            "or name a CSV of paths and labels with data.labels."
        )
    return Labelling(root, rows, _left_out(images, root, rows, "in no class folder"))


def by_label_file(images: Sequence[str], listed: Sequence[Row], name: str, base: str) -> Labelling:
    """The images that a label file lists. `base` is the folder in which the file lies."""
    finder = _Finder(images, base)
    if not any(finder.find(row.path, name) for row in listed):
        listed = _by_bare_names(listed)
    found: dict[str, Row] = {}
    problems, disputed = [], set()
    for row in listed:
        if row.split and part_of(row.split) < 0:
            raise InputError(f"{name}: {row.path} has split {row.split!r}. Use {some(PARTS)}.")
        if (image := finder.find(row.path, name)) is None:
            problems.append(f"{name} lists {row.path}, which is not among the images.")
        elif row.label:
            first = found.setdefault(image, row)
            if first is not row and class_key(first.label) != class_key(row.label):
                problems.append(f"{name} lists {image} as {first.label!r} and as {row.label!r}.")
                disputed.add(image)
    images = [image for image in images if image not in disputed]
    if not (kept := [image for image in images if image in found]):
        example = f"it lists {listed[0].path!r} as {listed[0].label!r}."
        raise InputError(
            f"{name} labels none of the images: {problems[0] if disputed else example} "
            f"Give one label for each path, such as {finder.example!r}."
        )
    # Paths count from where the label file counts them, whatever wraps that folder.
    roots = (kept[0].removesuffix(found[kept[0]].path), base, "")
    root = next(r for r in roots if r[-1:] in ("", "/") and all(x.startswith(r) for x in kept))
    rows = [Row(x[len(root) :], found[x].label, found[x].split) for x in kept]
    if not any(row.split for row in rows) and _has_parts([row.path for row in rows]):
        rows = [row._replace(split=row.path.partition("/")[0]) for row in rows]
    return Labelling(
        root, rows, problems + _left_out(images, root, rows, f"with no label in {name}")
    )


def _by_bare_names(rows: Sequence[Row]) -> Sequence[Row]:
    """Paths on a server have none of this disk's folders, but the names alone may be distinct."""
    paths = {row.path for row in rows}
    if len(set(map(posixpath.basename, paths))) < len(paths) or any(p[:1] != "/" for p in paths):
        return rows
    return [row._replace(path=posixpath.basename(row.path)) for row in rows]


def _nested(images: Sequence[str], root: str) -> list[str]:
    """The images in folders under a root, named from there."""
    return [rest for x in images if x.startswith(root) and "/" in (rest := x[len(root) :])]


def _wrapper(images: Sequence[str]) -> str:
    """The folders that only wrap the set, as a zip's top folder does."""
    root = ""
    while True:
        nested = _nested(images, root)
        tops = {name.partition("/")[0] for name in nested}
        # A lone folder that holds most of its images itself is a class.
        if len(tops) != 1 or 2 * sum(name.count("/") > 1 for name in nested) <= len(nested):
            return root
        root += f"{tops.pop()}/"


def _has_parts(names: Sequence[str]) -> bool:
    """Whether the top folders are splits. A lone `train` of plain images may be a class."""
    tops = {top: part_of(top) for top in {name.partition("/")[0] for name in names if "/" in name}}
    parts = set(tops.values())
    if -1 not in parts or 0 not in parts:
        return bool(parts) and -1 not in parts
    training = (name for name in names if tops.get(name.partition("/")[0]) == 0)
    return len(parts) > 2 or all(name.count("/") > 1 for name in training)


def _left_out(images: Sequence[str], root: str, rows: Sequence[Row], why: str) -> list[str]:
    if len(images) == len(rows):
        return []
    used = {root + row.path for row in rows}
    return [f"images {why} are left out: {some([x for x in images if x not in used])}"]


class _Finder:
    """Finds the file that a row means, though its path was written on another machine."""

    def __init__(self, images: Sequence[str], base: str) -> None:
        self._images, self._exact, self._base = images, set(images), base
        self.example = images[0].removeprefix(base)
        self._by_name: dict[str, list[str]] = {}

    def find(self, path: str, label_file: str) -> str | None:
        path = posixpath.normpath(path)
        for exact in (posixpath.normpath(self._base + path), path):
            if exact in self._exact:
                return exact
        if not self._by_name:
            for image in self._images:
                name = _folded(image)[-1]
                for key in {name, posixpath.splitext(name)[0], f"/{uploaded_name(name)}"}:
                    self._by_name.setdefault(key, []).append(image)
        *folders, name = _folded(path)
        if name not in self._by_name and UPLOAD_PREFIX.match(name):
            name = f"/{uploaded_name(UPLOAD_PREFIX.sub('', name))}"
        matches = self._ending_alike(folders, name)
        if not matches and re.match(r"/|[A-Za-z]:", path):  # Its top folders are another disk's.
            matches = self._ending_alike(folders[-1:], name)
        if len(matches) > 1:
            raise InputError(f"{label_file}: {path} could be {some(matches)}. Give its full path.")
        return matches[0] if matches else None

    def _ending_alike(self, folders: list[str], name: str) -> list[str]:
        """The images of that name for which the shorter path is the end of the longer."""
        return [
            image
            for image in self._by_name.get(name, ())
            if all(a == b for a, b in zip(folders[::-1], _folded(image)[-2::-1], strict=False))
        ]


def _folded(path: str) -> list[str]:
    return unicodedata.normalize("NFC", path).casefold().split("/")
