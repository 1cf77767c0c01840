"""Give images their classes, from the folders that they lie in or from a label file."""

import posixpath
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from pvjax.data.annotations import Row
from pvjax.data.sources import named
from pvjax.data.sources.listing import UPLOAD_PREFIX, class_key, some, uploaded_name
from pvjax.data.split_names import NO_SPLIT, SPLITS, TRAIN, clear_splits, split_number
from pvjax.errors import InputError

MANY_DISPUTES = 10
"""So many images with two classes are more likely meant than mistaken."""


@dataclass(frozen=True)
class Labelling:
    """The classes of a source's images.

    Attributes:
        root: What comes before each row's path in the store, "" or "wrapper/".
        rows: The path, class and split of each labelled image.
        problems: A message for whatever was left out.
    """

    root: str
    rows: list[Row]
    problems: list[str]


def by_folders(images: Sequence[str], source: str) -> Labelling:
    """Label images that lie in `class/...` or `split/class/...`, under any wrapping folders.

    Args:
        images: The images' names in the store.
        source: The source's name in messages.

    Raises:
        InputError: No image lies in a class folder.
    """
    root = _wrapping_folders(images)
    paths = _in_subfolders(images, root)
    splits = _top_splits(paths)
    if splits:
        rows = []
        for path in paths:
            top, *below = path.split("/")
            if top in splits and len(below) > 1:
                rows.append(Row(path, below[0], splits[top]))
    else:
        rows = named.sdnet_rows(paths) or [Row(path, _top_folder(path)) for path in paths]
    if not rows:
        raise InputError(
            f"{source} has images but no classes. Put the images in a folder for each class, "
            "or name a CSV of paths and labels with data.labels."
        )
    return Labelling(root, rows, _left_out(images, root, rows, "in no class folder"))


def by_label_file(
    images: Sequence[str], listed: Sequence[Row], name: str, base: str, multilabel: bool = False
) -> Labelling:
    """Label the images that a label file lists. One that is listed with two classes is left out.

    Args:
        images: The images' names in the store.
        listed: The rows of the label file.
        name: The label file's name in messages.
        base: The folder of the store in which the label file lies, "" or "folder/".
        multilabel: Whether an image may have any number of classes. It then gets a row for each,
            or one with an empty label.

    Raises:
        InputError: A row has an unknown split or an ambiguous path, or no image is labelled.
    """
    finder = _ImageFinder(images, base, name)
    if not any(finder.find(row.path) for row in listed):
        listed = _with_bare_names(listed)

    # Find each row's image.
    row_of: dict[str, Row] = {}
    labels_of: dict[str, list[str]] = defaultdict(list)
    problems, disputed = [], set()
    for row in listed:
        if row.split and split_number(row.split) == NO_SPLIT:
            raise InputError(f"{name}: {row.path} has split {row.split!r}. Use {some(SPLITS)}.")
        image = finder.find(row.path)
        if image is None:
            problems.append(f"{name} lists {row.path}, which is not among the images.")
        elif multilabel:
            row_of.setdefault(image, row)
            labels_of[image].append(row.label)
        elif row.label:
            first = row_of.setdefault(image, row)
            if class_key(first.label) != class_key(row.label):
                problems.append(f"{name} lists {image} as {first.label!r} and as {row.label!r}.")
                disputed.add(image)
    if len(disputed) >= MANY_DISPUTES:
        problems.insert(0, f'{name} gives many images several classes. Set task = "multilabel".')
    undisputed = [image for image in images if image not in disputed]
    labelled = [image for image in undisputed if image in row_of]
    if not labelled:
        reason = problems[0] if disputed else f"it lists {listed[0].path!r} as {listed[0].label!r}."
        raise InputError(
            f"{name} labels none of the images: {reason} "
            f"Give one label for each path, such as {images[0].removeprefix(base)!r}."
        )

    # Paths count from where the label file counts them, whatever wraps that folder.
    for root in (labelled[0].removesuffix(row_of[labelled[0]].path), base, ""):
        if root[-1:] in ("", "/") and all(image.startswith(root) for image in labelled):
            break
    rows = [row_of[image]._replace(path=image.removeprefix(root)) for image in labelled]

    # Without a column of splits, the top folders may give them.
    if not any(row.split for row in rows):
        splits = _top_splits([row.path for row in rows])
        rows = [row._replace(split=splits.get(_top_folder(row.path), "")) for row in rows]
    problems += _left_out(undisputed, root, rows, f"with no label in {name}")
    if multilabel:
        rows = [row._replace(label=label) for row in rows for label in labels_of[root + row.path]]
    return Labelling(root, rows, problems)


