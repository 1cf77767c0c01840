"""A dataset whose targets are drawn shapes: boxes, polygons or masks, on images or on pairs."""

import functools
import os
from collections import Counter

import numpy as np

from pvjax.data.annotations import Shape, alike, boxes_of, upright_shapes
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
from pvjax.data.sources.folders import PARTS, some
from pvjax.data.sources.listing import class_key, natural_key
from pvjax.data.splits import Splits, split_sequences
from pvjax.data.synthetic import arrays, benchmark
from pvjax.errors import InputError, unknown

UNLICENSED = {"hot_cells": "zx377262372/PV_Panel_Defects", "pv_defects": "CCNUZFW/PV-Multi-Defect"}
"""The GitHub repositories of the sets that experiments name."""


class Annotated(Dataset):
    """An `Annotation` or None is each sample's target. `shapes` are in pixels of `image`."""

    def __init__(self, index: Index, config: DataConfig) -> None:
        super().__init__(index, config)
        if config.max_side == "auto" and self.samples:
            height, width, _ = np.median(self.survey.shapes[:, -1], axis=0)
            side = _suited_side(index, config, height, width)
            self.config = config.model_copy(update={"max_side": side})
        size = self.preprocessing.shape[1::-1]
        self._drawn = [self._upright(row) for row in range(len(self))]
        self.skipped_shapes += [x for s in self.samples if s.target for x in s.target.skipped]
        if self.skipped_shapes and not any(self._drawn):
            raise InputError(
                f"no shape in {config.source} is of use. For one, {self.skipped_shapes[0]}"
            )
        names = _class_names(self._drawn, index, config)
        self.classes = tuple(names.values())
        self.shapes = [
            [
                s._replace(label=names[key], points=(s.points * size).astype(np.float32))
                for s in shapes
                if (key := class_key(s.label)) in names
            ]
            for shapes in self._drawn
        ]
        both = zip(self.paths, self.survey.shapes, strict=True)
        if odd := [path for path, bands in both if not alike(bands[0], bands[-1])]:
            self.problems.append(
                f"the two images differ in aspect ratio: {some(odd)}. Unless they show the same "
                "field, align them first with `pvjax register`."
            )

    @functools.cached_property
    def fingerprint(self) -> str:
        """Stored workdirs and models know their data by it, so the formula must not change."""
        digests = [bands[:, :16].tobytes().hex() for bands in self.survey.digests]
        labels = [
            [(self.index.numbered.get(s.label, s.label), s.points.round(6).tolist()) for s in row]
            for row in self._drawn
        ]
        return short_hash(digests, self.paths, self.parts.tolist(), labels)

    def boxes(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """The bounds of a sample's shapes, and the numbers of their classes."""
        shapes = self.shapes[index]
        return boxes_of(shapes), np.array([self.classes.index(s.label) for s in shapes], np.int32)

    def masks(self, index: int) -> np.ndarray:
        """A sample's shapes as a mask for each class, at the size of the original image."""
        height, width, _ = self.survey.shapes[index, 0 if self.modality == "visible" else -1]
        scale = np.divide((width, height), self.preprocessing.shape[1::-1])
        shapes = (shape._replace(points=shape.points * scale) for shape in self.shapes[index])
        return rasterise(shapes, self.classes, (int(height), int(width)))

    def split(self, config: DataConfig) -> Splits:
        classes = [name for name in self.classes if _is_wanted(name, config)]
        labels = [{shape.label for shape in shapes} for shapes in self.shapes]
        holds = np.array([[name in shown for name in classes] for shown in labels])
        folders = [sample.group for sample in self.samples]
        splits = split_sequences(folders, self.parts.astype(int), self.copies, holds, config)
        for part in PARTS:
            shown = holds[getattr(splits, part)].any(0)
            if absent := [name for name, there in zip(classes, shown, strict=True) if not there]:
                warn_once([f"the {part} part of {self.name} has no {some(absent)}."], config)
        return splits

    def counts(self) -> dict[str, int]:
        counts = Counter(shape.label for shapes in self.shapes for shape in shapes)
        return {name: counts[name] for name in self.classes}

    def _upright(self, row: int) -> list[Shape]:
        if (sample := self.samples[row]).target is None:
            return []
        band = list(sample.files.values()).index(sample.target.image)
        height, width, _ = self.survey.shapes[row, band].tolist()
        return upright_shapes(sample.target, (width, height), self.survey.orientations[row, band])


def open_annotated(config: DataConfig, for_pixels: bool = False) -> Annotated:
    """The config's source. Unlabelled pairs get synthetic defects if `data.paint` asks for them."""
    if _is_absent(config.source):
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
    """With nothing painted, resized or cached."""
    if _is_absent(config.source):
        return Outline(1, (*(config.size or (256, 336)), 1), 1000)
    if (index := _scan(config, for_pixels)) is None or not index.labelled:
        bands = 1 if config.modality == "thermal" else 3 if config.modality == "visible" else 4
        shape = (*(config.size or benchmark.SIZE), bands)
        return Outline(len(benchmark.CLASSES), shape, config.paint or 1000)
    labels = {class_key(x.label) for s in index.samples if s.target for x in s.target.shapes}
    classes = max(1, sum(_is_wanted(x, config) for x in labels))
    if config.max_side != "auto" or config.size:
        return Outline(classes, infer_image_shape(index, config), len(index))
    height, width, channels = infer_image_shape(index, config.model_copy(update={"max_side": 4096}))
    side = _suited_side(index, config, height, width)
    return Outline(classes, (*default_size(height, width, side), channels), len(index))


def _suited_side(index: Index, config: DataConfig, height: float, width: float) -> int:
    """From the label files alone, as if all images had this size."""
    extent = np.array([width, height]) / max(height, width)
    shapes = (
        Shape(class_key(shape.label), shape.points / frame * extent)
        for target in (sample.target for sample in index.samples if sample.target)
        for frame in [(1, 1) if target.fractions else target.size or (width, height)]
        for shape in target.shapes
        if len(shape.points) > 2 and _is_wanted(shape.label, config)
    )
    return suited_side(sizes_by_class(shapes))


def _scan(config: DataConfig, for_pixels: bool) -> Index | None:
    """None for the benchmark on rendered arrays, which has no files until it is painted."""
    if benchmark.is_rendered(config.source):
        return None
    return scan_scenes(arrays.resolve(config.source), config.labels, for_pixels, config.bands)


def _is_absent(source: str) -> bool:
    return source in UNLICENSED and not os.path.exists(source)


def _is_wanted(name: str, config: DataConfig) -> bool:
    chosen = class_key(name) in map(class_key, config.classes or [name])
    return chosen and class_key(name) not in map(class_key, config.hold_out)


def _class_names(drawn: list[list[Shape]], index: Index, config: DataConfig) -> dict[str, str]:
    """The wanted classes by key and in order, each under its commonest spelling."""
    counts = Counter(shape.label for shapes in drawn for shape in shapes)
    names = {class_key(label): label for label, _ in reversed(counts.most_common())}
    for setting in ("classes", "hold_out"):
        for name in getattr(config, setting):
            if class_key(name) not in names:
                raise unknown(f"data.{setting} class", name, names.values())
    if not (wanted := [key for key, name in names.items() if _is_wanted(name, config)]):
        raise InputError(f"{config.source} has no labelled shape to learn from. Label some faults.")
    listed = {class_key(name): number for number, name in enumerate(index.classes)}
    wanted.sort(key=lambda key: (listed.get(key, len(listed)), natural_key(key)))
    return {key: names[key] for key in wanted}
