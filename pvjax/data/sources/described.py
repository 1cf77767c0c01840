"""Find the images that an Ultralytics YAML lists, wherever on this disk they are."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from pvjax.data.formats.syntax import text_of
from pvjax.data.formats.ultralytics import Description, Entry, read_description
from pvjax.data.sources import stores
from pvjax.data.sources.listing import some, walk
from pvjax.data.sources.pairs import Marks
from pvjax.data.split_names import TRAIN, parse_split_name
from pvjax.errors import InputError
from pvjax.pixels.raster import IMAGE_SUFFIXES


@dataclass(frozen=True)
class Listing:
    """The data set that a YAML describes.

    Attributes:
        description: The YAML's content.
        store: The folder that holds the images and their labels.
        splits: The splits of each listed image, that of the smallest entry first. It is empty if
            the YAML only names the classes: then the YAML's whole folder is the data set.
        problems: A message for each path that was missing, or was found somewhere else.
    """

    description: Description
    store: stores.Store
    splits: dict[str, list[int]]
    problems: list[str]


def is_description(location: str) -> bool:
    """Tell whether a source is given as a YAML file."""
    return location.lower().endswith((".yaml", ".yml")) and not os.path.isdir(location)


def open_description(location: str, marks: Marks) -> Listing:
    """Read a YAML on this disk and find the images that it lists.

    Args:
        location: The YAML's path.
        marks: The words for the bands, which keys such as `train_ir` may hold.

    Raises:
        InputError: The YAML has no class names, or its training images cannot be found.
    """
    if "://" in location:
        raise InputError(f"{location}: a YAML in a bucket is read with its folder. Give that.")
    description = read_description(stores.read_file(location), location)
    if description is None:
        raise InputError(f"{location} needs `names`: a list of the classes, or a table from 0 up.")
    home = Path(os.path.abspath(location)).parent
    roots = _roots(description, home)

    # Find the images of each entry.
    entries = split_entries(description, marks)
    problems: list[str] = []
    groups: list[tuple[int, list[Path]]] = []
    for key, split, listed_path in entries:
        path = _resolve(key, listed_path, description, home, problems)
        if path is not None:
            groups.append((split, _images_at(path, [*roots, home], problems)))
            continue
        expected = os.path.abspath(roots[0] / listed_path)
        missing = f"{description.name} has `{key}: {listed_path}`, and {expected} does not exist."
        if split == TRAIN:
            raise InputError(f"{missing} Correct that key, or `path`.")
        problems.append(f"{missing} That split is left out.")
    all_images = set().union(*(images for _, images in groups))
    if entries and not all_images:
        raise InputError(f"{location} lists no image that exists. Correct its `train` and `val`.")

    store = _store_of(home, all_images)
    splits = defaultdict(list)
    for split, images in sorted(groups, key=lambda group: len(group[1])):
        for image in images:
            splits[image.relative_to(store.location).as_posix()].append(split)
    return Listing(description, store, dict(splits), problems)


def split_entries(description: Description, marks: Marks) -> list[Entry]:
    """Return a YAML's `train`, `val` and `test`, or else its keys like `train_rgb` and `val_ir`."""
    if description.entries:
        return description.entries
    entries = []
    for key, paths in description.other_keys.items():
        name = parse_split_name(key)
        if name and not name.vague and all(marks.folder_band(f"{x}/") for x in name.qualifiers):
            entries += [Entry(key, name.split, path) for path in paths if _is_a_path(path)]
    return entries


def held_out_keys(description: Description) -> list[str]:
    """List the keys of a YAML that look as if they named held-out images."""
    keys = [key for key, split, _ in description.entries if split != TRAIN]
    for key, paths in description.other_keys.items():
        name = parse_split_name(key)
        if name and name.split != TRAIN and any(map(_is_a_path, paths)):
            keys.append(key)
    return list(dict.fromkeys(keys))


def label_path(image: str) -> str:
    """Apply Ultralytics' rule: the last folder `images` becomes `labels`, and the type `.txt`."""
    return re.sub(r"^(.*/|)images/", r"\1labels/", image).rpartition(".")[0] + ".txt"


