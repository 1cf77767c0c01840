"""Predicts, evaluates and exports with a trained segmenter.

`Segmenter.classes`, `predict` and the fields of a result are public API.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from PIL import Image

from pvjax import console
from pvjax.data.inputs import Images, Input, in_batches, inputs_of, read_scene, scenes_of
from pvjax.errors import InputError
from pvjax.storage.files import write_atomic
from pvjax.tasks.predictor import (
    Evaluation,
    Portable,
    Predictor,
    Result,
    ScoreRows,
    picture_path,
    with_warnings,
)
from pvjax.tasks.segment.network import MaskNetwork, forward
from pvjax.tasks.segment.pictures import tinted
from pvjax.weights.model_file import SavedModel

if TYPE_CHECKING:
    from pvjax.data.shapes import Annotated
    from pvjax.tasks.scores import Scores


@dataclass(frozen=True, kw_only=True)
class Segments(Result):
    """What a segmenter found in one scene. Each dict has an entry per class.

    Attributes:
        masks: The class's pixels, bool [H, W] at the size of the image.
        shares: The fraction of the image that the class covers.
        files: The path of the mask's PNG, if the masks were saved.
    """

    masks: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    shares: dict[str, float] = field(default_factory=dict)
    files: dict[str, str] = field(default_factory=dict)

    def document(self) -> dict[str, Any]:
        """Return the result for JSON, without the pixels of the masks."""
        return {key: value for key, value in vars(self).items() if value and key != "masks"}

    def rows(self, top: int) -> list[dict[str, Any]]:
        """Return a table row for each class, or one row with the error."""
        if self.error:
            return [{"path": self.path, "label": None, "share": None, "error": self.error}]
        rows = []
        for label, fraction in self.shares.items():
            row = {"path": self.path, "label": label, "share": fraction}
            if self.files:
                row["file"] = self.files[label]
            if self.explanation:
                row["explanation"] = self.explanation
            rows.append(row)
        return rows


class Segmenter(Predictor):
    """A trained segmenter, as `pvjax.load` returns it.

    Attributes:
        classes: The names of its classes.
    """

    options = ("explain", "masks")

    def __init__(self, saved: SavedModel) -> None:
        super().__init__(saved)
        self.network = MaskNetwork(saved)

    def predict(self, images: Images) -> list[Segments]:
        """Segment files, folders or images in memory.

        Args:
            images: The inputs. For a model of pairs, files are paired by name, and images in
                memory must alternate: visible, thermal, visible, ...

        Returns:
            A result per scene. That of an unreadable or unpaired image has only an `error`.
        """
        return with_warnings(self._predict_scenes(inputs_of(images), None, None))

    def stream(
        self, inputs: Iterable[Input], *, explain: Path | None = None, masks: Path | None = None
    ) -> Iterator[Segments]:
        """Yield results one by one, without their pixels, so that memory does not grow.

        Args:
            inputs: The images.
            explain: A folder for pictures in which each class is tinted.
            masks: A folder for a PNG of each mask.
        """
        results = self._predict_scenes(inputs, explain, masks)
        return (replace(result, masks={}) for result in results)

    def evaluate(self, source: str, labels: str | None, split: str | None) -> Evaluation:
        """Score the masks that `predict` gives on labelled scenes.

        Args:
            source: The data, as for `--data`.
            labels: A label file to use in place of the source's own.
            split: `train`, `val`, `test` or `all`. By default it is the test split of the data
                that the model was trained on, and all of any other data.
        """
        # These are slow to import, and prediction does not need them.
        from pvjax.tasks.evaluation import known_classes, open_scenes, select

        description = self.saved.description
        dataset = open_scenes(description, source, labels, for_pixels=True)
        chosen = select(dataset, description, split)
        class_numbers = known_classes(description, dataset)
        with console.progress() as bar:
            tracked = bar.track(chosen.indices, description="Scoring")
            return chosen.scored(self.classes, self._score(dataset, tracked, class_numbers))

    def run_on(
        self,
        dataset: "Annotated",
        indices: np.ndarray,
        class_numbers: Mapping[str, int],
        metrics: Mapping[str, Any],
    ) -> ScoreRows:
        """Return a function that segments and scores any part of these scenes. It keeps no mask."""
        return lambda rows: self._score(dataset, indices[rows], class_numbers)

    def _score(
        self, dataset: "Annotated", indices: Iterable[int], class_numbers: Mapping[str, int]
    ) -> "Scores":
        """Segment labelled scenes one by one, and score the masks."""
        from pvjax.tasks.segment.metrics import score_masks, true_and_ignored

        def predicted_and_true(index: int) -> tuple[np.ndarray, np.ndarray]:
            true, ignored = true_and_ignored(dataset, index, self.classes, class_numbers)
            return self.network.masks(*dataset.original(index)) & ~ignored, true

        return score_masks(map(predicted_and_true, indices), self.classes)

    def portable(self) -> Portable:
        """Return the function to export, which gives each pixel's probability for each class."""
        network = self.network

        def function(images: jax.Array) -> dict[str, jax.Array]:
            logits = forward(network.module, network.variables, images)
            return {"probabilities": jax.nn.sigmoid(logits)}

        return Portable(function, network.preprocessing, {"classes": self.classes})

    def _predict_scenes(
        self, inputs: Iterable[Input], explain: Path | None, mask_folder: Path | None
    ) -> Iterator[Segments]:
        """Group the inputs into scenes, and predict one scene at a time."""
        band_names = self.saved.description.data.get("bands", ())
        scenes = scenes_of(list(inputs), self.bands, self.modality, band_names)

        def predict_batch(batch: Sequence[Any]) -> list[Segments]:
            [(scene, warnings)] = batch
            return [self._predict_scene(scene, warnings, explain, mask_folder)]

        return in_batches(predict_batch, scenes, 1)

    def _predict_scene(
        self,
        scene: Sequence[Input],
        warnings: tuple[str, ...],
        explain: Path | None,
        mask_folder: Path | None,
    ) -> Segments:
        """Read and segment one scene. An error in reading it becomes its result."""
        from pvjax.tasks import drawing  # This imports OpenCV, which is slow.

        path = scene[-1].path
        try:
            bands, read_warnings = read_scene(scene, self.bands, self.preprocessing.temperatures)
        except InputError as error:
            return Segments(path=path, error=str(error))
        planes = np.moveaxis(self.network.masks(*bands), -1, 0)
        masks = dict(zip(self.classes, planes, strict=True))

        files = {}
        if mask_folder:
            stem = picture_path(mask_folder, path).stem
            for number, (label, mask) in enumerate(masks.items()):
                file = mask_folder / f"{stem}-{number}.png"
                write_atomic(file, drawing.png(Image.fromarray(mask).convert("L")))
                files[label] = str(file)
        explanation = None
        if explain:
            picture = picture_path(explain, path)
            write_atomic(picture, drawing.png(tinted(bands[-1], masks.values())))
            explanation = str(picture)
        return Segments(
            path=path,
            masks=masks,
            shares={label: float(mask.mean()) for label, mask in masks.items()},
            files=files,
            warnings=warnings + read_warnings,
            explanation=explanation,
        )
