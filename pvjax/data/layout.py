"""How images get their classes: from the folders they lie in, or from a label file."""

import posixpath
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from pvjax.data import named
from pvjax.data.labels import Row
from pvjax.data.listing import class_key
from pvjax.errors import InputError

PARTS = ("train", "val", "test")
PART_NAMES = {
    **dict.fromkeys(("train", "training"), 0),
    **dict.fromkeys(("val", "valid", "validation", "dev"), 1),
    **dict.fromkeys(("test", "testing"), 2),
}


class Layout(NamedTuple):
    root: str  # What comes before each row's path in the store: "" or "wrapper/".
    rows: list[Row]
    problems: list[str]


def part_of(name: str) -> int:
    """The index in PARTS of a split's name, or -1."""
    return PART_NAMES.get(name.strip().lower(), -1)


def some(names: Sequence[str]) -> str:
    """The first few of many names, for a message."""
    return ", ".join(names[:3]) + (f" and {len(names) - 3:,} more" if len(names) > 3 else "")


def by_folders(images: Sequence[str], source: str) -> Layout:
    """class/... or split/class/..., under any number of wrapping folders."""
    root = _wrapper(images)
    inside = [name[len(root) :] for name in images if name.startswith(root)]
    if rows := named.sdnet_rows([name for name in inside if "/" in name]):
        pass
    elif _has_parts(inside):
        split = (name.split("/") for name in inside)
        rows = [Row("/".join(p), p[1], p[0]) for p in split if len(p) > 2 and part_of(p[0]) >= 0]
    else:
        rows = [Row(name, name.partition("/")[0]) for name in inside if "/" in name]
    if not rows or all(part_of(row.label) >= 0 for row in rows):
        raise InputError(
            f"{source} has images but no classes. Put the images in a folder for each class, "
            "or name a CSV of paths and labels with data.labels."
        )
    return Layout(root, rows, _left_out(images, root, rows, "in no class folder"))


def by_label_file(
    images: Sequence[str], listed: Sequence[Row], name: str, base: str = ""
) -> Layout:
    """The images that a label file lists. `base` is the folder in which the file lies."""
    finder = _Finder(images, base)
    found: dict[str, Row] = {}
    missing, conflicts = [], {}
    for row in listed:
        if row.split and part_of(row.split) < 0:
            raise InputError(f"{name}: {row.path} has split {row.split!r}. Use {some(PARTS)}.")
        image = finder.find(row.path, name)
        if image is None:
            missing.append(row.path)
        elif row.label and (first := found.setdefault(image, row)) is not row:
            if class_key(first.label) != class_key(row.label):
                conflicts[image] = f"{first.label!r} and as {row.label!r}"
    if not found:
        raise InputError(
            f"{name} labels none of the images: it lists {listed[0].path!r} as "
            f"{listed[0].label!r}, and the source holds {images[0]!r}. Make the paths agree."
        )
    problems = [f"{name} lists {path}, which is not among the images." for path in missing]
    problems += [f"{name} lists {path} as {both}. Keep one." for path, both in conflicts.items()]
    kept = [image for image in images if image in found and image not in conflicts]
    root = f"{base}/" if base and all(image.startswith(f"{base}/") for image in kept) else ""
    rows = [Row(x[len(root) :], found[x].label, found[x].split) for x in kept]
    if not any(row.split for row in rows) and _has_parts([row.path for row in rows]):
        rows = [row._replace(split=row.path.partition("/")[0]) for row in rows]
    unlisted = [image for image in images if image not in conflicts]
    return Layout(
        root, rows, problems + _left_out(unlisted, root, rows, f"with no label in {name}")
    )


def _wrapper(images: Sequence[str]) -> str:
    """The folders that only wrap the set, as a zip's top folder does."""
    root = ""
    while True:
        nested = [rest for x in images if x.startswith(root) and "/" in (rest := x[len(root) :])]
        tops = {name.partition("/")[0] for name in nested}
        below = [name.split("/")[1] for name in nested if name.count("/") > 1]
        # A lone folder that holds most of its images itself is a class.
        if len(tops) != 1 or 2 * len(below) <= len(nested):
            return root
        root += f"{tops.pop()}/"


def _has_parts(names: Sequence[str]) -> bool:
    """Whether the top folders are splits: all of them, or train and one more."""
    parts = {part_of(top) for top in {name.partition("/")[0] for name in names if "/" in name}}
    return bool(parts) and (-1 not in parts or (0 in parts and len(parts) > 2))


def _left_out(images: Sequence[str], root: str, rows: Sequence[Row], why: str) -> list[str]:
    if len(images) == len(rows):
        return []
    used = {root + row.path for row in rows}
    return [f"images {why} are left out: {some([x for x in images if x not in used])}"]


class _Finder:
    """Finds the file that a row means, though its path was written on another machine."""

    def __init__(self, images: Sequence[str], base: str) -> None:
        self._images, self._exact, self._base = images, set(images), base
        self._by_name: dict[str, list[str]] = {}

    def find(self, path: str, label_file: str) -> str | None:
        path = posixpath.normpath(path)
        for exact in (posixpath.join(self._base, path), path):
            if exact in self._exact:
                return exact
        if not self._by_name:
            for image in self._images:
                name = _folded(image)[-1]
                for key in {name, posixpath.splitext(name)[0]}:
                    self._by_name.setdefault(key, []).append(image)
        # Past the file's name, the shorter path must be the end of the longer.
        *folders, name = _folded(path)
        matches = [
            image
            for image in self._by_name.get(name, ())
            if all(a == b for a, b in zip(folders[::-1], _folded(image)[-2::-1], strict=False))
        ]
        if len(matches) > 1:
            raise InputError(f"{label_file}: {path} could be {some(matches)}. Give its full path.")
        return matches[0] if matches else None


def _folded(path: str) -> list[str]:
    return unicodedata.normalize("NFC", path).casefold().split("/")
