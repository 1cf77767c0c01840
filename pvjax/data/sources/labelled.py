"""Index a source of images that have one class each, or any number of classes."""

import contextlib
import functools
import heapq
import os
import posixpath
import unicodedata
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from pvjax.data.annotations import Row
from pvjax.data.formats.labels import read_labels, shows_classes
from pvjax.data.formats.syntax import text_of
from pvjax.data.formats.table import classes_per_row, read_table
from pvjax.data.index import UNKNOWN_BAND, Index, Sample, Store, stamp_of
from pvjax.data.sources import named, stores
from pvjax.data.sources.described import is_description
from pvjax.data.sources.folders import Labelling, by_folders, by_label_file
from pvjax.data.sources.listing import class_key, is_image, is_junk, natural_key, some
from pvjax.data.sources.mask_files import holds_masks, split_masks
from pvjax.data.sources.pairs import KNOWN_MARKS
from pvjax.data.sources.published import follow_clear_splits
from pvjax.data.split_names import NO_SPLIT, split_number
from pvjax.errors import InputError, unknown

LABEL_FILES = ("module_metadata.json", "labels.csv")
MAX_EXPORTS_TRIED = 8
MIN_MULTILABEL_FRACTION = 0.05
"""A table is multi-label if at least this fraction of its rows have several classes or none."""


def scan(source: str, labels: str | None = None, multilabel: bool = False) -> Index:
    """List a source's images with their classes and any splits that it gives them.

    Args:
        source: A named set, a folder, a zip, a bucket or a prepared TFDS set.
        labels: A label file to use in place of the source's own classes.
        multilabel: Whether each sample's target is the frozenset of its classes, not one class.

    Raises:
        InputError: The source is missing, or holds no images with classes.
    """
    location = locate(source)
    if is_description(location):
        raise InputError(
            f"{source} describes shapes, not classes. Give it to a detector or a segmenter."
        )
    store = stores.open_store(location)
    tfds_folder = None if labels else _tfds_folder(store)
    if tfds_folder is not None:
        index = _scan_tfds(store, tfds_folder)
        return _with_sets_of_classes(index) if multilabel else index

    read_head = functools.partial(stores.head, store)
    images = sorted((name for name in store.names if is_image(name, read_head)), key=natural_key)
    if not images:
        raise InputError(f"{source} holds no images. Give a folder or zip of class folders.")
    if labels:
        rows = _read_rows(stores.read_file(labels), labels)
        labelling = by_label_file(images, rows, labels, "", multilabel)
    elif label_file := _find_label_file(store, images):
        shown_name = posixpath.join(source, label_file)
        rows = _read_rows(stores.read(store, label_file), shown_name)
        labelling = by_label_file(images, rows, shown_name, _folder_of(label_file), multilabel)
    else:
        labelling = _by_layout(store, images, source, multilabel)

    classes, samples = _classes_and_samples(labelling.rows)
    name = named.recognise(classes) or stores.name_of(store)
    index = Index(name, store, samples, labelling.root, classes, problems=labelling.problems)
    if multilabel:
        index = _with_sets_of_classes(index)
    follow_clear_splits(index, KNOWN_MARKS)
    return index


def is_multilabel(source: str, labels: str | None) -> bool:
    """Tell whether a source's table has 0/1 columns that give images several classes.

    Only files on this machine are looked at. Whatever is wrong with them is left for `scan`.
    """
    with contextlib.suppress(InputError):
        if found := _local_table(source, labels):
            name, raw = found
            counts = classes_per_row(read_table(text_of(raw, name), name))
            without_one_class = sum(count != 1 for count in counts)
            is_common = without_one_class >= MIN_MULTILABEL_FRACTION * len(counts)
            return is_common and max(counts, default=0) > 1
    return False


def _local_table(source: str, labels: str | None) -> tuple[str, bytes] | None:
    """Return the name and the content of a source's label file, if that is a table on this disk."""
    if labels:
        is_table = "://" not in labels and not labels.lower().endswith((".json", ".xml"))
        return (labels, stores.read_file(labels)) if is_table else None
    path = os.path.expanduser(source)
    if not os.path.exists(path) or is_description(path):
        return None
    store = stores.open_store(path)
    tables = [name for name in store.names if posixpath.basename(name).lower() == "labels.csv"]
    if not tables:
        return None
    name = min(tables, key=_nearest_the_top)
    return posixpath.join(source, name), stores.read(store, name)


