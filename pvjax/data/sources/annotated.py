"""A source of scenes: each an image or a pair, with its annotation."""

import functools
import os
import posixpath
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import PurePosixPath

from pvjax.data.annotations import Annotation
from pvjax.data.formats.labels import SHAPE_SIGNS, read_annotations, shows_shapes
from pvjax.data.formats.masks import MaskFile
from pvjax.data.index import ONLY, Index, Sample
from pvjax.data.sources import pairs, stores
from pvjax.data.sources.described import Listing, is_description, label_of, open_description
from pvjax.data.sources.folders import PARTS, part_of, some
from pvjax.data.sources.label_files import HEAD, LabelFiles
from pvjax.data.sources.listing import is_image, natural_key
from pvjax.data.sources.mask_files import holds_masks, split_masks
from pvjax.data.sources.matching import SceneFinder, folders, part_in, stem
from pvjax.errors import InputError
from pvjax.pixels.raster import IMAGE_SUFFIXES

SAMPLED = 50
FEWEST_NAMESAKES = 3


def has_shapes(source: str, labels: str | None) -> bool:
    """Whether a source is labelled with shapes or masks, rather than with a class an image."""
    location = os.path.expanduser(source)
    if is_description(location):
        return True
    if labels:
        return shows_shapes(stores.read_file(labels), labels)
    if "://" not in location and not os.path.exists(location):
        return False
    store = stores.open_store(location)
    if holds_masks(store, images := list(filter(IMAGE_SUFFIXES.search, store.names))):
        return True
    kinds = ([name for name in store.names if name.lower().endswith(x)] for x in SHAPE_SIGNS)
    return bool(images) and any(
        shows_shapes(stores.read(store, name, HEAD), name)
        for names in kinds
        for name in names[:: 1 + len(names) // SAMPLED]
    )


def scan_scenes(
    source: str, labels: str | None = None, for_pixels: bool = False, bands: Sequence[str] = ()
) -> Index:
    """A folder, a zip or an Ultralytics YAML. `labels` is a label file to use instead of theirs.

    Label files come before mask images, unless they hold only boxes and pixels are wanted.
    `bands` are the source's own words for the visible and the thermal band.
    """
    location = os.path.expanduser(source)
    listing = open_description(location) if is_description(location) else None
    store = listing.store if listing else stores.open_store(location)
    head = functools.partial(stores.head, store)
    pictures, masks = split_masks([name for name in store.names if is_image(name, head)])
    names, marks = store.names, pairs.Marks(bands)
    if listing and listing.parts:
        pictures, masks, names = _narrowed(listing, pictures, masks, marks)
    scenes, skipped = find_scenes(pictures, marks)
    if not scenes:
        reason = f" {skipped[0]}" if skipped else " Give a folder or zip of images and labels."
        reason = " It has only masks. Put their images beside them." if masks else reason
        raise InputError(f"{source} holds no {'pairs' if skipped else 'images'}.{reason}")
    index = Index(stores.name_of(store), store, scenes, skipped=skipped, sequential=True)
    if len(scenes[0].files) == 1:
        index.problems += _unknown_bands(pictures, marks, bands)
    finder = SceneFinder(scenes, marks)
    files = LabelFiles(store, names, finder, listing and listing.description)
    if described := files.description():
        index.classes = tuple(described.names)
        index.problems += described.problems + (listing.problems if listing else [])
    _set_parts(scenes, listing, files, finder)
    if labels:
        annotations = read_annotations(stores.read_file(labels), labels)
    else:
        annotations = _own_annotations(files, masks, for_pixels, index.problems)
    _label(index, annotations, finder)
    index.numbered = files.numbered
    index.classes = index.classes or tuple(files.numbered)
    return index


def find_scenes(images: list[str], marks: pairs.Marks) -> tuple[list[Sample], list[str]]:
    """Pairs if both bands are there, else single images; and a message for each one left over."""
    found = pairs.match_pairs(images, marks=marks)
    lone = {pairs.THERMAL: found.lone_thermal, pairs.VISIBLE: found.lone_visible}
    if len(found.unmarked) > len(images) / 2:  # The few marks of a band are there by chance.
        return [Sample({ONLY: name}) for name in sorted(images, key=natural_key)], []
    if not found.pairs and not all(lone.values()):
        singles = [Sample({b: x}) for b, xs in (lone | {ONLY: found.unmarked}).items() for x in xs]
        return sorted(singles, key=lambda scene: natural_key(scene.name)), []
    lacking = {"visible": found.lone_thermal, "thermal": found.lone_visible}
    lacking["visible or thermal"] = found.unmarked
    return (
        [Sample({pairs.VISIBLE: v, pairs.THERMAL: t}) for t, v in found.pairs.items()],
        [
            f"{name} has no {band} partner. Add one of the same name, or remove it."
            for band, names in lacking.items()
            for name in names
        ],
    )


def _unknown_bands(images: list[str], marks: pairs.Marks, bands: Sequence[str]) -> Iterator[str]:
    """A warning if single images may be pairs: most names of a folder recur in another."""
    if bands:
        yield f"data.bands: no two images differ only in {bands[0]!r} and {bands[1]!r}."
    places = defaultdict(list)
    for name in images:
        places[part_in(folders(name, marks)), stem(name)].append(posixpath.dirname(name))
    sizes = Counter(map(posixpath.dirname, images))
    for parallel, count in Counter(tuple(sorted({*x})) for x in places.values()).most_common():
        if parallel[1:] and count >= max(FEWEST_NAMESAKES, min(sizes[x] for x in parallel) / 2):
            yield (
                f"the folders {some([x or '.' for x in parallel])} hold the same names, and are "
                "read as separate images. If they are pairs, name the visible and the thermal "
                "folder in data.bands."
            )
            return


def _narrowed(
    listing: Listing, pictures: list[str], masks: list[MaskFile], marks: pairs.Marks
) -> tuple[list[str], list[MaskFile], list[str]]:
    """The listed images, their partners, and the other files but those of another set."""
    chosen, store = set(listing.parts), listing.store
    for pair in pairs.match_pairs(pictures, marks=marks).pairs.items():
        chosen.update(pair if not chosen.isdisjoint(pair) else ())
    kept = [name for name in pictures if name in chosen]

    def labels_of(images: Sequence[str]) -> set[str]:
        top = store.location.replace(os.sep, "/").rstrip("/") + "/"
        return {label_of(top + name).removeprefix(top).casefold() for name in images}

    ours = labels_of(kept)
    foreign, places = labels_of(pictures) - ours, set(map(posixpath.dirname, ours))
    names = [name for name in store.names if name.casefold() not in foreign]
    if any(name.casefold() in ours for name in names):
        names = [
            name
            for name in names
            if (name.lower().endswith(".txt") and posixpath.dirname(name).casefold() in places)
            or (name.rpartition("/")[2] == "classes.txt" and name.count("/") == 0)
        ]
    everyone = SceneFinder((Sample({ONLY: name}) for name in pictures), marks)
    found = ((mask, everyone.find(mask.image, mask.name)) for mask in masks)
    return kept, [mask for mask, match in found if match and match.file in chosen], names


def _set_parts(
    scenes: list[Sample], listing: Listing | None, files: LabelFiles, finder: SceneFinder
) -> None:
    """A YAML that the user named comes first, then the folders' names, then any lists."""
    for scene in scenes:
        above = folders(scene.name, finder.marks)
        scene.group, scene.part = "/".join(above), part_in(above)
        listed = (
            [x for f in scene.files.values() for x in listing.parts.get(f, ())] if listing else []
        )
        if listed and scene.part not in listed:
            scene.part = listed[0]
    if any(scene.part < 0 for scene in scenes):
        images = [file for scene in scenes for file in scene.files.values()]
        for path, part in files.listed_parts(images):
            if (found := finder.find(path, path)) and found.scene.part < 0:
                found.scene.part = part


def _own_annotations(
    files: LabelFiles, masks: list[MaskFile], for_pixels: bool, problems: list[str]
) -> list[Annotation]:
    drawn = list(files.annotations())
    shapes = [shape for annotation in drawn for shape in annotation.shapes]
    if masks and shapes:
        use_masks = all(len(shape.points) == 4 for shape in shapes)
        problems.append(
            "there are boxes and masks: a detector learns the boxes, and a segmenter the masks."
            if use_masks
            else f"the label files are used, and not the masks: {some([x.name for x in masks])}"
        )
        return files.masks(masks) if use_masks and for_pixels else drawn
    return files.masks(masks) if masks else drawn


def _label(index: Index, annotations: list[Annotation], finder: SceneFinder) -> None:
    """Of several annotations, a scene keeps the nearest with shapes, the thermal one first."""
    fits: dict[str, tuple] = {}
    orphans = []
    for annotation in annotations:
        is_own = annotation.image == annotation.file or annotation.image.endswith(".")
        part = -1 if is_own else part_in([PurePosixPath(annotation.file).stem])
        part = part_of(annotation.split) if part < 0 else part
        hint = f"{PARTS[part]}/{annotation.image}" if part >= 0 else annotation.image
        if not (found := finder.find(hint, annotation.file)):
            orphans += [annotation.image] * bool(annotation.shapes)
            index.skipped_shapes += [] if annotation.image else annotation.skipped
            continue
        scene, file, nearness = found
        fit = (nearness, bool(annotation.shapes), file == scene.name, not annotation.fractions)
        if fit >= fits.setdefault(scene.name, fit):
            fits[scene.name], scene.target = fit, replace(annotation, image=file)
            scene.part = part if scene.part < 0 else scene.part
    if orphans and not index.labelled:
        raise InputError(
            f"no label of {index.name} has its image: {some(orphans)}. Name each label file like "
            "its image."
        )
    notes = {"labels with no image are left out": orphans}
    if index.labelled:
        bare = [scene.name for scene in index.samples if not scene.target]
        notes["images with no label file count as faultless"] = bare
    for target in (scene.target for scene in index.samples if scene.target):
        for note in target.notes:
            notes.setdefault(note, []).append(target.file)
    index.problems += [f"{note}: {some([*dict.fromkeys(x)])}" for note, x in notes.items() if x]
