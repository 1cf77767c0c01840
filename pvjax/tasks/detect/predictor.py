"""A detector at work. `classes`, `predict`, `detect` and a result's fields are the public API."""

import functools
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from pvjax.data.images import band_channels, fit_bands
from pvjax.data.inputs import Images, Input, in_batches, inputs_of
from pvjax.data.scene_inputs import read_scene, scenes_of
from pvjax.errors import InputError
from pvjax.files import write_atomic
from pvjax.tasks.detect.decoder import SUPPRESSED_IOU, scored
from pvjax.tasks.detect.network import BoxNetwork
from pvjax.tasks.detect.pictures import Box, named, side_by_side
from pvjax.tasks.portable import Portable
from pvjax.tasks.task import apply
from pvjax.weights.model_file import SavedModel

if TYPE_CHECKING:
    from pvjax.tasks.classify.evaluation import Evaluation

LARGEST_SIDE = 4096
CORNERS = ("x0", "y0", "x1", "y1")


@dataclass(frozen=True, kw_only=True)
class Detections:
    """One scene's boxes, best first. For a pair, `path` is the thermal image's."""

    path: str | None
    visible: str | None = None
    boxes: tuple[Box, ...] = ()
    warnings: tuple[str, ...] = ()
    explanation: str | None = None
    error: str | None = None

    def document(self) -> dict[str, Any]:
        boxes = {} if self.error else {"boxes": [box._asdict() for box in self.boxes]}
        return {key: value for key, value in vars(self).items() if value} | boxes

    def rows(self, top: int) -> list[dict[str, Any]]:
        """For a table or CSV: a row for each box, or one empty row."""
        blank = {"path": self.path} | dict.fromkeys(("label", "score", *CORNERS))
        blank |= {key: value for key in ("explanation", "error") if (value := getattr(self, key))}
        return [
            blank | {"label": label, "score": score} | dict(zip(CORNERS, box, strict=True))
            for label, score, box in self.boxes
        ] or [blank]


class Detector:
    """`bands` is 2 for a model of pairs. `modality` names a lone band, if the training did."""

    options = ("explain", "confidence", "keep_size")

    def __init__(self, saved: SavedModel) -> None:
        self.saved, self.classes = saved, saved.description.classes
        self.network = BoxNetwork(saved)
        self.preprocessing = self.network.preprocessing
        self.bands = len(band_channels(self.preprocessing.channels))
        self.modality: str | None = saved.description.data.get("modality")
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
        results = list(self.stream(inputs_of(images), confidence=confidence, keep_size=keep_size))
        for doubt, path in {d: r.path for r in reversed(results) for d in r.warnings}.items():
            warnings.warn(f"{path or 'An image'} {doubt}", stacklevel=2)
        return results

    def stream(
        self,
        inputs: Iterable[Input],
        *,
        explain: Path | None = None,
        confidence: float | None = None,
        keep_size: bool = False,
    ) -> Iterator[Detections]:
        one = functools.partial(self._one, explain, self._least(confidence), keep_size)
        scenes = scenes_of(list(inputs), self.bands, self.modality)
        return in_batches(lambda batch: [one(*batch[0])], scenes, 1)

    def evaluate(self, source: str, labels: str | None, split: str | None) -> "Evaluation":
        from pvjax.tasks.detect.evaluation import evaluate  # It needs the whole data layer.

        return evaluate(self, source, labels, split)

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
            bands, more = read_scene(scene, self.bands)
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
            from pvjax.tasks import drawing as pictures
            from pvjax.tasks.classify.task import explanation

            target = explanation.path_for(explain, path or "image")
            write_atomic(target, pictures.png(side_by_side(bands, boxes)))
            fields["explanation"] = str(target)
        return Detections(**fields, boxes=tuple(boxes), warnings=doubts)
