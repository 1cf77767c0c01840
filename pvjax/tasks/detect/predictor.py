"""Predicts, evaluates and exports with a trained detector.

`Detector.classes`, `predict`, `detect` and the fields of a result are public API.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from pvjax import console
from pvjax.data.images import fit_bands
from pvjax.data.inputs import Images, Input, in_batches, inputs_of, read_scene, scenes_of
from pvjax.errors import InputError
from pvjax.storage.files import write_atomic
from pvjax.tasks.detect.decoder import SUPPRESSED_IOU, max_boxes_for, scored
from pvjax.tasks.detect.network import BoxNetwork
from pvjax.tasks.detect.pictures import Box, confident_boxes, side_by_side
from pvjax.tasks.network import apply
from pvjax.tasks.predictor import (
    Evaluation,
    Portable,
    Predictor,
    Result,
    ScoreRows,
    picture_path,
    with_warnings,
)
from pvjax.weights.model_file import SavedModel

if TYPE_CHECKING:
    from pvjax.data.shapes import Annotated
    from pvjax.tasks.scores import Scores

MAX_SIDE = 4096
"""The longest side of an image that is run at its own size."""
GROWTH_OF_LIMIT = 4
"""The factor by which the limit on boxes grows for a dense image. Each new limit is compiled."""
MAX_GROWN_LIMIT = 25_600
CORNERS = ("x0", "y0", "x1", "y1")


@dataclass(frozen=True, kw_only=True)
class Detections(Result):
    """What a detector found in one scene.

    Attributes:
        visible: The path of a pair's visible image. `path` is then that of the thermal image.
        boxes: The boxes, best first.
    """

    visible: str | None = None
    boxes: tuple[Box, ...] = ()

    def document(self) -> dict[str, Any]:
        """Return the result for JSON. It lists `boxes`, even if empty, unless it is an error."""
        if self.error:
            return super().document()
        return super().document() | {"boxes": [box._asdict() for box in self.boxes]}

    def rows(self, top: int) -> list[dict[str, Any]]:
        """Return a table row for each box, or one row with only the path if there is no box.

        `top` is a classifier's number of classes to list. It does not limit the boxes.
        """
        blank = {"path": self.path} | dict.fromkeys(("label", "score", *CORNERS))
        if self.explanation:
            blank["explanation"] = self.explanation
        if self.error:
            blank["error"] = self.error
        rows = []
        for label, score, box in self.boxes:
            corners = dict(zip(CORNERS, box, strict=True))
            rows.append(blank | {"label": label, "score": score} | corners)
        return rows or [blank]


class Detector(Predictor):
    """A trained detector, as `pvjax.load` returns it.

    Attributes:
        classes: The names of its classes.
        confidence: The lowest score of a reported box, unless a call gives another.
    """

    options = ("explain", "confidence", "keep_size")

    def __init__(self, saved: SavedModel) -> None:
        super().__init__(saved)
        self.network = BoxNetwork(saved)
        self.confidence = saved.description.confidence or 0.5

    def detect(
        self, *bands: np.ndarray, confidence: float | None = None, keep_size: bool = False
    ) -> list[Box]:
        """Find the boxes in one decoded scene.

        Args:
            *bands: One image, or a visible and a thermal image, each uint8 [H, W, C].
            confidence: The lowest score of a box. By default it is the model's.
            keep_size: Run at the size of the last image, instead of resizing to the model's.

        Returns:
            The boxes, best first, in pixels of the last image.
        """
        boxes, _ = self._detect(bands, self._threshold(confidence), keep_size)
        return boxes

    def predict(
        self, images: Images, *, confidence: float | None = None, keep_size: bool = False
    ) -> list[Detections]:
        """Find the boxes in files, folders or images in memory.

        Args:
            images: The inputs. For a model of pairs, files are paired by name, and images in
                memory must alternate: visible, thermal, visible, ...
            confidence: The lowest score of a box. By default it is the model's.
            keep_size: Run at each image's own size, instead of resizing it to the model's.

        Returns:
            A result per scene. That of an unreadable or unpaired image has only an `error`.
        """
        inputs = inputs_of(images)
        return with_warnings(self.stream(inputs, confidence=confidence, keep_size=keep_size))

    def stream(
        self,
        inputs: Iterable[Input],
        *,
        explain: Path | None = None,
        confidence: float | None = None,
        keep_size: bool = False,
    ) -> Iterator[Detections]:
        """Yield the results of `predict` one by one.

        If the folder `explain` is given, each scene is saved there with its boxes drawn on it.
        """
        threshold = self._threshold(confidence)
        band_names = self.saved.description.data.get("bands", ())
        scenes = scenes_of(list(inputs), self.bands, self.modality, band_names)

        def predict_batch(batch: Sequence[Any]) -> list[Detections]:
            [(scene, warnings)] = batch
            return [self._predict_scene(scene, warnings, explain, threshold, keep_size)]

        return in_batches(predict_batch, scenes, 1)

    def evaluate(self, source: str, labels: str | None, split: str | None) -> Evaluation:
        """Score the detector on labelled scenes.

        Args:
            source: The data, as for `--data`.
            labels: A label file to use in place of the source's own.
            split: `train`, `val`, `test` or `all`. By default it is the test split of the data
                that the model was trained on, and all of any other data.
        """
        # These are slow to import, and prediction does not need them.
        from pvjax.tasks.evaluation import known_classes, open_scenes, select

        description = self.saved.description
        dataset = open_scenes(description, source, labels)
        chosen = select(dataset, description, split)
        class_numbers = known_classes(description, dataset)
        max_boxes = self._limit_for_evaluation(dataset, class_numbers)
        with console.progress() as bar:
            tracked = bar.track(chosen.indices, description="Scoring")
            score_rows = self._run_on_scenes(dataset, tracked, class_numbers, max_boxes)
        scores = score_rows(np.arange(len(chosen.indices)))

        image = fit_bands(dataset.original(chosen.indices[-1]), self.preprocessing)
        speed = self.network.frames_per_second(image, max_boxes)
        result = chosen.scored(
            self.classes,
            scores,
            confidence=self.confidence,
            max_boxes=max_boxes,
            frames_per_second=speed,
        )
        return result._replace(
            summary=f"{result.summary} Precision, recall and F1 are at a confidence of "
            f"{self.confidence}. The model runs at {speed:,.1f} frames per second."
        )

    def run_on(
        self,
        dataset: "Annotated",
        indices: np.ndarray,
        class_numbers: Mapping[str, int],
        metrics: Mapping[str, Any],
    ) -> ScoreRows:
        """Find the boxes of labelled scenes, and return a function that scores any part of them."""
        max_boxes = self._limit_for_evaluation(dataset, class_numbers)
        return self._run_on_scenes(dataset, indices, class_numbers, max_boxes)

    def _run_on_scenes(
        self,
        dataset: "Annotated",
        indices: Iterable[int],
        class_numbers: Mapping[str, int],
        max_boxes: int,
    ) -> ScoreRows:
        """Do the work of `run_on`, with a given limit on boxes."""
        from pvjax.tasks.detect.metrics import score_dataset  # It is slow to import.

        by_scene = {}
        for index in indices:
            image = fit_bands(dataset.original(index), self.preprocessing)
            by_scene[index] = self.network.find(image, max_boxes)
        scenes = np.array(list(by_scene))
        found = jax.tree.map(lambda *arrays: np.stack(arrays), *by_scene.values())

        def score_rows(rows: np.ndarray) -> "Scores":
            boxes = {key: array[rows] for key, array in found.items()}
            return score_dataset(
                boxes, dataset, scenes[rows], self.classes, class_numbers, self.confidence
            )

        return score_rows

    def portable(self) -> Portable:
        """Return the function to export, which gives every candidate's box and class scores.

        Suppression is left to the runtime. Its settings are in the metadata.
        """

        def function(images: jax.Array) -> dict[str, jax.Array]:
            candidates = apply(self.network.module, self.network.variables, images / 255)
            boxes, scores = scored(candidates, images.shape[1:3])
            return {"boxes": boxes, "scores": scores}

        metadata = {
            "classes": self.classes,
            "confidence": self.confidence,
            "iou": SUPPRESSED_IOU,
            "max_boxes": self.network.max_boxes,
        }
        return Portable(function, self.preprocessing, metadata)

    def _threshold(self, confidence: float | None) -> float:
        """Check the caller's confidence, or fall back to the model's."""
        if confidence is not None and not 0 < confidence < 1:
            raise InputError(f"the confidence {confidence} is not valid. Give one between 0 and 1.")
        return confidence or self.confidence

    def _limit_for_evaluation(self, dataset: "Annotated", class_numbers: Mapping[str, int]) -> int:
        """Return the limit on boxes that suits the densest image of this data."""
        densest = max(sum(s.label in class_numbers for s in shapes) for shapes in dataset.shapes)
        limit = self.network.max_boxes
        if not self.saved.description.max_boxes_is_fixed:
            return max(limit, max_boxes_for(densest))
        if limit < densest:
            console.warn(
                f"the model was trained with test.max_boxes = {limit}, and an image has "
                f"{densest:,} labelled boxes, so the limit lowers recall and mAP."
            )
        return limit

    def _detect(
        self, bands: Sequence[np.ndarray], confidence: float, keep_size: bool
    ) -> tuple[list[Box], bool]:
        """Return a scene's boxes, and whether they fill the limit, so that more may be missing."""
        if len(bands) != self.bands:
            wanted = "a visible and a thermal image" if self.bands == 2 else "one image"
            raise InputError(f"this model takes {wanted}, and got {len(bands)}.")
        height, width = bands[-1].shape[:2]
        preprocessing = self.preprocessing
        if keep_size:
            if max(height, width) > MAX_SIDE:
                raise InputError(f"an image is over {MAX_SIDE} pixels long. Cut it into tiles.")
            preprocessing = preprocessing.model_copy(update={"height": height, "width": width})

        found = self._find_all(fit_bands(bands, preprocessing), confidence)
        scale = width / preprocessing.width, height / preprocessing.height
        boxes = confident_boxes(found, self.classes, confidence, scale)
        return boxes, len(boxes) == len(found["scores"])

    def _find_all(self, image: np.ndarray, confidence: float) -> dict[str, np.ndarray]:
        """Run the network, and raise the limit on boxes while even the last box is confident.

        A confidence below the model's does not raise the limit, as any image has many such boxes.
        """
        limit = self.network.max_boxes
        found = self.network.find(image, limit)
        if self.saved.description.max_boxes_is_fixed:
            return found
        while found["scores"][-1] >= max(confidence, self.confidence) and limit < MAX_GROWN_LIMIT:
            limit *= GROWTH_OF_LIMIT
            found = self.network.find(image, limit)
        return found

    def _predict_scene(
        self,
        scene: Sequence[Input],
        warnings: tuple[str, ...],
        explain: Path | None,
        confidence: float,
        keep_size: bool,
    ) -> Detections:
        """Read and predict one scene. An error in it becomes its result."""
        path = scene[-1].path
        visible = scene[0].path if len(scene) > 1 else None
        try:
            bands, read_warnings = read_scene(scene, self.bands, self.preprocessing.temperatures)
            boxes, is_full = self._detect(bands, confidence, keep_size)
        except InputError as error:
            return Detections(path=path, visible=visible, error=str(error))

        warnings += read_warnings
        if is_full:
            limit = console.count(len(boxes), "box", "boxes")
            warnings += (
                f"reaches the limit of {limit}, so some may be missing. Raise the confidence, or "
                "train with a higher test.max_boxes.",
            )
        if not keep_size and bands[-1].shape[1] > 2 * self.preprocessing.width:
            warnings += (
                f"is shrunk to the model's {self.preprocessing.width} pixels across. If that makes "
                "the faults too small, give --keep-size.",
            )

        explanation = None
        if explain:
            from pvjax.tasks import drawing  # This imports OpenCV, which is slow.

            picture = picture_path(explain, path)
            write_atomic(picture, drawing.png(side_by_side(bands, boxes)))
            explanation = str(picture)
        return Detections(
            path=path,
            visible=visible,
            boxes=tuple(boxes),
            warnings=warnings,
            explanation=explanation,
        )