def _with_sets_of_classes(index: Index) -> Index:
    """Merge the samples of each image into one, whose target is the frozenset of their classes."""
    merged: dict[str, Sample] = {}
    for sample in index.samples:
        first = merged.setdefault(sample.name, Sample(sample.files, frozenset(), part=sample.part))
        first.target |= {sample.target} - {""}
    index.samples, index.classes = list(merged.values()), tuple(filter(None, index.classes))
    if not index.classes:
        raise InputError(f"no image of {index.name} has a class. Mark each one's classes with a 1.")
    return index


def named_classes(source: str) -> tuple[str, ...] | None:
    """Return the classes of a named set without fetching it, or None for any other source."""
    return named.NAMED[source].classes if _is_named_set(source) else None


def locate(source: str) -> str:
    """Turn `data.source` into a path or an address. A named set is downloaded if need be.

    Raises:
        InputError: It is neither a named set, nor a path, nor a set under `TFDS_DATA_DIR`.
    """
    if _is_named_set(source):
        return str(named.locate(source))
    path = os.path.expanduser(source)
    if "://" in source or os.path.exists(path):
        return path
    if source and not os.path.isabs(path):
        tfds_home = os.environ.get("TFDS_DATA_DIR") or os.path.expanduser("~/tensorflow_datasets")
        prepared = os.path.join(tfds_home, *source.split(":"))
        if os.path.isdir(prepared):
            return prepared
    if any(mark in source for mark in "/\\."):
        raise InputError(f"{source} does not exist. Give a folder, a zip or the name of a set.")
    raise unknown("data set or folder", source, named.NAMED)


def _is_named_set(source: str) -> bool:
    """Tell whether a source is a named set. A folder of the same name comes first."""
    return source in named.NAMED and not os.path.exists(source)


def _read_rows(raw: bytes, name: str) -> list[Row]:
    return named.elpv_rows(raw) or read_labels(raw, name)


def _folder_of(name: str) -> str:
    """Return a file's folder with its final slash, or "" for a file at the top."""
    return name[: name.rfind("/") + 1]


def _find_label_file(store: Store, images: Sequence[str]) -> str | None:
    """Find the label file nearest the top whose folder holds all of the images, or none of them.

    One whose folder holds only some of the images does not describe the whole source.
    """
    found = [name for name in store.names if posixpath.basename(name).lower() in LABEL_FILES]
    for name in sorted(found, key=_nearest_the_top):
        folder = _folder_of(name)
        if sum(image.startswith(folder) for image in images) in (0, len(images)):
            return name
    return None


def _nearest_the_top(name: str) -> tuple[int, str]:
    return name.count("/"), name


def _by_layout(store: Store, images: list[str], source: str, multilabel: bool) -> Labelling:
    """Take the classes from folders or, failing that, from a labelling tool's export."""
    has_masks = holds_masks(store, images)
    pictures = sorted(split_masks(images)[0], key=natural_key) if has_masks else images
    roboflow_tables = [name for name in store.names if posixpath.basename(name) == "_classes.csv"]
    if roboflow_tables and not has_masks:
        return _by_exports(store, images, sorted(roboflow_tables), source, multilabel)

    exports = _find_exports(store)
    try:
        layout = by_folders(pictures, source)
    except InputError:
        if not exports and not has_masks:
            raise
        layout = Labelling("", [], [])

    # Fewer than two class folders mean that the labels are somewhere else.
    if len({row.label for row in layout.rows}) < 2:
        if has_masks:
            raise InputError(
                f"{source} holds images and their masks, not classes. Give it to a segmenter, such "
                "as u2net_small."
            )
        if exports:
            return _by_exports(store, images, exports, source, multilabel)

    if has_masks:
        layout.problems.append(f"masks are left out: {some(sorted({*images} - {*pictures}))}")
    if exports:
        layout.problems.append(f"the classes are the folders. To use {exports[0]}, give --labels.")
    layout.problems.extend(_empty_folders(store, layout.root, layout.rows))
    return layout


