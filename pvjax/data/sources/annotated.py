"""Index a source of scenes. A scene is an image or a pair, and its target is an `Annotation`."""

import functools
import os
import posixpath
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePosixPath

from pvjax.data.annotations import Annotation
from pvjax.data.formats.labels import SHAPE_SIGNS, read_annotations, shows_shapes
from pvjax.data.formats.masks import MaskFile
from pvjax.data.formats.ultralytics import Description
from pvjax.data.index import UNKNOWN_BAND, Index, Sample
from pvjax.data.sources import stores
from pvjax.data.sources.described import (
    Listing,
    held_out_keys,
    is_description,
    label_path,
    open_description,
    split_entries,
)
from pvjax.data.sources.label_files import SNIFF_BYTES, LabelFiles
from pvjax.data.sources.listing import is_image, natural_key, some
from pvjax.data.sources.mask_files import holds_masks, split_masks
from pvjax.data.sources.matching import SceneFinder, scene_folders, scene_stem, split_in
from pvjax.data.sources.pairs import THERMAL, VISIBLE, Marks, match_pairs
from pvjax.data.sources.published import follow_clear_splits
from pvjax.data.split_names import NO_SPLIT, SPLITS, split_number
from pvjax.errors import InputError
from pvjax.pixels.raster import IMAGE_SUFFIXES

MAX_FILES_SNIFFED = 50
MIN_NAMESAKES = 3


