"""A classifier's figures on labelled images, from the very predictions that `predict` gives."""

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pvjax import console
from pvjax.data.config import DataConfig
from pvjax.data.dataset import Dataset, prepare
from pvjax.data.inputs import Input
from pvjax.data.sources.folders import PARTS, some
from pvjax.data.sources.listing import class_key
from pvjax.data.splits import split
from pvjax.errors import InputError
from pvjax.schema import parse
from pvjax.tasks.classify.metrics import score_logits
from pvjax.weights.model_file import Description

if TYPE_CHECKING:
    from pvjax.tasks.classify.predictor import Classifier, Prediction


class Evaluation(NamedTuple):
    """`summary` says which images were scored. `flawless` is false if any could not be read."""

    summary: str
    document: dict[str, Any]
    predictions: list["Prediction"]
    flawless: bool


def evaluate(model: "Classifier", source: str, labels: str | None, part: str | None) -> Evaluation:
    dataset = prepare(parse(DataConfig, {"source": source, "labels": labels}, "--data"))
    part, indices, which = choose(dataset, model.saved.description, part)
    truth = _matched(dataset, indices, model.classes)
    indices, truth = indices[truth >= 0], truth[truth >= 0]

    inputs = (Input(dataset.paths[i], functools.partial(dataset.original, i)) for i in indices)
    with console.progress() as bar:
        predictions = list(bar.track(model.stream(inputs), len(indices), description="Scoring"))
    if error := next((p.error for p in predictions if p.error), None):
        raise InputError(f"{source} changed while it was being read: {error}")

    chances = np.array([[p.probabilities[name] for name in model.classes] for p in predictions])
    scores = score_logits(np.log(np.maximum(chances, 1e-300)), truth, model.classes)
    document = {"data": dataset.name, "split": part, "images": len(indices)}
    document |= {"classes": model.classes, **scores._asdict(), "skipped": dataset.skipped}
    document["predictions"] = [
        {"path": p.path, "truth": model.classes[label], "label": p.label}
        for p, label in zip(predictions, truth, strict=True)
    ]
    summary = f"Scored {len(indices):,} of the {len(dataset):,} images of {dataset.name}: {which}."
    return Evaluation(summary, document, predictions, not dataset.skipped)


def choose(
    dataset: Dataset, description: Description, part: str | None
) -> tuple[str, np.ndarray, str]:
    """The part, its images, and words for them. By default, none that the model has learnt."""
    own = description.split_of(dataset.fingerprint)
    if own and part != "all":
        part = part or "test"
        return part, getattr(split(dataset, own), part), f"the model's own {part} split"
    if own or description.data.get("name") == dataset.name:
        console.warn(
            f"the model was trained on {'these' if own else 'a set named like these'} images. "
            "Any that it has learnt flatter the figures."
        )
    if part is None or part == "all":
        return "all", np.arange(len(dataset)), "the whole set"
    if not len(indices := np.flatnonzero(dataset.parts == PARTS.index(part))):
        raise InputError(
            f"--split {part}: the model has no split of {dataset.name}, and the data marks no "
            f"{part} part itself. Use --split all, or give the training data unchanged."
        )
    return part, indices, f"the data's own {part} part"


def _matched(dataset: Dataset, indices: np.ndarray, classes: tuple[str, ...]) -> np.ndarray:
    """Each image's class among the model's, by name, or -1."""
    known = {class_key(name): label for label, name in enumerate(classes)}
    labels = dataset.labels[indices]
    truth = np.array([known.get(class_key(name), -1) for name in dataset.classes])[labels]
    foreign = [dataset.classes[label] for label in np.unique(labels[truth < 0])]
    if (truth < 0).all():
        raise InputError(
            f"the model knows no class of {dataset.name} ({some(foreign)}). "
            f"Name the classes as it does: {', '.join(classes)}."
        )
    if foreign:
        console.warn(
            f"left out {(truth < 0).sum():,} images of classes that the model does not know: "
            f"{some(foreign)}."
        )
    return truth