def _is_a_path(value: str) -> bool:
    """Tell a path from the number or the switch of a key such as `val_split: 0.2`."""
    return not re.fullmatch(r"[-+\d.e%]+|true|false|yes|no", value, re.IGNORECASE)


def _roots(description: Description, home: Path) -> list[Path]:
    """List what `path` may mean. It counts from the YAML, the working directory or `datasets`."""
    if not description.root:
        return [home]
    here = Path.cwd()
    starts = (home, here, home / "datasets", home.parent / "datasets", here / "datasets")
    return [start / os.path.expanduser(description.root) for start in starts]


def _resolve(
    key: str, listed_path: str, description: Description, home: Path, problems: list[str]
) -> Path | None:
    """Find the folder or list that an entry names. A guess is recorded in `problems`."""
    path, roots = os.path.expanduser(listed_path), _roots(description, home)
    for root in roots:
        # Roboflow starts its paths with a `../` that leads nowhere, and Ultralytics forgives that.
        if found := _first_existing([root / path, root / path.removeprefix("../")]):
            return found
    if description.root and any(map(os.path.isdir, roots)):
        return None

    # The set has been moved, or the YAML was written for another working directory. So try the
    # path's endings under the YAML's folder, but keep two steps of an entry like `images/val`.
    steps = [x for x in f"{description.root}/{path}".split("/") if x not in ("", ".", "..")]
    steps_kept = 2 if "/" in path.strip("./") else 1
    last_start = max(0, len(steps) - steps_kept)
    guesses = [home.joinpath(*steps[start:]) for start in range(last_start + 1)]
    if not description.root:
        guesses += [Path.cwd() / path, home.parent / path]
    found = _first_existing(guesses)
    if found:
        problems.append(f"{description.name}: `{key}: {listed_path}` is taken as {found}.")
    return found


def _first_existing(paths: Iterable[Path]) -> Path | None:
    absolute = (Path(os.path.abspath(path)) for path in paths)
    return next((path for path in absolute if os.path.exists(path)), None)


def _images_at(path: Path, roots: list[Path], problems: list[str]) -> list[Path]:
    """Return the images under a folder, or those that a text file lists."""
    if path.is_dir():
        return [path / name for name in walk(path) if IMAGE_SUFFIXES.search(name)]
    if not path.is_file() or IMAGE_SUFFIXES.search(path.name):
        raise InputError(
            f"{path} is neither a folder nor a list of images. Name one of those in the YAML."
        )

    images, missing = [], []
    for line in text_of(stores.read_file(str(path)), path).split("\n"):
        name = line.strip(' \t"').replace("\\", "/")
        if not IMAGE_SUFFIXES.search(name):
            continue
        # A name counts from the list's folder or a root. That of a moved set loses its top folders.
        steps = name.split("/")
        guesses = [start / name for start in (path.parent, *roots, Path.cwd())]
        guesses += [path.parent.joinpath(*steps[k:]) for k in range(1, max(2, len(steps) - 1))]
        found = _first_existing(guesses)
        if found is None:
            missing.append(name)
        elif not found.is_dir():
            images.append(found)
    if missing:
        problems.append(f"{path} lists images that are not there: {some(missing)}")
    return images


def _store_of(home: Path, images: set[Path]) -> stores.Store:
    """Open the YAML's folder if it holds all images, or else the folders of images and labels."""
    label_folders = {Path(label_path(image.as_posix())).parent for image in images}
    wanted = {image.parent for image in images} | set(filter(os.path.isdir, label_folders))
    if all(folder.is_relative_to(home) for folder in wanted):
        top, folders = home, [home]
        for folder in wanted:  # A walk from the top would pass over hidden folders.
            if any(step.startswith(".") for step in folder.relative_to(home).parts):
                folders.append(folder)
    else:
        top, folders = Path(os.path.commonpath(list(wanted))), list(wanted)

    names: set[str] = set()
    for folder in folders:
        names.update((folder / name).relative_to(top).as_posix() for name in walk(folder))
    return stores.Folder(str(top), sorted(names))