def _find_exports(store: Store) -> list[str]:
    """Find the files near the top of a store that hold a class for each image."""
    tables = (name for name in store.names if name.lower().endswith((".csv", ".json", ".xml")))
    near_top = heapq.nsmallest(MAX_EXPORTS_TRIED, tables, _nearest_the_top)
    return [name for name in near_top if shows_classes(stores.read(store, name, 1 << 20), name)]


def _by_exports(
    store: Store, images: list[str], files: list[str], source: str, multilabel: bool
) -> Labelling:
    """Join several label files. Each one's paths count from its folder, which may be a split."""
    top = f"{posixpath.commonpath([_folder_of(file) for file in files])}/".lstrip("/")
    listed = []
    for file in files:
        folder = _folder_of(file).removeprefix(top)
        folder_name = posixpath.basename(folder.rstrip("/"))
        split = folder_name if split_number(folder_name) != NO_SPLIT else ""
        for row in read_labels(stores.read(store, file), posixpath.join(source, file)):
            listed.append(Row(posixpath.join(folder, row.path), row.label, row.split or split))
    return by_label_file(images, listed, some(files), top, multilabel)


def _classes_and_samples(rows: Sequence[Row]) -> tuple[tuple[str, ...], list[Sample]]:
    """Make samples of rows. The classes are in natural order, each in its commonest spelling."""
    counts = Counter(row.label for row in rows)
    spellings: dict[str, str] = {}
    for label in sorted(counts, key=lambda label: (-counts[label], label)):
        tidy = " ".join(unicodedata.normalize("NFC", label).split())
        spellings.setdefault(class_key(label), tidy)
    class_of = {label: spellings[class_key(label)] for label in counts}

    classes = tuple(spellings[key] for key in sorted(spellings, key=natural_key))
    samples = [
        Sample({UNKNOWN_BAND: row.path}, class_of[row.label], part=split_number(row.split))
        for row in rows
    ]
    return classes, samples


def _empty_folders(store: Store, root: str, rows: Sequence[Row]) -> list[str]:
    """Return a message for each folder that stands beside the class folders and has no image."""
    if not isinstance(store, stores.Folder):
        return []
    top = Path(store.location, root)
    depth = 2 if rows[0].split else 1
    class_paths = {tuple(row.path.split("/")[:depth]) for row in rows}
    class_folders = {top.joinpath(*steps) for steps in class_paths}
    siblings: set[Path] = set()
    for parent in {folder.parent for folder in class_folders}:
        siblings.update(parent.iterdir())

    messages = []
    for path in sorted(siblings - class_folders):
        if os.path.isdir(path) and not is_junk(path.name):
            name = path.relative_to(top).as_posix()
            messages.append(f"the folder {name} holds no images. Fill or remove it.")
    return messages


def _tfds_folder(store: Store) -> str | None:
    """Find the folder of the newest version of the TFDS set in a store, if it holds one."""
    with_shards = {posixpath.dirname(name) for name in store.names if "-00000-of-" in name}
    with_info = [posixpath.dirname(x) for x in store.names if x.endswith("dataset_info.json")]
    versions = [x for x in with_info if x in with_shards and "incomplete" not in x]
    sets = sorted(set(map(posixpath.dirname, versions)))
    if len(sets) > 1:
        raise InputError(f"{store.location} holds several TFDS sets. Choose: {', '.join(sets)}")
    if versions and isinstance(store, stores.Archive):
        raise InputError(f"{store.location} is a zipped TFDS set. Unpack it and give the folder.")
    return max(versions, key=natural_key, default=None)


def _scan_tfds(store: Store, folder: str) -> Index:
    """Index the prepared TFDS set in a folder of the store."""
    from pvjax.data.sources.prepared import PreparedSet  # TFDS is slow to import.

    stamp = stamp_of(sorted(name for name in store.names if name.startswith(folder)), store.stamp)
    prepared = PreparedSet(posixpath.join(store.location, folder), stamp)
    classes, samples = _classes_and_samples(prepared.rows)
    return Index(prepared.name, prepared, samples, classes=classes, problems=prepared.problems)
