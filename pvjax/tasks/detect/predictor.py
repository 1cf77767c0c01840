"""A detector at work. `classes`, `predict`, `detect` and a result's fields are the public API."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from pvjax.data.annotations import boxes_of
from pvjax.data.images import fit_bands
from pvjax.data.inputs import Images, Input, in_batches, inputs_of, read_scene, scenes_of
from pvjax.errors import InputError
from pvjax.storage.files import write_atomic
from pvjax.tasks.detect.decoder import SUPPRESSED_IOU, scored
from pvjax.tasks.detect.network import BoxNetwork
from pvjax.tasks.detect.pictures import Box, named, side_by_side
from pvjax.tasks.network import apply
from pvjax.tasks.predictor import (
    Evaluation,
    Portable,
    Predictor,
    Result,
    picture_path,
    with_warnings,
)
from pvjax.weights.model_file import SavedModel

LARGEST_SIDE = 4096
CORNERS = ("x0", "y0", "x1", "y1")


@dataclass(frozen=True, kw_only=True)
class Detections(Result):
    """One scene's boxes, best first. For a pair, `path` is the thermal image's."""

    visible: str | None = None
    boxes: tuple[Box, ...] = ()

    def document(self) -> dict[str, Any]:
        boxes = {} if self.error else {"boxes": [box._asdict() for box in self.boxes]}
        return super().document() | boxes

    def rows(self, top: int) -> list[dict[str, Any]]:
        """For a table or CSV: a row for each box, or one empty row."""
        blank = {"path": self.path} | dict.fromkeys(("label", "score", *CORNERS))
        blank |= {key: value for key in ("explanation", "error") if (value := getattr(self, key))}
        return [
            blank | {"label": label, "score": score} | dict(zip(CORNERS, box, strict=True))
            for label, score, box in self.boxes
        ] or [blank]


class Detector(Predictor):
    options = ("explain", "confidence", "keep_size")

    def __init__(self, saved: SavedModel) -> None:
        super().__init__(saved)
        self.network = BoxNetwork(saved)
        self.confidence = saved.description.confidence or 0.5

    def detect(
        self, *bands: np.ndarray, confidence: float | None = None, keep_size: bool = False
    ) -> list[Box]:
        """The boxes of one decoded image, or of a visible and a thermal one.

        The images are stretched to the model's size, unless `keep_size` asks for the last one's.
        """
        if len(bands) != self.bands:
            wanted = "a visible and a thermal image" if self.bands == 2 else "one image"
            raise InputError(f"this model takes {wanted}, and got {len(bands)}.")
        shape, (height, width) = self.preprocessing, bands[-1].shape[:2]
        if keep_size and max(height, width) > LARGEST_SIDE:
            raise InputError(f"an image is over {LARGEST_SIDE} pixels long. Cut it into tiles.")
        if keep_size:
            shape = shape.model_copy(update={"height": height, "width": width})
        found = self.network.find(fit_bands(bands, shape))
        scale = width / shape.width, height / shape.height
        return named(found, self.classes, self._least(confidence), scale)

    def predict(
        self, images: Images, *, confidence: float | None = None, keep_size: bool = False
    ) -> list[Detections]:
        """Files are paired by name. Images in memory go in turn: visible, thermal, visible, ..."""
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
        one = functools.partial(self._one, explain, self._least(confidence), keep_size)
        words = self.saved.description.data.get("bands", ())
        scenes = scenes_of(list(inputs), self.bands, self.modality, words)
        return in_batches(lambda batch: [one(*batch[0])], scenes, 1)

    def evaluate(self, source: str, labels: str | None, split: str | None) -> Evaluation:
        from pvjax import console
        from pvjax.tasks.detect.metrics import score_boxes
        from pvjax.tasks.evaluation import known_classes, open_scenes, select

        dataset = open_scenes(self.saved.description, source, labels)
        chosen = select(dataset, self.saved.description, split)
        known = known_classes(self.saved.description, dataset)
        kept = ([s for s in dataset.shapes[index] if s.label in known] for index in chosen.indices)
        truths = [(boxes_of(k), np.array([known[s.label] for s in k], int)) for k in kept]
        rows = []
        with console.progress() as bar:
            for index in bar.track(chosen.indices, description="Scoring"):
                image = fit_bands(dataset.original(index), self.preprocessing)
                rows.append(self.network.find(image))
        found = {key: np.stack([row[key] for row in rows]) for key in rows[0]}
        scores = score_boxes(found, truths, self.classes, self.confidence)
        speed = self.network.frames_per_second(image)
        result = chosen.scored(
            self.classes, scores, confidence=self.confidence, frames_per_second=speed
        )
        return result._replace(
            summary=f"{result.summary} Precision, recall and F1 are at a confidence of "
            f"{self.confidence}. {speed:,.1f} frames a second."
        )

    def portable(self) -> Portable:
        """Every candidate's box and class scores. Suppression is left to the runtime."""

        def function(images: jax.Array) -> dict[str, jax.Array]:
            found = apply(self.network.module, self.network.variables, images / 255)
            boxes, scores = scored(found, images.shape[1:3])
            return {"boxes": boxes, "scores": scores}

        facts = {"classes": self.classes, "confidence": self.confidence, "iou": SUPPRESSED_IOU}
        return Portable(function, self.preprocessing, facts)

    def _least(self, confidence: float | None) -> float:
        if confidence is not None and not 0 < confidence < 1:
            raise InputError(f"the confidence {confidence} is not valid. Give one between 0 and 1.")
        return confidence or self.confidence

    def _one(
        self,
        explain: Path | None,
        confidence: float,
        keep_size: bool,
        scene: Sequence[Input],
        doubts: tuple[str, ...],
    ) -> Detections:
        path = scene[-1].path
        fields: dict[str, Any] = {"path": path, "visible": scene[0].path if scene[1:] else None}
        try:
            bands, more = read_scene(scene, self.bands, self.preprocessing.temperatures)
            boxes = self.detect(*bands, confidence=confidence, keep_size=keep_size)
        except InputError as error:
            return Detections(**fields, error=str(error))
        doubts += more
        if not keep_size and bands[-1].shape[1] > 2 * self.preprocessing.width:
            doubts += (
                f"is shrunk to the model's {self.preprocessing.width} pixels across. If faults "
                "get too small by that, give --keep-size.",
            )
        if explain:
            from pvjax.tasks import drawing

            target = picture_path(explain, path)
            write_atomic(target, drawing.png(side_by_side(bands, boxes)))
            fields["explanation"] = str(target)
        return Detections(**fields, boxes=tuple(boxes), warnings=doubts)