def has_shapes(source: str, labels: str | None) -> bool:
    """Tell whether a source is labelled with shapes or masks, rather than one class per image."""
    location = os.path.expanduser(source)
    if is_description(location):
        return True
    if labels:
        return shows_shapes(stores.read_file(labels), labels)
    if "://" not in location and not os.path.exists(location):
        return False

    store = stores.open_store(location)
    images = [name for name in store.names if IMAGE_SUFFIXES.search(name)]
    if not images:
        return False
    if holds_masks(store, images):
        return True
    for extension in SHAPE_SIGNS:
        names = [name for name in store.names if name.lower().endswith(extension)]
        for name in names[:: 1 + len(names) // MAX_FILES_SNIFFED]:
            if shows_shapes(stores.read(store, name, SNIFF_BYTES), name):
                return True
    return False


def scan_scenes(
    source: str, labels: str | None = None, for_pixels: bool = False, bands: Sequence[str] = ()
) -> Index:
    """List a source's scenes with their annotations and any splits that it gives them.

    Args:
        source: A folder, a zip, a bucket or an Ultralytics YAML.
        labels: A label file to use in place of the source's own.
        for_pixels: Whether mask images come before label files that hold only boxes.
        bands: The source's own words for the visible and the thermal band.

    Returns:
        An index in which a scene without a label file has the target None.

    Raises:
        InputError: The source has no images, or a label file cannot be read or matched.
    """
    location, marks = os.path.expanduser(source), Marks(bands)
    listing = open_description(location, marks) if is_description(location) else None
    store = listing.store if listing else stores.open_store(location)

    # Find the scenes.
    read_head = functools.partial(stores.head, store)
    pictures, masks = split_masks([name for name in store.names if is_image(name, read_head)])
    names = store.names
    if listing and listing.splits:
        listed = _listed_pictures(listing, pictures, marks)
        names = _files_of_listed(store, listed, pictures)
        masks = _masks_of_listed(masks, listed, pictures, marks)
        pictures = listed
    scenes, unpaired = _find_scenes(pictures, marks)
    if not scenes:
        reason = unpaired[0] if unpaired else "Give a folder or zip of images and labels."
        if masks:
            reason = "It has only masks. Put their images beside them."
        raise InputError(f"{source} holds no {'pairs' if unpaired else 'images'}. {reason}")
    index = Index(stores.name_of(store), store, scenes, skipped=unpaired, sequential=True)
    if len(scenes[0].files) == 1:
        index.problems += _possible_pairs(pictures, marks, bands)

    # Give them their splits and annotations.
    finder = SceneFinder(scenes, marks)
    files = LabelFiles(store, names, finder, listing.description if listing else None)
    description = files.description()
    if description:
        index.problems += description.problems + (listing.problems if listing else [])
    _set_groups_and_splits(index, listing, files, finder)
    if labels:
        annotations = read_annotations(stores.read_file(labels), labels)
    else:
        annotations = _read_labels_or_masks(files, masks, for_pixels, index.problems)
    _attach(index, annotations, finder)
    follow_clear_splits(index, marks)

    index.numbered = files.numbered
    index.classes = tuple((description.names if description else ()) or files.numbered)
    if description:
        index.unfollowed_keys = _unfollowed_keys(description, index, marks)
    return index


def _find_scenes(images: list[str], marks: Marks) -> tuple[list[Sample], list[str]]:
    """Make pairs if both bands are there, or else single images, and name each unpaired image."""
    found = match_pairs(images, marks=marks)
    if len(found.unmarked) > len(images) / 2:  # The few marks of a band are there by chance.
        return [Sample({UNKNOWN_BAND: name}) for name in sorted(images, key=natural_key)], []

    if not found.pairs and not (found.lone_thermal and found.lone_visible):
        singles = [Sample({THERMAL: name}) for name in found.lone_thermal]
        singles += [Sample({VISIBLE: name}) for name in found.lone_visible]
        singles += [Sample({UNKNOWN_BAND: name}) for name in found.unmarked]
        return sorted(singles, key=lambda scene: natural_key(scene.name)), []

    pairs = [Sample({VISIBLE: found.pairs[thermal], THERMAL: thermal}) for thermal in found.pairs]
    lacking = {
        "visible": found.lone_thermal,
        "thermal": found.lone_visible,
        "visible or thermal": found.unmarked,
    }
    unpaired = []
    for band, names in lacking.items():
        for name in names:
            unpaired.append(
                f"{name} has no {band} partner. Add one of the same name, or remove it."
            )
    return pairs, unpaired


def _possible_pairs(images: list[str], marks: Marks, bands: Sequence[str]) -> list[str]:
    """Warn if single images may be pairs, because most names of a folder recur in another."""
    messages = []
    if bands:
        messages.append(f"data.bands: no two images differ only in {bands[0]!r} and {bands[1]!r}.")

    folders_by_stem = defaultdict(set)
    for name in images:
        split = split_in(scene_folders(name, marks))  # Splits may well reuse each other's names.
        folders_by_stem[split, scene_stem(name)].add(posixpath.dirname(name))
    sizes = Counter(map(posixpath.dirname, images))
    shared_stems = Counter(tuple(sorted(folders)) for folders in folders_by_stem.values())
    for folders, shared in shared_stems.most_common():
        smallest = min(sizes[folder] for folder in folders)
        if len(folders) > 1 and shared >= max(MIN_NAMESAKES, smallest / 2):
            messages.append(
                f"the folders {some([x or '.' for x in folders])} hold the same names, and are "
                "read as separate images. If they are pairs, name the visible and the thermal "
                "folder in data.bands."
            )
            break
    return messages


def _listed_pictures(listing: Listing, pictures: list[str], marks: Marks) -> list[str]:
    """Return the pictures that a YAML lists, and their partners."""
    chosen = set(listing.splits)
    for pair in match_pairs(pictures, marks=marks).pairs.items():
        if not chosen.isdisjoint(pair):
            chosen.update(pair)
    return [name for name in pictures if name in chosen]


def _files_of_listed(store: stores.Store, listed: list[str], pictures: list[str]) -> list[str]:
    """Return the store's files without the labels of pictures that the YAML does not list."""
    top = store.location.replace(os.sep, "/").rstrip("/") + "/"

    def label_paths(images: list[str]) -> set[str]:
        return {label_path(top + name).removeprefix(top).casefold() for name in images}

    wanted = label_paths(listed)
    unwanted = label_paths(pictures) - wanted
    names = [name for name in store.names if name.casefold() not in unwanted]
    if not any(name.casefold() in wanted for name in names):
        return names

    # The labels are where Ultralytics looks for them, so label files elsewhere do not count.
    label_folders = set(map(posixpath.dirname, wanted))

    def is_in_place(name: str) -> bool:
        return name.lower().endswith(".txt") and posixpath.dirname(name).casefold() in label_folders

    return [name for name in names if is_in_place(name) or name == "classes.txt"]


def _masks_of_listed(
    masks: list[MaskFile], listed: list[str], pictures: list[str], marks: Marks
) -> list[MaskFile]:
    """Return the masks whose pictures the YAML lists."""
    finder = SceneFinder((Sample({UNKNOWN_BAND: name}) for name in pictures), marks)
    wanted, kept = set(listed), []
    for mask in masks:
        match = finder.find(mask.image, mask.name)
        if match and match.file in wanted:
            kept.append(mask)
    return kept


def _set_groups_and_splits(
    index: Index, listing: Listing | None, files: LabelFiles, finder: SceneFinder
) -> None:
    """Take each scene's split from the user's YAML, or else its folders, or else a list."""
    splits_in_yaml = listing.splits if listing else {}
    for scene in index.samples:
        folders = scene_folders(scene.name, finder.marks)
        scene.group, scene.part = "/".join(folders), split_in(folders)
        listed = []
        for file in scene.files.values():
            listed += splits_in_yaml.get(file, [])
        if listed and scene.part not in listed:
            scene.part = listed[0]

    if any(scene.part == NO_SPLIT for scene in index.samples):
        for path, split in files.listed_splits(index.files()):
            match = finder.find(path, path)
            if match and match.scene.part == NO_SPLIT:
                match.scene.part = split


def _unfollowed_keys(description: Description, index: Index, marks: Marks) -> list[str]:
    """Name the YAML's keys for held-out images that were not read, or gave no image a split."""
    followed = set()
    if any(scene.part != NO_SPLIT for scene in index.samples):
        followed = {key for key, _, _ in split_entries(description, marks)}
    keys = [key for key in held_out_keys(description) if key not in followed]
    return [f"`{key}` in {description.name}" for key in keys]


def _read_labels_or_masks(
    files: LabelFiles, masks: list[MaskFile], for_pixels: bool, problems: list[str]
) -> list[Annotation]:
    """Read the source's own labels. If it has both label files and masks, say which are used."""
    annotations = list(files.annotations())
    if not masks:
        return annotations
    shapes = []
    for annotation in annotations:
        shapes += [shape for shape in annotation.shapes if not shape.ignore]
    if not shapes:
        return files.masks(masks)
    if all(len(shape.points) == 4 for shape in shapes):
        problems.append(
            "there are boxes and masks: a detector learns the boxes, and a segmenter the masks."
        )
        return files.masks(masks) if for_pixels else annotations
    problems.append(f"the label files are used, and not the masks: {some([x.name for x in masks])}")
    return annotations


def _attach(index: Index, annotations: list[Annotation], finder: SceneFinder) -> None:
    """Make each annotation its scene's target, and report labels and images that stay alone.

    Of several annotations, a scene keeps the nearest that has shapes, the thermal one first.
    """
    best_fit: dict[str, tuple[int, bool, bool, bool]] = {}
    orphans = []
    for annotation in annotations:
        split = _split_of(annotation)
        path = annotation.image if split == NO_SPLIT else f"{SPLITS[split]}/{annotation.image}"
        match = finder.find(path, annotation.file)
        if match is None:
            if annotation.shapes:
                orphans.append(annotation.image)
            if not annotation.image:
                index.skipped_shapes += annotation.skipped
            continue
        scene, is_thermal = match.scene, match.file == match.scene.name
        fit = (match.nearness, bool(annotation.shapes), is_thermal, not annotation.fractions)
        if fit >= best_fit.get(scene.name, fit):
            best_fit[scene.name] = fit
            scene.target = replace(annotation, image=match.file)
            if scene.part == NO_SPLIT:
                scene.part = split
    if orphans and not index.labelled:
        raise InputError(
            f"no label of {index.name} has its image: {some(orphans)}. Name each label file like "
            "its image."
        )
    index.problems += _notes(index, orphans)


def _split_of(annotation: Annotation) -> int:
    """Return the split that a label file gives, by a name like `instances_val.json` or a field."""
    named_after_image = annotation.image == annotation.file or annotation.image.endswith(".")
    by_name = NO_SPLIT if named_after_image else split_in([PurePosixPath(annotation.file).stem])
    return split_number(annotation.split) if by_name == NO_SPLIT else by_name


def _notes(index: Index, orphans: list[str]) -> list[str]:
    """Write one message for each thing that was assumed or left out, with the files it concerns."""
    files_by_note = {"labels with no image are left out": orphans}
    if index.labelled:
        unlabelled = [scene.name for scene in index.samples if not scene.target]
        files_by_note["images with no label file count as faultless"] = unlabelled
    for scene in index.samples:
        for note in scene.target.notes if scene.target else ():
            files_by_note.setdefault(note, []).append(scene.target.file)

    messages = []
    for note, files in files_by_note.items():
        if files:
            messages.append(f"{note}: {some(list(dict.fromkeys(files)))}")
    return messages
