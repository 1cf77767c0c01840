"""Trained models as what searches an inspection's frames: a `Finder`, or an `Examiner`."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np

from pvjax import console
from pvjax.data.inputs import Input
from pvjax.data.sources.listing import class_key
from pvjax.errors import InputError, unknown
from pvjax.field import tiling
from pvjax.field.findings import Box, Finder, OnTemperatures, Sighting
from pvjax.field.modules.crops import Crop
from pvjax.field.modules.examiner import CONFIDENCE, Examiner
from pvjax.field.modules.outlines import Outliner
from pvjax.field.modules.severity import STANDARD_IRRADIANCE
from pvjax.tasks.classify.calibration import probabilities
from pvjax.tasks.classify.crops import takes_crops
from pvjax.tasks.classify.predictor import Classifier, Prediction
from pvjax.tasks.detect.predictor import Detector
from pvjax.tasks.segment.network import MaskNetwork, read_segmenter
from pvjax.weights.model_file import check_same_input

HEALTHY = ("no-anomaly", "normal", "clean", "healthy", "ok")
"""The names by which a classifier's faultless class is known without being told."""
LEAST_SIDE = 8
"""In pixels. A narrower region of a mask is a speck, and no module."""
ROW_ASPECT = 3
ROWS = "the mask holds whole rows, and the classifier takes single modules. Label them apart."


@dataclass(frozen=True)
class Search:
    """The flags that say how to look for faults. None is a flag that was not given."""

    segmenter: str | None = None
    band: str | None = None
    confidence: float | None = None
    tile: int | None = None
    healthy: Sequence[str] | None = None
    irradiance: float | None = None

    def refuse(self, reason: str, *flags: str) -> None:
        for flag in flags:
            if getattr(self, flag) is not None:
                raise InputError(f"--{flag} {reason}. Give one, or drop --{flag}.")


def searcher(model: Any, name: str, search: Search) -> Finder | Examiner:
    """By what the model can do: `detect` boxes, or label a picture and show its `evidence`."""
    if judges_modules(model) and not search.segmenter and search.band != "visible":
        search.refuse("needs a detector as --model", "tile")
        return module_examiner(model, search)
    search.refuse("needs a classifier of module crops, with no --segmenter", "irradiance")
    find, encoding = _finder(model, name, search), model.preprocessing.temperatures
    return OnTemperatures(find, encoding) if encoding else find


def _finder(model: Any, name: str, search: Search) -> Finder:
    if hasattr(model, "detect"):
        search.refuse("needs a classifier as --model", "segmenter", "healthy")
        return detector_finder(model, search.band, search.confidence, search.tile)
    if hasattr(model, "evidence"):
        search.refuse("needs a detector as --model", "tile")
        segmenter = read_segmenter(search.segmenter, "--segmenter") if search.segmenter else None
        if segmenter:
            encoding = segmenter.preprocessing.temperatures
            check_same_input(model.saved.description, encoding, name, "--segmenter")
        healthy = search.healthy or ()
        return ClassifierFinder(model, segmenter, search.band, search.confidence, healthy)
    raise InputError(
        f"--model {name} neither boxes nor labels faults. If it is a segmenter, give it as "
        "--segmenter, with a classifier."
    )


def judges_modules(model: Any) -> bool:
    """Whether the model labels crops of single modules, and carries no segmenter to cut them."""
    if not hasattr(model, "evidence"):
        return False
    first = model.saved.description.members[0]
    return takes_crops(first.preprocessing) and not first.segmenter


def module_examiner(model: Classifier, search: Search) -> Examiner:
    encoding, calibration = model.preprocessing.temperatures, model.saved.description.calibration

    def classify(crops: Sequence[Crop]) -> list[dict[str, float]]:
        images = (
            Input.of(c.temperatures()).band(encoding) if encoding else c.picture() for c in crops
        )
        rows = model.ensemble.logits([*map(model.ensemble.fit, images)]) if crops else ()
        chances = (
            probabilities(row, calibration.temperature if calibration else 1) for row in rows
        )
        return [dict(zip(model.classes, each.tolist(), strict=True)) for each in chances]

    return Examiner(
        Outliner(),
        classify,
        sorted(_healthy(model.classes, search.healthy or ())),
        search.confidence or CONFIDENCE,
        search.irradiance or STANDARD_IRRADIANCE,
        needs_degrees=bool(encoding),
    )


def detector_finder(
    model: Detector, band: str | None, confidence: float | None, tile: int | None
) -> Finder:
    """`tile` is the width in frame pixels that fills the model's input: by default, its own."""
    if band and model.bands == 2:
        raise InputError("--band has no use for a model of pairs. Drop it.")
    shape = model.preprocessing
    size = (round(tile * shape.height / shape.width), tile) if tile else (shape.height, shape.width)
    bands = ("visible", "thermal") if model.bands == 2 else (band or model.modality or "thermal",)

    def find(*tiles: np.ndarray) -> list[Sighting]:
        return [Sighting(*box) for box in model.detect(*tiles, confidence=confidence)]

    return lambda *pair: tiling.search(find, [_band(name, *pair) for name in bands], size)


