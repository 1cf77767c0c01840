"""The dataset of detectors and segmenters, whose labels are boxes, polygons or masks.

Each sample is a scene: one image, or a pair of a visible and a thermal image.
"""

import functools
import itertools
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from pvjax.data.annotations import ANY_CLASS, VOID, Shape, alike, boxes_of, upright_shapes
from pvjax.data.config import DataConfig
from pvjax.data.dataset import (
    Dataset,
    Outline,
    default_size,
    infer_image_shape,
    short_hash,
    warn_once,
)
from pvjax.data.index import Index
from pvjax.data.polygons import rasterise
from pvjax.data.sizing import sizes_by_class, suited_side
from pvjax.data.sources.annotated import scan_scenes
from pvjax.data.sources.listing import class_key, natural_key, some
from pvjax.data.sources.rules import apply_rules
from pvjax.data.split_names import SPLITS
from pvjax.data.splits import Splits, split_sequences
from pvjax.data.synthetic import arrays, benchmark
from pvjax.errors import InputError, unknown

UNLICENSED = {"hot_cells": "zx377262372/PV_Panel_Defects", "pv_defects": "CCNUZFW/PV-Multi-Defect"}
"""The GitHub repositories of the datasets that experiments name, and that pvjax does not fetch."""

IGNORE_CLASS = re.compile(r"(?i)_*(ignored?([ _-]?regions?)?|don'?t[ _-]?care)_*")
"""Class names that mark an ignore region, such as KITTI's `DontCare`."""


