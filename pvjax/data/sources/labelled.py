"""A source of images with a class each."""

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
from pvjax.data.index import ONLY, Index, Sample, stamp_of
from pvjax.data.sources import named, stores
from pvjax.data.sources.described import is_description
from pvjax.data.sources.folders import Labelling, by_folders, by_label_file, part_of, some
from pvjax.data.sources.listing import class_key, is_image, is_junk, natural_key
from pvjax.data.sources.mask_files import holds_masks, split_masks
from pvjax.data.sources.stores import Store
from pvjax.errors import InputError, unknown

LABEL_FILES = ("module_metadata.json", "labels.csv")
EXPORTS_TRIED = 8


def scan(source: str, labels: str | None = None) -> Index:
    """The index of a named set, a folder, a zip or a prepared TFDS set."""
    location = locate(source)
    if is_description(location):
        raise InputError(
            f"{source} describes shapes, not classes. Give it to a detector or a segmenter."
        )
    store = stores.open_store(location)
    if not labels and (prepared := _prepared_folder(store)) is not None:
        return _from_tfds(store, prepared)
    head = functools.partial(stores.head, store)
    images = sorted((name for name in store.names if is_image(name, head)), key=natural_key)
    if not images:
        raise InputError(f"{source} holds no images. Give a folder or zip of class folders.")
    if labels:
        listed = _rows(stores.read_file(labels), labels)
        root, rows, problems = by_label_file(images, listed, labels, "")
    elif found := _label_file(store, images):
        listed = _rows(stores.read(store, found), shown := posixpath.join(source, found))
        root, rows, problems = by_label_file(images, listed, shown, _folder_of(found))
    else:
        root, rows, problems = _by_layout(store, images, source)
    classes, samples = _samples(rows)
    name = named.recognise(classes) or stores.name_of(store)
    return Index(name, store, samples, root, classes, problems=problems)


def named_classes(source: str) -> tuple[str, ...] | None:
    """The classes of a named set, on disk or not. None for any other source."""
    return named.NAMED[source].classes if _is_name(source) else None


def _is_name(source: str) -> bool:
    """A folder of the same name comes first: the user has the set already."""
    return source in named.NAMED and not os.path.exists(source)


def locate(source: str) -> str:
    if _is_name(source):
        return str(named.locate(source))
    path = os.path.expanduser(source)
    if "://" in source or os.path.exists(path):
        return path
    if source and not os.path.isabs(path):
        tfds_home = os.environ.get("TFDS_DATA_DIR") or os.path.expanduser("~/tensorflow_datasets")
        if os.path.isdir(prepared := os.path.join(tfds_home, *source.split(":"))):
            return prepared
    if any(mark in source for mark in "/\\."):
        raise InputError(f"{source} does not exist. Give a folder, a zip or the name of a set.")
    raise unknown("data set or folder", source, named.NAMED)


def _rows(raw: bytes, name: str) -> list[Row]:
    return named.elpv_rows(raw) or read_labels(raw, name)


def _folder_of(name: str) -> str:
    return name[: name.rfind("/") + 1]


def _label_file(store: Store, images: Sequence[str]) -> str | None:
    """The label file nearest the top. One that lies among a part of the images is a sidecar."""
    found = (name for name in store.names if name.rpartition("/")[2].lower() in LABEL_FILES)
    for name in sorted(found, key=lambda name: (name.count("/"), name)):
        folder = _folder_of(name)
        if len({image.startswith(folder) for image in images}) == 1:
            return name
    return None


