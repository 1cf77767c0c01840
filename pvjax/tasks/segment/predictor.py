"""A segmenter at work. `classes`, `predict` and a result's fields are the public API."""

import functools
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from PIL import Image

from pvjax.data.images import band_channels
from pvjax.data.inputs import Images, Input, in_batches, inputs_of
from pvjax.data.scene_inputs import Doubts, read_scene, scenes_of
from pvjax.errors import InputError
from pvjax.files import write_atomic
from pvjax.tasks.portable import Portable
from pvjax.tasks.segment.network import MaskNetwork, forward
from pvjax.weights.model_file import SavedModel

if TYPE_CHECKING:
    from pvjax.tasks.classify.evaluation import Evaluation

COLOURS = ((255, 59, 48), (10, 132, 255), (255, 214, 10), (191, 90, 242), (0, 230, 118))
TINT = 0.35


@dataclass(frozen=True, kw_only=True)
class Segments:
    """By class: a bool mask at the image's size, its share of the image, and its file if saved."""

    path: str | None
    masks: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    shares: dict[str, float] = field(default_factory=dict)
    files: dict[str, str] = field(default_factory=dict)
    warnings: Doubts = ()
    explanation: str | None = None
    error: str | None = None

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


class Segmenter:
    """`bands` is 2 for a model of pairs. `modality` names a lone band, if the training did."""

    options = ("explain", "masks")

    def __init__(self, saved: SavedModel) -> None:
        self.saved, self.classes = saved, saved.description.classes
        self.network = MaskNetwork(saved)
        self.bands = len(band_channels(self.network.preprocessing.channels))
        self.modality: str | None = saved.description.data.get("modality")

    def predict(self, images: Images) -> list[Segments]:
        """Files are paired by name. Images in memory go in turn: visible, thermal, visible, ..."""
        results = list(self._each(inputs_of(images), None, None))
        for doubt, path in {d: r.path for r in reversed(results) for d in r.warnings}.items():
            warnings.warn(f"{path or 'An image'} {doubt}", stacklevel=2)
        return results

    def stream(
        self, inputs: Iterable[Input], *, explain: Path | None = None, masks: Path | None = None
    ) -> Iterator[Segments]:
        """Results without their pixels, so that memory does not grow with their number."""
        return (replace(result, masks={}) for result in self._each(inputs, explain, masks))

    def evaluate(self, source: str, labels: str | None, split: str | None) -> "Evaluation":
        from pvjax.tasks.segment.evaluation import evaluate  # It needs the whole data layer.

        return evaluate(self.network, source, labels, split)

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
        scenes = scenes_of(list(inputs), self.bands, self.modality)
        return in_batches(lambda batch: [one(*batch[0])], scenes, 1)

    def _one(
        self, explain: Path | None, folder: Path | None, scene: Sequence[Input], doubts: Doubts
    ) -> Segments:
        from pvjax.tasks import drawing as pictures
        from pvjax.tasks.classify.task import explanation

        path = scene[-1].path
        try:
            bands, more = read_scene(scene, self.bands)
        except InputError as error:
            return Segments(path=path, error=str(error))
        masks = dict(zip(self.classes, np.moveaxis(self.network.masks(*bands), -1, 0), strict=True))
        shares = {label: float(mask.mean()) for label, mask in masks.items()}
        result = Segments(path=path, masks=masks, shares=shares, warnings=doubts + more)
        if folder:
            stem = explanation.path_for(folder, path or "image").stem
            for number, (label, mask) in enumerate(masks.items()):
                result.files[label] = str(target := folder / f"{stem}-{number}.png")
                write_atomic(target, pictures.png(Image.fromarray(mask).convert("L")))
        if explain:
            target = explanation.path_for(explain, path or "image")
            write_atomic(target, pictures.png(tinted(bands[-1], masks.values())))
            result = replace(result, explanation=str(target))
        return result


def tinted(picture: np.ndarray, masks: Iterable[np.ndarray]) -> Image.Image:
    """Each class under a colour of its own, red first."""
    pixels = np.broadcast_to(picture, (*picture.shape[:2], 3)).copy()
    for number, mask in enumerate(masks):
        pixels[mask] = (1 - TINT) * pixels[mask] + TINT * np.array(COLOURS[number % len(COLOURS)])
    return Image.fromarray(pixels)
