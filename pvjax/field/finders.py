"""Adapt a trained model so that it can search a flight's frames for faults.

A classifier of module crops becomes an `Examiner`, which judges every module. Any other model
becomes a `Finder`, which returns boxes.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np

from pvjax import console
from pvjax.data.inputs import Input
from pvjax.errors import InputError
from pvjax.field import tiling
from pvjax.field.findings import Box, Finder, Sighting, TemperatureFinder
from pvjax.field.modules.crops import Crop
from pvjax.field.modules.examiner import Examiner
from pvjax.field.modules.outlines import Outliner
from pvjax.field.modules.severity import STANDARD_IRRADIANCE
from pvjax.field.modules.verdict import CONFIDENCE
from pvjax.tasks.classify.calibration import probabilities
from pvjax.tasks.classify.crops import takes_crops
from pvjax.tasks.classify.faults import healthy_classes
from pvjax.tasks.classify.predictor import Classifier, Prediction
from pvjax.tasks.detect.predictor import Detector
from pvjax.tasks.segment.network import MaskNetwork, read_segmenter
from pvjax.weights.model_file import check_same_input

MIN_REGION_SIDE = 8
"""A region of a mask that is narrower than this many pixels is a speck, not a module."""
ROW_ASPECT = 3
"""A region with a greater aspect ratio is probably a row of modules."""
ROWS_WARNING = (
    "the mask holds whole rows, and the classifier takes single modules. "
    "Train the segmenter on labels that keep modules apart."
)


@dataclass(frozen=True)
class Search:
    """The command-line flags that say how to look for faults. None means "not given".

    Attributes:
        segmenter: A model that finds the panels for a classifier.
        band: "thermal" or "visible", the image that a single-band model gets.
        confidence: The minimum score of a fault.
        tile: The width in frame pixels that a detector sees at once.
        healthy: The classifier's classes that are not faults.
        irradiance: The W/m² on the modules, which scales the severity.
    """

    segmenter: str | None = None
    band: str | None = None
    confidence: float | None = None
    tile: int | None = None
    healthy: Sequence[str] | None = None
    irradiance: float | None = None

    def refuse(self, *flags: str, needs: str) -> None:
        """Raise an `InputError` if any of these flags was given, saying what model it needs."""
        for flag in flags:
            if getattr(self, flag) is not None:
                raise InputError(f"--{flag} needs {needs}. Give one, or drop --{flag}.")


def build_searcher(model: Any, name: str, search: Search) -> Finder | Examiner:
    """Choose how a model searches a frame, from what the model can do.

    Args:
        model: What `pvjax.load` returned.
        name: The value of `--model`, for messages.
        search: The user's flags.

    Raises:
        InputError: If the model cannot find faults, or a flag does not apply to it.
    """
    if classifies_modules(model) and not search.segmenter and search.band != "visible":
        search.refuse("tile", needs="a detector as --model")
        return module_examiner(model, search)
    search.refuse("irradiance", needs="a classifier of module crops, with no --segmenter")
    finder = _build_finder(model, name, search)
    encoding = model.preprocessing.temperatures
    return TemperatureFinder(finder, encoding) if encoding else finder


def _build_finder(model: Any, name: str, search: Search) -> Finder:
    """Wrap a detector, which has `detect`, or a classifier, which has `evidence`."""
    if hasattr(model, "detect"):
        search.refuse("segmenter", "healthy", needs="a classifier as --model")
        return detector_finder(model, search.band, search.confidence, search.tile)
    if not hasattr(model, "evidence"):
        raise InputError(
            f"--model {name} neither boxes nor labels faults. If it is a segmenter, give it as "
            "--segmenter, with a classifier."
        )
    search.refuse("tile", needs="a detector as --model")
    segmenter = None
    if search.segmenter:
        segmenter = read_segmenter(search.segmenter, "--segmenter")
        encoding = segmenter.preprocessing.temperatures
        check_same_input(model.saved.description, encoding, name, "--segmenter")
    return ClassifierFinder(model, segmenter, search.band, search.confidence, search.healthy or ())


def classifies_modules(model: Any) -> bool:
    """Return whether a model labels crops of single modules, and has no segmenter of its own."""
    if not hasattr(model, "evidence"):
        return False
    member = model.saved.description.members[0]
    return takes_crops(member.preprocessing) and not member.segmenter


def module_examiner(model: Classifier, search: Search) -> Examiner:
    """Combine the bundled module finder with a classifier of module crops."""
    encoding = model.preprocessing.temperatures
    calibration = model.saved.description.calibration
    softmax_temperature = calibration.temperature if calibration else 1

    def classify(crops: Sequence[Crop]) -> list[dict[str, float]]:
        if not crops:
            return []
        inputs = []
        for crop in crops:
            image = Input.of(crop.temperatures()).band(encoding) if encoding else crop.picture()
            inputs.append(model.ensemble.fit(image))
        results = []
        for logits in model.ensemble.logits(inputs):
            values = probabilities(logits, softmax_temperature).tolist()
            results.append(dict(zip(model.classes, values, strict=True)))
        return results

    return Examiner(
        outline=Outliner(),
        classify=classify,
        healthy=sorted(_healthy_classes(model, search.healthy or ())),
        confidence=search.confidence or CONFIDENCE,
        irradiance=search.irradiance or STANDARD_IRRADIANCE,
        needs_degrees=bool(encoding),
    )


def detector_finder(
    model: Detector, band: str | None, confidence: float | None, tile: int | None
) -> Finder:
    """Return a `Finder` that runs a detector over overlapping tiles of a frame.

    Args:
        model: A detector of one band, or of visible and thermal pairs.
        band: The image that a single-band detector gets. The default is the band it was trained on.
        confidence: The minimum score. The default is the detector's own.
        tile: A tile's width in frame pixels. The default is the width of the detector's input.
    """
    if band and model.bands == 2:
        raise InputError("--band has no use for a model of pairs. Drop it.")
    height, width = model.preprocessing.height, model.preprocessing.width
    tile_size = (round(tile * height / width), tile) if tile else (height, width)
    bands = ("visible", "thermal") if model.bands == 2 else (band or model.modality or "thermal",)

    def find_in_tile(*tiles: np.ndarray) -> list[Sighting]:
        return [Sighting(*box) for box in model.detect(*tiles, confidence=confidence)]

    def find(visible: np.ndarray | None, thermal: np.ndarray) -> list[Sighting]:
        images = [_select_band(name, visible, thermal) for name in bands]
        return tiling.search(find_in_tile, images, tile_size)

    return find


class ClassifierFinder:
    """A `Finder` made from a classifier and, optionally, a segmenter of panels.

    A classifier of module crops sees each region of the segmenter's mask. Any other classifier
    sees the whole frame, masked if there is a segmenter.

    Args:
        model: The classifier.
        segmenter: The user's `--segmenter`. A classifier may also carry one of its own.
        band: The image to classify. The default is the thermal one.
        confidence: The minimum score of a fault. By default there is none.
        healthy: The classes that are not faults. By default they are recognized by name.
    """

    def __init__(
        self,
        model: Classifier,
        segmenter: MaskNetwork | None,
        band: str | None,
        confidence: float | None,
        healthy: Sequence[str],
    ) -> None:
        self._model = model
        self._segmenter = segmenter
        self._band = band or "thermal"
        self._confidence = confidence or 0
        self._healthy = _healthy_classes(model, healthy)
        self._warn_once = functools.cache(console.warn)
        self._takes_crops = takes_crops(model.saved.description.members[0].preprocessing)

        built_in_segmenter = model.ensemble.networks[0].segmenter
        if built_in_segmenter:
            if segmenter and segmenter.digest != built_in_segmenter.digest:
                raise InputError("the classifier carries another segmenter. Drop --segmenter.")
            self._segmenter, self._takes_crops = None, False  # The model masks frames itself.
        elif self._takes_crops and not segmenter:
            raise InputError(
                "the classifier takes crops of single modules. Give a --segmenter that finds them."
            )

    def __call__(self, visible: np.ndarray | None, thermal: np.ndarray) -> list[Sighting]:
        """Return the faults in one frame."""
        frame = _select_band(self._band, visible, thermal)
        if not self._segmenter:
            return self._classify_frame(frame)
        if self._takes_crops:
            return self._classify_regions(frame, self._segmenter.masks(frame).max(axis=-1))
        return self._classify_frame(self._segmenter.cut_out(frame))

    def _classify_regions(self, frame: np.ndarray, mask: np.ndarray) -> list[Sighting]:
        """Classify each region of the mask as one module."""
        regions = _crop_regions(frame, mask)
        shapes = [crop.shape[:2] for crop, _ in regions]
        if sum(max(shape) > ROW_ASPECT * min(shape) for shape in shapes) > len(shapes) / 2:
            self._warn_once(ROWS_WARNING)
        inputs = (Input(None, np.atleast_3d(crop).copy) for crop, _ in regions)
        sightings = []
        for prediction, (_, box) in zip(self._model.stream(inputs), regions, strict=True):
            if fault := self._fault_in(prediction):
                sightings.append(Sighting(*fault, box))
        return sightings

    def _classify_frame(self, frame: np.ndarray) -> list[Sighting]:
        """Classify the whole frame, and box a fault at the peak of its Grad-CAM map."""
        [prediction] = self._model.stream([Input(None, frame.copy)])
        fault = self._fault_in(prediction)
        if not fault:
            return []
        label, score = fault
        masked_frame, heat_map = self._model.evidence(frame, label)
        if not masked_frame.any():  # The frame shows no panels.
            return []
        return [Sighting(label, score, _peak_box(heat_map, frame.shape[:2]))]

    def _fault_in(self, prediction: Prediction) -> tuple[str, float] | None:
        """Return the top label and its score, unless it is healthy or under the threshold."""
        for warning in prediction.warnings:
            self._warn_once(f"a picture for the classifier {warning}")
        label, score = next(iter(prediction.probabilities.items()))
        if label in self._healthy or score < self._confidence:
            return None
        return label, score


def _select_band(name: str, visible: np.ndarray | None, thermal: np.ndarray) -> np.ndarray:
    """Return the image of the named band, or raise if the frame lacks it."""
    if name == "thermal":
        return thermal
    if visible is None:
        raise InputError("the model needs a visible image, and this frame has no usable one.")
    return visible


def _healthy_classes(model: Classifier, given: Sequence[str]) -> set[str]:
    """Return the classes that the user named as healthy, or else those with a usual name."""
    if not model.gives_one_label:
        raise InputError("--model is multi-label. Give a classifier of one class per image.")
    classes, rule = model.classes, model.saved.description.fault_rule
    given = given or (rule.healthy if rule else ())
    healthy = set(healthy_classes(classes, given, "--healthy"))
    if not healthy:
        raise InputError(f"name the faultless class with --healthy: one of {', '.join(classes)}.")
    return healthy


def _crop_regions(frame: np.ndarray, mask: np.ndarray) -> list[tuple[np.ndarray, Box]]:
    """Return each region's smallest rotated rectangle as an upright crop, with its bounding box."""
    regions: list[tuple[np.ndarray, Box]] = []
    contours, _ = cv2.findContours(mask.astype("u1"), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
    for contour in contours:
        centre, sides, angle = cv2.minAreaRect(contour)
        if min(sides) + 1 < MIN_REGION_SIDE:
            continue
        matrix = cv2.getRotationMatrix2D(centre, angle, 1).astype(float)
        matrix[:, 2] += np.divide(sides, 2) - centre
        size = [round(side) + 1 for side in sides]
        crop = cv2.warpAffine(frame, matrix, size, borderMode=cv2.BORDER_REPLICATE)
        x, y, width, height = cv2.boundingRect(contour)
        regions.append((crop, (x, y, x + width, y + height)))
    return regions


def _peak_box(heat_map: np.ndarray, frame_shape: tuple[int, ...]) -> Box:
    """Box the cells around the map's peak that reach half of it, in frame pixels."""
    strong = (heat_map >= heat_map.max() / 2).astype("u1")
    _, region_of_cell, bounds, _ = cv2.connectedComponentsWithStats(strong)
    peak_region = region_of_cell.flat[heat_map.argmax()]
    scale_y, scale_x = np.divide(frame_shape, heat_map.shape)
    x, y, width, height = (bounds[peak_region, :4] * [scale_x, scale_y, scale_x, scale_y]).tolist()
    return x, y, x + width, y + height