def _by_layout(store: Store, images: list[str], source: str) -> Labelling:
    """Class folders. Without them, the files in which a labelling tool exported the classes."""
    has_masks = holds_masks(store, images)
    pictures = sorted(split_masks(images)[0], key=natural_key) if has_masks else images
    one_hot = [name for name in store.names if name.rpartition("/")[2] == "_classes.csv"]
    if one_hot and not has_masks:
        return _by_exports(store, images, sorted(one_hot), source)
    near_top = (x for x in store.names if x.lower().endswith((".csv", ".json", ".xml")))
    exports = [
        name
        for name in heapq.nsmallest(EXPORTS_TRIED, near_top, lambda x: (x.count("/"), x))
        if shows_classes(stores.read(store, name, 1 << 20), name)
    ]
    try:
        layout = by_folders(pictures, source)
    except InputError:
        if not exports and not has_masks:
            raise
        layout = Labelling("", [], [])
    if len({row.label for row in layout.rows}) < 2:
        if has_masks:
            raise InputError(
                f"{source} holds images and their masks, not classes. Give it to a segmenter, such "
                "as u2net_small."
            )
        if exports:
            return _by_exports(store, images, exports, source)
    if has_masks:
        layout.problems.append(f"masks are left out: {some(sorted({*images} - {*pictures}))}")
    if exports:
        layout.problems.append(f"the classes are the folders. To use {exports[0]}, give --labels.")
    layout.problems.extend(_empty_folders(store, layout.root, layout.rows))
    return layout


def _by_exports(store: Store, images: list[str], files: list[str], source: str) -> Labelling:
    """Each file's paths count from its folder, which may be that of a part."""
    top, listed = f"{posixpath.commonpath(list(map(_folder_of, files)))}/".lstrip("/"), []
    for file in files:
        folder = _folder_of(file)[len(top) :]
        part = posixpath.basename(folder.rstrip("/"))
        part = part if part_of(part) >= 0 else ""
        rows = read_labels(stores.read(store, file), posixpath.join(source, file))
        listed += [Row(posixpath.join(folder, x.path), x.label, x.split or part) for x in rows]
    return by_label_file(images, listed, some(files), top)


def _samples(rows: Sequence[Row]) -> tuple[tuple[str, ...], list[Sample]]:
    """Classes in natural order, each under its commonest spelling, and their samples."""
    counts = Counter(row.label for row in rows)
    spellings: dict[str, str] = {}
    for label in sorted(counts, key=lambda label: (-counts[label], label)):
        spellings.setdefault(
            class_key(label), " ".join(unicodedata.normalize("NFC", label).split())
        )
    names = {label: spellings[class_key(label)] for label in counts}
    samples = [Sample({ONLY: r.path}, names[r.label], part=part_of(r.split)) for r in rows]
    return tuple(spellings[key] for key in sorted(spellings, key=natural_key)), samples


def _empty_folders(store: Store, root: str, rows: Sequence[Row]) -> list[str]:
    """The folders that stand beside the class folders and hold no image."""
    if not isinstance(store, stores.Folder):
        return []
    depth = 2 if rows[0].split else 1
    top = Path(store.location, root)
    full = {top.joinpath(*parts) for parts in {tuple(r.path.split("/")[:depth]) for r in rows}}
    beside = {path for parent in {folder.parent for folder in full} for path in parent.iterdir()}
    return [
        f"the folder {path.relative_to(top).as_posix()} holds no images. Fill or remove it."
        for path in sorted(beside - full)
        if os.path.isdir(path) and not is_junk(path.name)
    ]


def _prepared_folder(store: Store) -> str | None:
    """The newest version of the TFDS set in a store, if it holds one."""
    sharded = {posixpath.dirname(name) for name in store.names if "-00000-of-" in name}
    described = (name.rpartition("/") for name in store.names if name.endswith("dataset_info.json"))
    folders = [f for f, _, _ in described if f in sharded and "incomplete" not in f]
    if len(sets := sorted(set(map(posixpath.dirname, folders)))) > 1:
        raise InputError(f"{store.location} holds several TFDS sets. Choose: {', '.join(sets)}")
    if folders and isinstance(store, stores.Archive):
        raise InputError(f"{store.location} is a zipped TFDS set. Unpack it and give the folder.")
    return max(folders, key=natural_key, default=None)


def _from_tfds(store: Store, folder: str) -> Index:
    from pvjax.data.sources.prepared import PreparedSet

    stamp = stamp_of(sorted(n for n in store.names if n.startswith(folder)), store.stamp)
    prepared = PreparedSet(posixpath.join(store.location, folder), stamp)
    classes, samples = _samples(prepared.rows)
    return Index(prepared.name, prepared, samples, classes=classes, problems=prepared.problems)