class Annotated(Dataset):
    """Scenes with their shapes. Each sample's target is an `Annotation`, or None.

    Attributes:
        classes: The names of the classes that are learnt.
        shapes: The targets of each scene, in pixels of the resized `image`.
        ignored: The crowd and ignore regions of each scene, in the same pixels. The label of
            each is one of `classes`, `ANY_CLASS` or `VOID`.
    """

    def __init__(self, index: Index, config: DataConfig) -> None:
        super().__init__(index, config)
        if config.max_side == "auto" and self.samples:
            height, width, _ = np.median(self.survey.shapes[:, -1], axis=0)
            side = _automatic_side(index, config, height, width)
            self.config = config.model_copy(update={"max_side": side})
        size = self.preprocessing.shape[1::-1]

        # Check every shape against its image. The fingerprint covers all that are valid.
        self._valid_shapes = [self._upright_shapes(row) for row in range(len(self))]
        for sample in self.samples:
            if sample.target:
                self.skipped_shapes += sample.target.skipped
        if self.skipped_shapes and not any(self._valid_shapes):
            raise InputError(
                f"{config.source} has no valid shape. For example, {self.skipped_shapes[0]}"
            )

        # Keep the wanted classes, and separate the targets from the ignore regions.
        names = _class_names(itertools.chain(*self._valid_shapes), index, config)
        self.classes = tuple(names.values())
        self.shapes: list[list[Shape]] = []
        self.ignored: list[list[Shape]] = []
        for shapes in self._valid_shapes:
            wanted = list(_in_pixels(shapes, names, size))
            self.shapes.append([shape for shape in wanted if not shape.ignore])
            self.ignored.append([shape for shape in wanted if shape.ignore])

        bands = zip(self.paths, self.survey.shapes, strict=True)
        mismatched = [path for path, sizes in bands if not alike(sizes[0], sizes[-1])]
        if mismatched:
            self.problems.append(
                f"the two images differ in aspect ratio: {some(mismatched)}. Unless they show the "
                "same field, align them first with `pvjax register`."
            )

    @functools.cached_property
    def fingerprint(self) -> str:
        """A hash of the images, their names, their given splits and their shapes.

        Stored workdirs and models know their data by it, so the formula must not change.
        """
        digests = [bands[:, :16].tobytes().hex() for bands in self.survey.digests]

        def describe(shape: Shape) -> tuple:
            label = self.index.numbered.get(shape.label, shape.label)
            points = shape.points.round(6).tolist()
            return (label, points, "ignore") if shape.ignore else (label, points)

        labels = [list(map(describe, shapes)) for shapes in self._valid_shapes]
        return short_hash(digests, self.paths, self.parts.tolist(), labels)

    def all_shapes(self, index: int) -> list[Shape]:
        """Return a scene's targets, followed by its ignore regions."""
        return self.shapes[index] + self.ignored[index]

    def boxes(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a scene's target boxes [N, 4] in the resized image, and their class numbers."""
        shapes = self.shapes[index]
        return boxes_of(shapes), np.array([self.classes.index(s.label) for s in shapes], np.int32)

    def masks(self, index: int) -> np.ndarray:
        """Return a scene's targets as bool [H, W, classes], at the size of the original image."""
        shapes, size = self.at_original_size(index)
        return rasterise((shape for shape in shapes if not shape.ignore), self.classes, size)

    def at_original_size(self, index: int) -> tuple[list[Shape], tuple[int, int]]:
        """Return `all_shapes` in pixels of the original image, and its height and width."""
        band = 0 if self.modality == "visible" else -1
        height, width, _ = self.survey.shapes[index, band]
        scale = np.divide((width, height), self.preprocessing.shape[1::-1])
        shapes = [shape._replace(points=shape.points * scale) for shape in self.all_shapes(index)]
        return shapes, (int(height), int(width))

    def split(self, config: DataConfig) -> Splits:
        """Split the scenes, keeping neighbouring frames together. Warn if a split lacks a class."""
        classes = [name for name in self.classes if _is_wanted(name, config)]
        has_class = np.zeros((len(self), len(classes)), bool)
        for row, shapes in enumerate(self.shapes):
            labels = {shape.label for shape in shapes}
            has_class[row] = [name in labels for name in classes]
        folders = [sample.group for sample in self.samples]
        given = self.parts.astype(int)
        splits = split_sequences(folders, given, self.duplicate_ids, has_class, config)
        for split in SPLITS:
            is_present = has_class[getattr(splits, split)].any(0)
            absent = list(itertools.compress(classes, ~is_present))
            if absent:
                warn_once([f"the {split} split of {self.name} has no {some(absent)}."], config)
        return splits

    def counts(self) -> dict[str, int]:
        """Count the targets of each class."""
        counts = Counter(shape.label for shape in itertools.chain(*self.shapes))
        return {name: counts[name] for name in self.classes}

    def _upright_shapes(self, row: int) -> list[Shape]:
        """Return a scene's valid shapes, in fractions of the image that they were drawn on."""
        sample = self.samples[row]
        if sample.target is None:
            return []
        band = list(sample.files.values()).index(sample.target.image)
        height, width, _ = self.survey.shapes[row, band].tolist()
        shapes = upright_shapes(sample.target, (width, height), self.survey.orientations[row, band])
        return list(map(_ignore_by_name, shapes))


def open_annotated(config: DataConfig, for_pixels: bool = False) -> Annotated:
    """Open the scenes of `config.source`.

    Args:
        config: The data's settings. With `paint`, unlabelled pairs get synthetic defects.
        for_pixels: Whether to prefer mask images to boxes, in a source that has both.

    Raises:
        InputError: If the source is missing or has no labels.
    """
    if _must_be_fetched(config.source):
        raise InputError(
            f"{config.source} has no known licence, so pvjax does not fetch it. Get it from the "
            f"GitHub repository {UNLICENSED[config.source]}, and give its folder as --data."
        )
    index = _scan(config, for_pixels)
    if index is None or (config.paint and not index.labelled):
        index = scan_scenes(str(benchmark.cached(index, config)))
    if not index.labelled:
        raise InputError(
            f"{config.source} has no labels that pvjax reads: YOLO, COCO, VOC, LabelMe, CVAT, "
            "Label Studio or masks. Add them, or for a detector set data.paint=1000 to "
            "paint synthetic defects on its pairs."
        )
    return Annotated(index, config)


def infer_shapes(config: DataConfig, for_pixels: bool = False) -> Outline:
    """Estimate what `open_annotated` would give, without painting, resizing or caching anything."""
    if _must_be_fetched(config.source):
        return Outline(1, (*(config.size or (256, 336)), 1), 1000)

    index = _scan(config, for_pixels)
    if index is None or not index.labelled:  # The synthetic benchmark will be painted.
        channels = {"thermal": 1, "visible": 3}.get(config.modality or "both", 4)
        shape = (*(config.size or benchmark.SIZE), channels)
        return Outline(len(benchmark.CLASSES), shape, config.paint or 1000)

    apply_rules(index, config)
    labels = {class_key(shape.label) for shape in _declared_targets(index, config, (1, 1))}
    classes = max(1, len(labels))
    if config.max_side != "auto" or config.size:
        return Outline(classes, infer_image_shape(index, config), len(index))
    height, width, channels = infer_image_shape(index, config.model_copy(update={"max_side": 4096}))
    side = _automatic_side(index, config, height, width)
    return Outline(classes, (*default_size(height, width, side), channels), len(index))


def _automatic_side(index: Index, config: DataConfig, height: float, width: float) -> int:
    """Choose `data.max_side` from the label files alone, as if all images had this size."""
    extent = np.array([width, height]) / max(height, width)
    shapes = []
    for shape in _declared_targets(index, config, (width, height)):
        if len(shape.points) > 2:
            shapes.append(Shape(class_key(shape.label), shape.points * extent))
    return suited_side(sizes_by_class(shapes))


def _declared_targets(
    index: Index, config: DataConfig, assumed_size: tuple[float, float]
) -> Iterator[Shape]:
    """Yield the targets of the wanted classes, unchecked and in fractions of their images."""
    for sample in index.samples:
        annotation = sample.target
        if not annotation:
            continue
        frame = (1, 1) if annotation.fractions else annotation.size or assumed_size
        for shape in map(_ignore_by_name, annotation.shapes):
            if not shape.ignore and _is_wanted(shape.label, config):
                yield shape._replace(points=shape.points / frame)


def _scan(config: DataConfig, for_pixels: bool) -> Index | None:
    """Index the source. The benchmark on rendered arrays has no files yet, and gives None."""
    if benchmark.is_rendered(config.source):
        return None
    return scan_scenes(arrays.resolve(config.source), config.labels, for_pixels, config.bands)


def _must_be_fetched(source: str) -> bool:
    """Return whether the source is a dataset that the user has yet to download."""
    return source in UNLICENSED and not os.path.exists(source)


def _ignore_by_name(shape: Shape) -> Shape:
    """Turn a shape with a class such as `ignore` into an ignore region for every class."""
    if IGNORE_CLASS.fullmatch(shape.label):
        return shape._replace(label=ANY_CLASS, ignore=True)
    return shape


def _in_pixels(shapes: list[Shape], names: dict[str, str], size: tuple) -> Iterator[Shape]:
    """Yield the shapes of the classes in `names`, spelled as there and scaled to `size`."""
    for shape in shapes:
        has_no_class = shape.ignore and shape.label in (ANY_CLASS, VOID)
        label = shape.label if has_no_class else names.get(class_key(shape.label))
        if label is not None:
            yield shape._replace(label=label, points=(shape.points * size).astype(np.float32))


def _is_wanted(name: str, config: DataConfig) -> bool:
    """Return whether `data.classes` and `data.hold_out` keep this class."""
    is_chosen = not config.classes or class_key(name) in map(class_key, config.classes)
    return is_chosen and class_key(name) not in map(class_key, config.hold_out)


def _class_names(shapes: Iterable[Shape], index: Index, config: DataConfig) -> dict[str, str]:
    """Map the key of each wanted class to its most common spelling, in the order of the classes."""
    counts = Counter(shape.label for shape in shapes if not shape.ignore)
    names = {class_key(label): label for label, _ in reversed(counts.most_common())}
    for setting in ("classes", "hold_out"):
        for name in getattr(config, setting):
            if class_key(name) not in names:
                raise unknown(f"data.{setting} class", name, names.values())
    wanted = [key for key, name in names.items() if _is_wanted(name, config)]
    if not wanted:
        raise InputError(f"{config.source} has no labelled shape to learn from. Label some faults.")

    # Classes that the source lists come first, in its order.
    listed = {class_key(name): number for number, name in enumerate(index.classes)}
    wanted.sort(key=lambda key: (listed.get(key, len(listed)), natural_key(key)))
    return {key: names[key] for key in wanted}
