"""The labelled samples on which a trained model is scored."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pvjax import console
from pvjax.config.schema import parse
from pvjax.data.config import DataConfig
from pvjax.data.dataset import Dataset
from pvjax.data.shapes import Annotated, open_annotated
from pvjax.data.sources.folders import PARTS, some
from pvjax.data.sources.listing import class_key
from pvjax.errors import InputError
from pvjax.tasks.leaks import learnt
from pvjax.tasks.predictor import Evaluation, Result
from pvjax.tasks.scores import Scores
from pvjax.weights.model_file import Description


@dataclass(frozen=True)
class Selection:
    """Some samples of a dataset, the name of their part, and `words` for them."""

    dataset: Dataset
    part: str
    indices: np.ndarray
    words: str

    def where(self, kept: np.ndarray) -> "Selection":
        return replace(self, indices=self.indices[kept])

    def scored(
        self, classes: tuple[str, ...], scores: Scores, results: Sequence[Result] = (), **more: Any
    ) -> Evaluation:
        dataset, count = self.dataset, len(self.indices)
        things = "scenes" if dataset.index.sequential else "images"
        summary = (
            f"Scored {count:,} of the {len(dataset):,} {things} of {dataset.name}: {self.words}."
        )
        document = {"data": dataset.name, "split": self.part, "images": count, "classes": classes}
        document |= {**scores.document(), "skipped": dataset.skipped, **more}
        if dataset.index.sequential:
            document["skipped_shapes"] = dataset.skipped_shapes
        return Evaluation(summary, document, results, not dataset.skipped)


def select(dataset: Dataset, model: Description, part: str | None) -> Selection:
    """By default, no sample that the model has learnt."""
    dataset.announce()
    own = model.split_of(dataset.fingerprint)
    if own and part != "all":
        part = part or "test"
        indices = getattr(dataset.split(own), part)
        return Selection(dataset, part, indices, f"the model's own {part} split")
    if part is None or part == "all":
        chosen = Selection(dataset, "all", np.arange(len(dataset)), "the whole set")
    elif len(indices := np.flatnonzero(dataset.parts == PARTS.index(part))):
        chosen = Selection(dataset, part, indices, f"the data's own {part} part")
    else:
        raise InputError(
            f"--split {part}: the model has no split of {dataset.name}, and the data marks no "
            f"{part} part itself. Use --split all, or give the training data unchanged."
        )
    known = learnt(model, dataset, chosen.indices)
    if known is not None and known.any():
        console.warn(
            f"the model was trained on {known.sum():,} of these images, which flatters the figures."
        )
    elif known is None and model.data.get("name") == dataset.name:
        console.warn(
            "the model was trained on a set named like these images. Any that it has learnt "
            "flatter the figures."
        )
    return chosen


def known_classes(model: Description, dataset: Dataset) -> dict[str, int]:
    """The model's number for each of the data's classes that it knows by name."""
    labels = {class_key(name): label for label, name in enumerate(model.classes)}
    for name, line in dataset.index.numbered.items():  # Earlier releases kept a class's number.
        if class_key(line) in labels:
            labels[class_key(name)] = labels[class_key(line)]
    foreign = [name for name in dataset.classes if class_key(name) not in labels]
    if len(foreign) == len(dataset.classes):
        raise InputError(
            f"the model knows no class of {dataset.name} ({some(foreign)}). "
            f"Name the classes as it does: {', '.join(model.classes)}."
        )
    if foreign:
        console.warn(f"left out the classes that the model does not know: {some(foreign)}.")
    return {name: labels[class_key(name)] for name in dataset.classes if name not in foreign}


def open_scenes(
    model: Description, source: str, labels: str | None, for_pixels: bool = False
) -> Annotated:
    """Labelled scenes at the model's size, and in its bands."""
    shape = model.members[0].preprocessing
    guess = {1: "thermal", 3: "visible"}.get(shape.channels, "both")
    settings = {
        "source": source,
        "labels": labels,
        "size": (shape.height, shape.width),
        "temperatures": shape.temperatures,
        "bands": model.data.get("bands", ()),
        "paint": model.data.get("paint", 0),
        "modality": "both" if guess == "both" else model.data.get("modality"),
    }
    dataset = open_annotated(config := parse(DataConfig, settings, "--data"), for_pixels)
    if dataset.modality == "both" != guess:
        console.warn(f"{source} has pairs, and the model takes one image. It gets the {guess} one.")
        return open_annotated(config.model_copy(update={"modality": guess}), for_pixels)
    return dataset