class ClassifierFinder:
    """A classifier of module crops sees each region of the mask; any other, the masked frame."""

    def __init__(
        self,
        model: Classifier,
        segmenter: MaskNetwork | None,
        band: str | None,
        confidence: float | None,
        healthy: Sequence[str],
    ) -> None:
        self._model, self._segmenter, self._band = model, segmenter, band or "thermal"
        self._confidence, self._healthy = confidence or 0, _healthy(model.classes, healthy)
        self._warn_once = functools.cache(console.warn)
        self._crops = takes_crops(model.saved.description.members[0].preprocessing)
        if own := model.ensemble.networks[0].segmenter:
            if segmenter and segmenter.digest != own.digest:
                raise InputError("the classifier carries another segmenter. Drop --segmenter.")
            self._segmenter, self._crops = None, False
        elif self._crops and not segmenter:
            raise InputError(
                "the classifier takes crops of single modules. Give a --segmenter that finds them."
            )

    def __call__(self, visible: np.ndarray | None, thermal: np.ndarray) -> list[Sighting]:
        frame = _band(self._band, visible, thermal)
        if self._segmenter and self._crops:
            return self._by_region(frame, self._segmenter.masks(frame).max(axis=-1))
        return self._whole(self._segmenter.cut_out(frame) if self._segmenter else frame)

    def _by_region(self, frame: np.ndarray, mask: np.ndarray) -> list[Sighting]:
        regions = _regions(frame, mask)
        shapes = [crop.shape[:2] for crop, _ in regions]
        if sum(max(shape) > ROW_ASPECT * min(shape) for shape in shapes) > len(shapes) / 2:
            self._warn_once(ROWS)
        predictions = self._model.stream(
            Input(None, np.atleast_3d(crop).copy) for crop, _ in regions
        )
        return [
            Sighting(*fault, box)
            for prediction, (_, box) in zip(predictions, regions, strict=True)
            if (fault := self._fault(prediction))
        ]

    def _whole(self, frame: np.ndarray) -> list[Sighting]:
        """One label for a frame says nothing of where, so Grad-CAM's peak gives the box."""
        [prediction] = self._model.stream([Input(None, frame.copy)])
        if not (fault := self._fault(prediction)):
            return []
        seen, heat = self._model.evidence(frame, fault[0])
        return [Sighting(*fault, _peak(heat, frame.shape[:2]))] if seen.any() else []

    def _fault(self, prediction: Prediction) -> tuple[str, float] | None:
        for doubt in prediction.warnings:
            self._warn_once(f"a picture for the classifier {doubt}")
        label, score = next(iter(prediction.probabilities.items()))
        return None if label in self._healthy or score < self._confidence else (label, score)


def _band(name: str, visible: np.ndarray | None, thermal: np.ndarray) -> np.ndarray:
    if name == "thermal":
        return thermal
    if visible is None:
        raise InputError("the model needs a visible image, and this frame has no usable one.")
    return visible


def _healthy(classes: Sequence[str], named: Sequence[str]) -> set[str]:
    keys = {class_key(name): name for name in classes}
    for name in named:
        if class_key(name) not in keys:
            raise unknown("--healthy class", name, classes)
    if found := {keys[key] for key in map(class_key, named or HEALTHY) if key in keys}:
        return found
    raise InputError(f"name the faultless class with --healthy: one of {', '.join(classes)}.")


def _regions(frame: np.ndarray, mask: np.ndarray) -> list[tuple[np.ndarray, Box]]:
    """The least rectangle around each region, cut out straight, and the region's bounds."""
    regions: list[tuple[np.ndarray, Box]] = []
    for ring in cv2.findContours(mask.astype("u1"), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]:
        centre, sides, angle = cv2.minAreaRect(ring)
        if min(sides) + 1 >= LEAST_SIDE:
            matrix = cv2.getRotationMatrix2D(centre, angle, 1).astype(float)
            matrix[:, 2] += np.divide(sides, 2) - centre
            size = [round(side) + 1 for side in sides]
            crop = cv2.warpAffine(frame, matrix, size, borderMode=cv2.BORDER_REPLICATE)
            x, y, width, height = cv2.boundingRect(ring)
            regions.append((crop, (x, y, x + width, y + height)))
    return regions


def _peak(heat: np.ndarray, size: tuple[int, ...]) -> Box:
    """The bounds of the cells around the hottest that have half its heat: all, if none has any."""
    _, regions, bounds, _ = cv2.connectedComponentsWithStats((heat >= heat.max() / 2).astype("u1"))
    scale = np.tile(np.divide(size, heat.shape)[::-1], 2)
    x, y, width, height = (bounds[regions.flat[heat.argmax()], :4] * scale).tolist()
    return x, y, x + width, y + height
