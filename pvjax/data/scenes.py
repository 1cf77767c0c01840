"""Scenes made ready for training: images or pairs with their shapes, resized once and cached."""

import functools
import hashlib
import math
import os
import threading
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from pvjax.data.annotations import Shape, alike, boxes_of, upright_shapes
from pvjax.data.config import DataConfig
from pvjax.data.dataset import default_size, warn_once
from pvjax.data.formats.masks import rasterise
from pvjax.data.images import Preprocessing, decode, fit_bands
from pvjax.data.records import Contents, Records
from pvjax.data.scene_splits import SceneSplits, split_scenes
from pvjax.data.scene_survey import Look, look_at, stamp
from pvjax.data.sources import stores
from pvjax.data.sources.annotated import ONLY, Scene, SceneCatalog, scan_scenes
from pvjax.data.sources.folders import PARTS, some
from pvjax.data.sources.listing import class_key, natural_key
from pvjax.data.survey import cache_root
from pvjax.data.synthetic import arrays, benchmark
from pvjax.errors import InputError, unknown

MEMORY_BUDGET = 256 << 20
HOT_CELLS = "hot_cells"

_PREPARATION = {
    *("source", "labels", "size", "max_side", "channels"),
    *("modality", "classes", "hold_out", "paint"),
}


class SceneSet:
    """The readable scenes of a catalog. `shapes` are in pixels of the resized image.

    A pair is one image: three visible channels, and then the thermal ones.
    """

    def __init__(self, catalog: SceneCatalog, config: DataConfig) -> None:
        self.name, self._store = catalog.name, catalog.store
        self._files = [file for scene in catalog.scenes for file in scene.files.values()]
        self._stamp = stamp(self._store, self._files)
        looks, faults = look_at(self._store, self._files)
        self.scenes = [s for s in catalog.scenes if all(f in looks for f in s.files.values())]
        self.skipped = [*faults, *catalog.skipped]
        if not self.scenes:
            raise InputError(f"{config.source} has no readable image. For one, {faults[0]}")
        self.problems = [*catalog.problems, *_unregistered(self.scenes, looks)]
        self.paths = [scene.name for scene in self.scenes]
        self.modality = _modality(self.scenes, config)

        seen = [[looks[file] for file in self.files(index)] for index in range(len(self))]
        self.preprocessing = _preprocessing(seen, config)
        self._sizes = [(bands[-1].height, bands[-1].width) for bands in seen]
        self._shape = tuple(self.preprocessing.model_dump().values())
        drawn = [_shapes(scene, looks) for scene in self.scenes]
        self.classes, self.shapes = _classified(drawn, self._shape, catalog, config)

        digests = ["".join(looks[file].digest for file in s.files.values()) for s in self.scenes]
        self.copies = np.unique(digests, return_inverse=True)[1]
        labels = [[(s.label, s.points.round(6).tolist()) for s in shapes] for shapes in drawn]
        parts = [scene.part for scene in self.scenes]
        self.fingerprint = _hash(digests, self.paths, parts, labels)
        self._key = _hash(digests, self.modality, self._shape)
        self._lock = threading.Lock()
        self.image = functools.lru_cache(MEMORY_BUDGET // math.prod(self._shape))(self._image)

    def __len__(self) -> int:
        return len(self.scenes)

    def files(self, index: int) -> list[str]:
        """The files of a scene that the modality uses, visible first."""
        files = self.scenes[index].files
        return [files[self.modality]] if self.modality in files else list(files.values())

    def images(self, indices: Sequence[int] | np.ndarray) -> np.ndarray:
        return np.array([self.image(int(i)) for i in indices], np.uint8).reshape(-1, *self._shape)

    def boxes(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """The bounds of a scene's shapes, and the numbers of their classes."""
        shapes = self.shapes[index]
        return boxes_of(shapes), np.array([self.classes.index(s.label) for s in shapes], np.int32)

    def masks(self, index: int) -> np.ndarray:
        """A scene's shapes as a mask for each class, at the size of the original image."""
        scale = np.divide(self._sizes[index], self._shape[:2])[::-1]
        shapes = (shape._replace(points=shape.points * scale) for shape in self.shapes[index])
        return rasterise(shapes, self.classes, self._sizes[index])

    def original(self, index: int) -> list[np.ndarray]:
        return [decode(stores.read(self._store, file), file) for file in self.files(index)]

    def split(self, config: DataConfig) -> SceneSplits:
        classes = [name for name in self.classes if _is_wanted(name, config)]
        labels = [{shape.label for shape in shapes} for shapes in self.shapes]
        holds = np.array([[name in shown for name in classes] for shown in labels])
        given = np.array([scene.part for scene in self.scenes])
        return split_scenes([s.folder for s in self.scenes], given, self.copies, holds, config)

    @functools.cached_property
    def _records(self) -> Records:
        contents = Contents(self._shape, 1, len(self), self._example)
        return Records(cache_root() / f"scenes-{self._key}", contents)

    def _image(self, index: int) -> np.ndarray:
        with self._lock:
            return self._records.read([index])[0]

    def _example(self, index: int) -> tuple[np.ndarray, int]:
        image = fit_bands(self.original(index), self.preprocessing)
        if index == len(self) - 1 and stamp(self._store, self._files) != self._stamp:
            raise InputError(f"{self.name} changed while it was being read. Run this again.")
        return image, 0


def prepare_scenes(config: DataConfig) -> SceneSet:
    """The config's source. Unlabelled pairs get synthetic defects if `data.paint` asks for them."""
    if _is_absent(config.source):
        raise InputError(
            f"{HOT_CELLS} has no known licence, so pvjax does not fetch it. Get it from the GitHub "
            "repository zx377262372/PV_Panel_Defects, and give its folder as --data."
        )
    rendered = benchmark.is_rendered(config.source)
    catalog = None if rendered else scan_scenes(arrays.resolve(config.source), config.labels)
    if catalog is None or (config.paint and not catalog.labelled):
        catalog = scan_scenes(str(benchmark.cached(catalog, config)))
    if not catalog.labelled:
        raise InputError(
            f"{config.source} has no labels in YOLO, COCO, VOC or LabelMe form, and no masks. Add "
            "them, or for a detector set data.paint=1000 to paint synthetic defects on its pairs."
        )
    return SceneSet(catalog, config)


@functools.lru_cache(maxsize=32)
def open_scenes(config: DataConfig) -> tuple[SceneSet, SceneSplits]:
    """The trials of a sweep share their images, whatever their splits."""
    dataset = _prepared(DataConfig(**config.model_dump(include=_PREPARATION)))
    splits = dataset.split(config)
    for part, indices in zip(PARTS, splits[:3], strict=True):
        shown = {shape.label for index in indices for shape in dataset.shapes[index]}
        if absent := [name for name in dataset.classes if name not in shown]:
            warn_once([f"the {part} part of {dataset.name} has no {some(absent)}."], config)
    return dataset, splits


def glance(config: DataConfig) -> tuple[int, tuple[int, int, int]]:
    """The number of classes and the image shape, with nothing painted, resized or cached."""
    if _is_absent(config.source):
        return 1, (*(config.size or (256, 336)), 1)
    bands = 1 if config.modality == "thermal" else 3 if config.modality == "visible" else 4
    painted = len(benchmark.CLASSES), (*(config.size or benchmark.SIZE), bands)
    if benchmark.is_rendered(config.source):
        return painted
    catalog = scan_scenes(arrays.resolve(config.source), config.labels)
    if not catalog.labelled:
        return painted
    labels = {
        class_key(x.label) for s in catalog.scenes if s.annotation for x in s.annotation.shapes
    }
    modality, seen = _modality(catalog.scenes, config), []
    for scene in catalog.scenes[:: 1 + len(catalog.scenes) // 5]:
        files = [scene.files[modality]] if modality in scene.files else scene.files.values()
        try:
            shapes = [decode(stores.read(catalog.store, file)).shape for file in files]
        except InputError:
            continue
        seen.append([Look(width, height, channels, 1, "") for height, width, channels in shapes])
    shape = tuple(_preprocessing(seen, config).model_dump().values()) if seen else painted[1]
    return max(1, sum(_is_wanted(label, config) for label in labels)), shape


def summary(dataset: SceneSet, splits: SceneSplits) -> dict[str, Any]:
    """The fields of the report's `DataSummary`."""
    protocol = splits.protocol
    if protocol.startswith("by folder"):
        held_out = [sorted({dataset.scenes[i].folder for i in part}) for part in splits[1:3]]
        protocol += " (val: {}; test: {})".format(*map(some, held_out))
    return {
        "name": dataset.name,
        "fingerprint": dataset.fingerprint,
        "classes": list(dataset.classes),
        "image_shape": tuple(dataset.preprocessing.model_dump().values()),
        "protocol": protocol,
        "split_sizes": {part: len(getattr(splits, part)) for part in PARTS},
        "duplicate_groups": int((np.bincount(dataset.copies) > 1).sum()),
        "skipped": dataset.skipped,
    }


def forget() -> None:
    _prepared.cache_clear()
    open_scenes.cache_clear()


@functools.lru_cache(maxsize=3)
def _prepared(config: DataConfig) -> SceneSet:
    dataset = prepare_scenes(config)
    warn_once([*dataset.problems, *(f"skipped: {line}" for line in dataset.skipped)], config)
    return dataset


def _is_absent(source: str) -> bool:
    return source == HOT_CELLS and not os.path.exists(source)


def _is_wanted(name: str, config: DataConfig) -> bool:
    chosen = class_key(name) in map(class_key, config.classes or [name])
    return chosen and class_key(name) not in map(class_key, config.hold_out)


def _modality(scenes: list[Scene], config: DataConfig) -> str | None:
    """Both bands, one band, or None for single images whose names do not tell their band."""
    bands = {band for scene in scenes for band in scene.files}
    found = "both" if len(scenes[0].files) == 2 else None if ONLY in bands else bands.pop()
    if (
        config.modality in (None, found)
        or found == "both"
        or (not found and config.modality != "both")
    ):
        return config.modality or found
    raise InputError(
        f'data.modality = "{config.modality}", and {config.source} has no pairs. Put the images in '
        "folders named visible and thermal, or leave the key out."
    )


def _preprocessing(seen: list[list[Look]], config: DataConfig) -> Preprocessing:
    """A pair takes the thermal image's size, and `data.channels` counts the thermal channels."""
    width, height = np.median([looks[-1][:2] for looks in seen], axis=0)
    rows, columns = config.size or default_size(height, width, config.max_side)
    channels = config.channels or max(looks[-1].channels for looks in seen)
    shape = {"height": rows, "width": columns, "channels": channels + 3 * (len(seen[0]) - 1)}
    return Preprocessing.model_validate(shape)


def _shapes(scene: Scene, looks: dict[str, Look]) -> list[Shape]:
    if scene.annotation is None:
        return []
    look = looks[scene.drawn_on]
    return upright_shapes(scene.annotation, (look.width, look.height), look.orientation)


def _classified(
    drawn: list[list[Shape]], shape: tuple[int, ...], catalog: SceneCatalog, config: DataConfig
) -> tuple[tuple[str, ...], list[list[Shape]]]:
    """The classes, each under its commonest spelling, and their shapes in pixels."""
    counts = Counter(shape.label for shapes in drawn for shape in shapes)
    names = {class_key(label): label for label, _ in reversed(counts.most_common())}
    for setting in ("classes", "hold_out"):
        for name in getattr(config, setting):
            if class_key(name) not in names:
                raise unknown(f"data.{setting} class", name, names.values())
    names = {key: name for key, name in names.items() if _is_wanted(name, config)}
    if not names:
        raise InputError(f"{config.source} has no labelled shape to learn from. Label some faults.")
    listed = {class_key(name): number for number, name in enumerate(catalog.class_order)}
    order = sorted(names, key=lambda key: (listed.get(key, len(listed)), natural_key(key)))
    return tuple(names[key] for key in order), [
        [
            s._replace(label=names[key], points=(s.points * shape[1::-1]).astype(np.float32))
            for s in shapes
            if (key := class_key(s.label)) in names
        ]
        for shapes in drawn
    ]


def _unregistered(scenes: list[Scene], looks: dict[str, Look]) -> list[str]:
    sizes = {s.name: [looks[file][:2] for file in s.files.values()] for s in scenes}
    odd = [name for name, both in sizes.items() if not alike(both[0], both[-1])]
    advice = "Unless they show the same field, align them first with `pvjax register`."
    return [f"the two images differ in aspect ratio: {some(odd)}. {advice}"] if odd else []


def _hash(*content: object) -> str:
    return hashlib.sha256(ascii(content).encode()).hexdigest()[:16]
