"""A segmenter at work. `classes`, `predict` and a result's fields are the public API."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
from PIL import Image

from pvjax.data.inputs import Doubts, Images, Input, in_batches, inputs_of, read_scene, scenes_of
from pvjax.errors import InputError
from pvjax.storage.files import write_atomic
from pvjax.tasks.predictor import (
    Evaluation,
    Portable,
    Predictor,
    Result,
    picture_path,
    with_warnings,
)
from pvjax.tasks.segment.network import MaskNetwork, forward
from pvjax.tasks.segment.pictures import tinted
from pvjax.weights.model_file import SavedModel


@dataclass(frozen=True, kw_only=True)
class Segments(Result):
    """By class: a bool mask at the image's size, its share of the image, and its file if saved."""

    masks: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    shares: dict[str, float] = field(default_factory=dict)
    files: dict[str, str] = field(default_factory=dict)

    def document(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if value and key != "masks"}

    def rows(self, top: int) -> list[dict[str, Any]]:
        """For a table or CSV: a row for each class."""
        if self.error:
            return [{"path": self.path, "label": None, "share": None, "error": self.error}]
        return [
            {"path": self.path, "label": label, "share": share}
            | ({"file": self.files[label]} if self.files else {})
            | ({"explanation": self.explanation} if self.explanation else {})
            for label, share in self.shares.items()
        ]


class Segmenter(Predictor):
    options = ("explain", "masks")

    def __init__(self, saved: SavedModel) -> None:
        super().__init__(saved)
        self.network = MaskNetwork(saved)

    def predict(self, images: Images) -> list[Segments]:
        """Files are paired by name. Images in memory go in turn: visible, thermal, visible, ..."""
        return with_warnings(self._each(inputs_of(images), None, None))

    def stream(
        self, inputs: Iterable[Input], *, explain: Path | None = None, masks: Path | None = None
    ) -> Iterator[Segments]:
        """Results without their pixels, so that memory does not grow with their number."""
        return (replace(result, masks={}) for result in self._each(inputs, explain, masks))

    def evaluate(self, source: str, labels: str | None, split: str | None) -> Evaluation:
        """From the very masks that `predict` gives."""
        from pvjax import console
        from pvjax.tasks.evaluation import known_classes, open_scenes, select
        from pvjax.tasks.segment.metrics import score_masks

        dataset = open_scenes(self.saved.description, source, labels, for_pixels=True)
        chosen = select(dataset, self.saved.description, split)
        known = known_classes(self.saved.description, dataset)
        columns = [dataset.classes.index(name) for name in known]

        def found_and_true(index: int) -> tuple[np.ndarray, np.ndarray]:
            found = self.network.masks(*dataset.original(index))
            true = np.zeros_like(found)
            true[..., list(known.values())] = dataset.masks(index)[..., columns]
            return found, true

        with console.progress() as bar:
            pairs = map(found_and_true, bar.track(chosen.indices, description="Scoring"))
            return chosen.scored(self.classes, score_masks(pairs, self.classes))

    def portable(self) -> Portable:
        """Each pixel's probability for each class, at the model's size."""
        network = self.network

        def function(images: jax.Array) -> dict[str, jax.Array]:
            logits = forward(network.module, network.variables, images)
            return {"probabilities": jax.nn.sigmoid(logits)}

        return Portable(function, network.preprocessing, {"classes": self.classes})

    def _each(
        self, inputs: Iterable[Input], explain: Path | None, folder: Path | None
    ) -> Iterator[Segments]:
        one = functools.partial(self._one, explain, folder)
        words = self.saved.description.data.get("bands", ())
        scenes = scenes_of(list(inputs), self.bands, self.modality, words)
        return in_batches(lambda batch: [one(*batch[0])], scenes, 1)

    def _one(
        self, explain: Path | None, folder: Path | None, scene: Sequence[Input], doubts: Doubts
    ) -> Segments:
        from pvjax.tasks import drawing

        path = scene[-1].path
        try:
            bands, more = read_scene(scene, self.bands, self.preprocessing.temperatures)
        except InputError as error:
            return Segments(path=path, error=str(error))
        masks = dict(zip(self.classes, np.moveaxis(self.network.masks(*bands), -1, 0), strict=True))
        shares = {label: float(mask.mean()) for label, mask in masks.items()}
        result = Segments(path=path, masks=masks, shares=shares, warnings=doubts + more)
        if folder:
            stem = picture_path(folder, path).stem
            for number, (label, mask) in enumerate(masks.items()):
                result.files[label] = str(target := folder / f"{stem}-{number}.png")
                write_atomic(target, drawing.png(Image.fromarray(mask).convert("L")))
        if explain:
            target = picture_path(explain, path)
            write_atomic(target, drawing.png(tinted(bands[-1], masks.values())))
            result = replace(result, explanation=str(target))
        return result
