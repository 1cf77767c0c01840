"""The images that an Ultralytics YAML lists, wherever on this disk they are."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from pvjax.data.formats.syntax import text_of
from pvjax.data.formats.ultralytics import Description, Entry, read_description
from pvjax.data.sources import stores
from pvjax.data.sources.folders import some
from pvjax.data.sources.listing import walk
from pvjax.errors import InputError
from pvjax.pixels.raster import IMAGE_SUFFIXES


class Listing(NamedTuple):
    """`parts` has each listed image's parts, those of the narrowest entry first.

    It is empty if the YAML only names the classes: then its whole folder is the set.
    """

    description: Description
    store: stores.Store
    parts: dict[str, list[int]]
    problems: list[str]


def is_description(location: str) -> bool:
    return location.lower().endswith((".yaml", ".yml")) and not os.path.isdir(location)


def open_description(location: str) -> Listing:
    if "://" in location:
        raise InputError(f"{location}: a YAML in a bucket is read with its folder. Give that.")
    if (description := read_description(stores.read_file(location), location)) is None:
        raise InputError(f"{location} needs `names`: a list of the classes, or a table from 0 up.")
    home, problems = Path(os.path.abspath(location)).parent, list[str]()
    groups = []
    for entry in description.entries:
        if (path := _resolve(entry, description, home, problems)) is not None:
            roots = [*_roots(description, home), home]
            groups.append((entry.part, list(_images(path, roots, problems))))
        elif entry.part == 0:
            raise InputError(_missing(entry, description, home) + " Mend it, or `path`.")
        else:
            problems.append(_missing(entry, description, home) + " That part is left out.")
    listed = {image for _, images in groups for image in images}
    if description.entries and not listed:
        raise InputError(f"{location} lists no image that is there. Mend its `train` and `val`.")
    store = _store(home, listed)
    parts: dict[str, list[int]] = {}
    for part, images in sorted(groups, key=lambda group: len(group[1])):
        for image in images:
            parts.setdefault(image.relative_to(store.location).as_posix(), []).append(part)
    return Listing(description, store, parts, problems)


def label_of(image: str) -> str:
    """Ultralytics' rule: the last folder `images` becomes `labels`, and the ending `.txt`."""
    return re.sub(r"^(.*/|)images/", r"\1labels/", image).rpartition(".")[0] + ".txt"


def _roots(description: Description, home: Path) -> list[Path]:
    """A relative `path` counts from the YAML, the working directory, or a folder `datasets`."""
    if not description.root:
        return [home]
    starts = (
        home,
        Path.cwd(),
        home / "datasets",
        home.parent / "datasets",
        Path.cwd() / "datasets",
    )
    return [start / os.path.expanduser(description.root) for start in starts]


def _resolve(
    entry: Entry, description: Description, home: Path, problems: list[str]
) -> Path | None:
    """Roboflow starts its paths with a `../` that leads nowhere, and Ultralytics forgives that."""
    path = os.path.expanduser(entry.path)
    for root in _roots(description, home):
        if found := _first(root / path, root / path.removeprefix("../")):
            return found
    # The set has been moved, or the YAML was written for another working directory.
    steps = [
        step for step in f"{description.root}/{path}".split("/") if step not in ("", ".", "..")
    ]
    shortest = max(0, len(steps) - (2 if len(path.strip("./").split("/")) > 1 else 1))
    endings = (home.joinpath(*steps[start:]) for start in range(shortest + 1))
    elsewhere = [] if description.root else [Path.cwd() / path, home.parent / path]
    found = _first(*endings, *elsewhere)
    if found and not any(map(os.path.isdir, _roots(description, home) if description.root else [])):
        problems.append(f"{description.name}: `{entry.key}: {entry.path}` is taken as {found}.")
        return found
    return None


def _first(*paths: Path) -> Path | None:
    tidy = (Path(os.path.abspath(path)) for path in paths)
    return next((path for path in tidy if os.path.exists(path)), None)


def _missing(entry: Entry, description: Description, home: Path) -> str:
    place = os.path.abspath(_roots(description, home)[0] / entry.path)
    return f"{description.name} has `{entry.key}: {entry.path}`, and {place} does not exist."


def _images(path: Path, roots: list[Path], problems: list[str]) -> Iterator[Path]:
    """All under a folder, or those in a list. There `./` is the list's own folder."""
    if path.is_dir():
        yield from (path / name for name in walk(path) if IMAGE_SUFFIXES.search(name))
        return
    if not path.is_file() or IMAGE_SUFFIXES.search(path.name):
        raise InputError(f"{path} is no folder and no list of images. Name one in the YAML.")
    lacking = []
    for line in text_of(stores.read_file(str(path)), path).split("\n"):
        if IMAGE_SUFFIXES.search(line := line.strip(' \t"').replace("\\", "/")):
            starts, steps = [path.parent, *roots, Path.cwd()], line.split("/")
            moved = (path.parent.joinpath(*steps[k:]) for k in range(1, max(2, len(steps) - 1)))
            if found := _first(*(start / line for start in starts)) or _first(*moved):
                yield from [found] * (not found.is_dir())
            else:
                lacking.append(line)
    if lacking:
        problems.append(f"{path} lists images that are not there: {some(lacking)}")


def _store(home: Path, images: set[Path]) -> stores.Store:
    """The YAML's folder if it holds them all. Else only the folders of images and labels."""
    labels = {Path(label_of(image.as_posix())).parent for image in images}
    wanted = {image.parent for image in images} | set(filter(os.path.isdir, labels))
    if all(folder.is_relative_to(home) for folder in wanted):
        top = home
        tops = [home, *(x for x in wanted if any(s[0] == "." for s in x.relative_to(home).parts))]
    else:
        top, tops = Path(os.path.commonpath(list(wanted))), list(wanted)
    names = {
        (folder / name).relative_to(top).as_posix() for folder in tops for name in walk(folder)
    }
    return stores.Folder(str(top), sorted(names))