def _top_folder(path: str) -> str:
    return path.partition("/")[0]


def _with_bare_names(rows: Sequence[Row]) -> Sequence[Row]:
    """Drop the folders from paths on a server, provided that the file names alone are distinct."""
    paths = {row.path for row in rows}
    all_absolute = all(path.startswith("/") for path in paths)
    if all_absolute and len(set(map(posixpath.basename, paths))) == len(paths):
        return [row._replace(path=posixpath.basename(row.path)) for row in rows]
    return rows


def _in_subfolders(images: Sequence[str], root: str) -> list[str]:
    """Return the images that lie in folders under `root`, named from there."""
    under_root = [image.removeprefix(root) for image in images if image.startswith(root)]
    return [path for path in under_root if "/" in path]


def _wrapping_folders(images: Sequence[str]) -> str:
    """Return the path of the folders that only wrap the data set, as a zip's top folder does."""
    root = ""
    while True:
        paths = _in_subfolders(images, root)
        tops = set(map(_top_folder, paths))
        # A lone folder that holds most of its images itself is a class.
        mostly_deeper = 2 * sum(path.count("/") > 1 for path in paths) > len(paths)
        if len(tops) != 1 or not mostly_deeper:
            return root
        root += f"{tops.pop()}/"


def _top_splits(paths: Sequence[str]) -> dict[str, str]:
    """Return the split of each top folder that is one, or nothing if the folders are classes."""
    tops = {_top_folder(path) for path in paths if "/" in path}
    numbers = {top: split_number(top) for top in tops} | clear_splits(tops)
    splits = {top: SPLITS[number] for top, number in numbers.items() if number != NO_SPLIT}
    if len(splits) == len(tops):
        return splits
    if TRAIN not in numbers.values():
        return {}
    # Beside other folders, a lone `train` of plain images may be a class.
    training = [path for path in paths if numbers.get(_top_folder(path)) == TRAIN]
    has_class_folders = all(path.count("/") > 1 for path in training)
    return splits if len(set(splits.values())) > 1 or has_class_folders else {}


def _left_out(images: Sequence[str], root: str, rows: Sequence[Row], why: str) -> list[str]:
    """Return a message about the images that have no row, if there are any."""
    if len(images) == len(rows):
        return []
    used = {root + row.path for row in rows}
    return [f"images {why} are left out: {some([x for x in images if x not in used])}"]


class _ImageFinder:
    """Finds the image that a row means, although its path was written on another machine."""

    def __init__(self, images: Sequence[str], base: str, label_file: str) -> None:
        self._images, self._exact = images, set(images)
        self._base, self._label_file = base, label_file
        self._by_name: dict[str, list[str]] = defaultdict(list)

    def find(self, path: str) -> str | None:
        """Return the one image that fits a path, or None. Several are an `InputError`."""
        path = posixpath.normpath(path)
        for exact in (posixpath.normpath(self._base + path), path):
            if exact in self._exact:
                return exact

        if not self._by_name:
            self._index_names()
        *folders, name = _folded_steps(path)
        if name not in self._by_name and UPLOAD_PREFIX.match(name):
            name = f"/{uploaded_name(UPLOAD_PREFIX.sub('', name))}"
        matches = self._ending_alike(folders, name)
        if not matches and re.match(r"/|[A-Za-z]:", path):  # Its top folders are another disk's.
            matches = self._ending_alike(folders[-1:], name)
        if len(matches) > 1:
            raise InputError(
                f"{self._label_file}: {path} could be {some(matches)}. Give its full path."
            )
        return matches[0] if matches else None

    def _index_names(self) -> None:
        """File each image under its name, its stem, and a slash followed by its uploaded name."""
        for image in self._images:
            name = _folded_steps(image)[-1]
            for key in {name, posixpath.splitext(name)[0], f"/{uploaded_name(name)}"}:
                self._by_name[key].append(image)

    def _ending_alike(self, folders: list[str], name: str) -> list[str]:
        """Return the images of that name for which the shorter path is the end of the longer."""
        matches = []
        for image in self._by_name.get(name, ()):
            image_folders = _folded_steps(image)[:-1]
            from_the_end = zip(reversed(folders), reversed(image_folders), strict=False)
            if all(listed == actual for listed, actual in from_the_end):
                matches.append(image)
        return matches


def _folded_steps(path: str) -> list[str]:
    """Cut a path at its slashes, ignoring case and Unicode normalisation."""
    return unicodedata.normalize("NFC", path).casefold().split("/")
