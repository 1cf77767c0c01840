"""The labelled scenes on which a detector or a segmenter is scored."""

from typing import NamedTuple

import numpy as np

from pvjax import console
from pvjax.data.config import DataConfig
from pvjax.data.scenes import SceneSet, prepare_scenes
from pvjax.data.sources.folders import PARTS, some
from pvjax.data.sources.listing import class_key
from pvjax.errors import InputError
from pvjax.schema import parse
from pvjax.weights.model_file import Description


class Chosen(NamedTuple):
    """`known` maps the data's classes to the model's numbers, and `summary` is for the user."""

    dataset: SceneSet
    part: str
    indices: np.ndarray
    known: dict[str, int]
    summary: str


def choose_scenes(model: Description, source: str, labels: str | None, part: str | None) -> Chosen:
    dataset = _prepared(model, source, labels)
    for problem in (*dataset.problems, *dataset.skipped):
        console.warn(problem)
    part, indices, which = _part(model, dataset, part)
    summary = f"Scored {len(indices):,} of the {len(dataset):,} scenes of {dataset.name}: {which}."
    return Chosen(dataset, part, indices, _known(model, dataset), summary)


def _prepared(model: Description, source: str, labels: str | None) -> SceneSet:
    shape = model.members[0].preprocessing
    guess = {1: "thermal", 3: "visible"}.get(shape.channels, "both")
    settings = {
        "source": source,
        "labels": labels,
        "size": (shape.height, shape.width),
        "paint": model.data.get("paint", 0),
        "modality": "both" if guess == "both" else model.data.get("modality"),
    }
    dataset = prepare_scenes(config := parse(DataConfig, settings, "--data"))
    if dataset.modality == "both" != guess:
        console.warn(f"{source} has pairs, and the model takes one image. It gets the {guess} one.")
        return prepare_scenes(config.model_copy(update={"modality": guess}))
    return dataset


def _part(model: Description, dataset: SceneSet, part: str | None) -> tuple[str, np.ndarray, str]:
    """The part, its scenes, and words for them. By default, none that the model has learnt."""
    own = model.split_of(dataset.fingerprint)
    if own and part != "all":
        part = part or "test"
        return part, getattr(dataset.split(own), part), f"the model's own {part} split"
    if own or model.data.get("name") == dataset.name:
        console.warn("the model may have learnt some of these images, which flatters the figures.")
    if part is None or part == "all":
        return "all", np.arange(len(dataset)), "the whole set"
    given = np.flatnonzero([scene.part == PARTS.index(part) for scene in dataset.scenes])
    if not len(given):
        raise InputError(f"--split {part}: {dataset.name} has no such part. Use --split all.")
    return part, given, f"the data's own {part} part"


def _known(model: Description, dataset: SceneSet) -> dict[str, int]:
    """Classes are matched by name."""
    labels = {class_key(name): label for label, name in enumerate(model.classes)}
    foreign = [name for name in dataset.classes if class_key(name) not in labels]
    if len(foreign) == len(dataset.classes):
        raise InputError(
            f"the model knows no class of {dataset.name} ({some(foreign)}). "
            f"Name the classes as it does: {', '.join(model.classes)}."
        )
    if foreign:
        console.warn(f"left out the classes that the model does not know: {some(foreign)}.")
    return {name: labels[class_key(name)] for name in dataset.classes if name not in foreign}
