"""A source of scenes: each an image or a pair, with its annotation."""

import functools
import os
import posixpath
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import PurePosixPath

from pvjax.data.annotations import Annotation
from pvjax.data.formats import masks
from pvjax.data.formats import shapes as formats
from pvjax.data.index import ONLY, Index, Sample
from pvjax.data.sources import pairs, stores
from pvjax.data.sources.folders import PARTS, part_of, some
from pvjax.data.sources.listing import IMAGE_SUFFIXES, is_image, natural_key
from pvjax.errors import InputError

CLASS_LISTS = ("classes.txt", "obj.names", "_darknet.labels")
PLUMBING = re.compile(r"(jpeg)?images?|imgs?|labels?|annotations?|")
SIGNS = {
    ".json": rb'"(shapes|bbox|file_name)"',
    ".xml": rb"<annotation",
    ".txt": rb"(?m)^\W*\d+([ \t,;\"]+-?[\d.]+){4}",
}
SAMPLED = 50


def has_shapes(source: str, labels: str | None) -> bool:
    """Whether a source is labelled with shapes or masks, rather than with a class an image."""
    location = os.path.expanduser(source)
    if labels:
        return _shows(labels, stores.read_file(labels))
    if location.lower().endswith((".yaml", ".yml")):
        return True
    if "://" not in location and not os.path.exists(location):
        return False
    store = stores.open_store(location)
    if masks.has_masks(store.names):
        return True
    names = [name for name in store.names if name.lower().endswith(tuple(SIGNS))]
    return any(map(IMAGE_SUFFIXES.search, store.names)) and any(
        _shows(name, stores.read(store, name, 1 << 20))
        for name in names[:: 1 + len(names) // SAMPLED]
    )


def scan_scenes(source: str, labels: str | None = None) -> Index:
    """A folder or a zip, or the `data.yaml` in a folder. `labels` is a COCO file to use instead."""
    location = os.path.expanduser(source)
    if location.lower().endswith((".yaml", ".yml")) and os.path.isfile(location):
        location = os.path.dirname(location) or "."
    store = stores.open_store(location)
    head = functools.partial(stores.head, store)
    images = [name for name in store.names if is_image(name, head)]
    scenes, skipped = find_scenes([name for name in images if not masks.is_mask(name)])
    if not scenes:
        reason = f" {skipped[0]}" if skipped else " Give a folder or zip of images and labels."
        raise InputError(f"{source} holds no {'pairs' if skipped else 'images'}.{reason}")
    index = Index(stores.name_of(store), store, scenes, skipped=skipped, sequential=True)
    _Labeller(index).run(labels, sorted(filter(masks.is_mask, images)))
    return index


def find_scenes(images: list[str]) -> tuple[list[Sample], list[str]]:
    """Pairs if both bands are there, else single images; and a message for each one left over."""
    found = pairs.match_pairs(images)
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


class _Labeller:
    """Gives each scene its annotation, and its part in the source's own split."""

    def __init__(self, index: Index) -> None:
        self._index, self._names = index, sorted(index.store.names, key=natural_key)
        self._by_stem: dict[str, list[tuple[Sample, str]]] = defaultdict(list)
        self._fit: dict[str, tuple] = {}
        for scene in index.samples:
            scene.group, scene.part = "/".join(_folders(scene.name)), _part(_folders(scene.name))
            for file in scene.files.values():
                self._by_stem[_stem(file)].append((scene, file))

    def run(self, labels: str | None, mask_files: list[str]) -> None:
        index = self._index
        for path, part in self._listed_parts():
            if (found := self._find(path, path)) and found[0].part < 0:
                found[0].part = part
        if labels:
            annotations = formats.read_json(stores.read_file(labels), labels)
        else:
            annotations = list(self._annotations()) or masks.read_masks(mask_files, self._read)
        orphans = [a.image for a in annotations if not self._attach(a) and a.shapes]
        if orphans and not index.labelled:
            raise InputError(
                f"no label of {index.name} has its image: {some(orphans)}. Name each label file "
                "like its image."
            )
        if orphans:
            index.problems.append(f"labels with no image are left out: {some(orphans)}")
        bare = [scene.name for scene in index.samples if not scene.target]
        if bare and index.labelled:
            index.problems.append(f"images with no label file count as faultless: {some(bare)}")

    def _read(self, name: str) -> bytes:
        return stores.read(self._index.store, name)

    def _annotations(self) -> Iterator[Annotation]:
        lists = {posixpath.dirname(n): n for n in self._names if _base(n) in CLASS_LISTS}
        names_in = functools.cache(lambda n: formats.read_class_list(self._read(n), n))
        for name in self._names:
            if _base(name).endswith(".json"):
                yield from formats.read_json(self._read(name), name)
            elif _base(name).endswith(".xml"):
                yield from formats.read_voc(self._read(name), name)
            elif _base(name).endswith(".txt") and self._is_yolo(name):
                above = (str(folder).removeprefix(".") for folder in PurePosixPath(name).parents)
                nearest = next((lists[f] for f in [*above, *lists] if f in lists), None)
                classes = list(self._index.classes) or (names_in(nearest) if nearest else None)
                yield formats.read_yolo(self._read(name), name, classes)

    def _is_yolo(self, name: str) -> bool:
        if _stem(name) in self._by_stem:
            return True
        in_labels = "labels" in name.casefold().split("/")[:-1]
        return in_labels and bool(re.match(rb"(\xef\xbb\xbf)?\s*\d+[ \t,]", self._read(name)))

    def _listed_parts(self) -> Iterator[tuple[str, int]]:
        """The images that `data.yaml` or a list such as `val.txt` puts in a part."""
        lists = {n: part_of(_stem(n)) for n in self._names if _base(n).endswith(".txt")}
        described = [n for n in self._names if _base(n).endswith((".yaml", ".yml"))]
        described = [n for n in described if b"names" in self._read(n).replace(b"\0", b"")]
        for name in sorted(described, key=lambda n: (_stem(n) != "data", n.count("/")))[:1]:
            classes, paths = formats.read_data_yaml(self._read(name), name)
            self._index.classes = tuple(classes)
            for part, path in ((p, path) for p in range(3) for path in paths[PARTS[p]]):
                path = path.replace("\\", "/").strip("./")
                lists |= {n: part for n in lists if f"/{n}".endswith(f"/{path}")}
                files = (file for scene in self._index.samples for file in scene.files.values())
                yield from ((file, part) for file in files if f"/{path}/" in f"/{file}")
        for name, part in lists.items():
            if part >= 0 and _stem(name) not in self._by_stem:
                lines = formats.decode_text(self._read(name), name).replace("\\", "/").split("\n")
                yield from ((p if is_image(p, lambda _: b"") else f"{p}.", part) for p in lines)

    def _attach(self, annotation: Annotation) -> bool:
        """Of several annotations, a scene keeps the nearest with shapes, the thermal one first."""
        for_many = annotation.file != annotation.image and not masks.is_mask(annotation.file)
        part = _part([PurePosixPath(annotation.file).stem]) if for_many else -1
        hint = f"{PARTS[part]}/{annotation.image}" if part >= 0 else annotation.image
        if not (found := self._find(hint, annotation.file)):
            return False
        scene, file, nearness = found
        fit = (nearness, bool(annotation.shapes), file == scene.name, not annotation.fractions)
        if fit >= self._fit.setdefault(scene.name, fit):
            self._fit[scene.name] = fit
            scene.target = annotation._replace(image=file)
            scene.part = part if scene.part < 0 else scene.part
        return True

    def _find(self, path: str, named_in: str) -> tuple[Sample, str, int] | None:
        """The image of that name whose folders are most like the path's, and how near they are."""
        folders, words, ranked = _folders(path), set(_words(path)), []
        for scene, file in self._by_stem.get(_stem(path), ()):
            parts = {_part(folders), _part(_folders(file))} - {-1}
            if len(parts) < 2:
                nearness = -len(set(folders) ^ set(_folders(file)))
                rank = (nearness, len(words & set(_words(file))), file == scene.name)
                ranked.append((rank, scene, file))
        if not ranked:
            return None
        rank, scene, file = max(ranked, key=lambda row: row[0])
        if rivals := [f for r, s, f in ranked if r == rank and s is not scene]:
            raise InputError(
                f"{named_in} could describe {some([file, *rivals])}. Put it beside its image, or "
                "give the images different names."
            )
        return scene, file, rank[0]


def _base(path: str) -> str:
    return posixpath.basename(path).casefold()


def _stem(path: str) -> str:
    return pairs.SUFFIX.sub("", posixpath.splitext(_base(path).strip())[0])


def _words(path: str) -> list[str]:
    return re.split(r"[/_.-]", path.casefold())


def _folders(path: str) -> list[str]:
    """The folders that tell scenes apart: not those for a band, or for images or labels."""
    names = (pairs.BAND_WORD.sub("", f).strip("_-. ") for f in path.casefold().split("/")[:-1])
    return [name for name in names if not PLUMBING.fullmatch(name)]


def _part(names: list[str]) -> int:
    """The part that the last such name gives: `val`, `val2017` or `instances_val`."""
    words = (re.fullmatch(r"(?:[a-z]+_)?([a-z]+)\d*", name.casefold()) for name in reversed(names))
    return next((part_of(w[1]) for w in words if w and part_of(w[1]) >= 0), -1)


def _shows(name: str, raw: bytes) -> bool:
    sign = SIGNS.get(os.path.splitext(name)[1].lower())
    return bool(sign and re.search(sign, raw.replace(b"\0", b"")))
