"""A detector's figures on labelled scenes."""

from typing import TYPE_CHECKING

import numpy as np

from pvjax import console
from pvjax.data import scenes
from pvjax.data.annotations import boxes_of
from pvjax.data.config import DataConfig
from pvjax.data.images import fit_bands
from pvjax.data.layout import PARTS, some
from pvjax.data.listing import class_key
from pvjax.errors import InputError
from pvjax.inference.evaluation import Evaluation
from pvjax.schema import parse
from pvjax.tasks.box_metrics import Truth, score_boxes

if TYPE_CHECKING:
    from pvjax.inference.detector import Detector


def evaluate(model: "Detector", source: str, labels: str | None, part: str | None) -> Evaluation:
    shape = model.preprocessing
    guess = "both" if model.bands == 2 else "thermal" if shape.channels == 1 else "visible"
    settings = {
        "source": source,
        "labels": labels,
        "size": (shape.height, shape.width),
        "paint": model.saved.description.data.get("paint", 0),
        "modality": "both" if model.bands == 2 else model.modality,
    }
    dataset = scenes.prepare_scenes(config := parse(DataConfig, settings, "--data"))
    if dataset.modality == "both" != guess:
        console.warn(f"{source} has pairs, and the model takes one image. It gets the {guess} one.")
        dataset = scenes.prepare_scenes(config.model_copy(update={"modality": guess}))
    for problem in (*dataset.problems, *dataset.skipped):
        console.warn(problem)
    part, indices, which = _choose(model, dataset, part)
    truths = _truths(model, dataset, indices)

    rows = []
    with console.progress() as bar:
        for index in bar.track(indices, description="Scoring"):
            rows.append(model.network.find(image := fit_bands(dataset.original(index), shape)))
    found = {key: np.stack([row[key] for row in rows]) for key in rows[0]}
    scores = score_boxes(found, truths, model.classes, model.confidence)
    speed = model.network.frames_per_second(image)
    document = {"data": dataset.name, "split": part, "images": len(indices)}
    document |= {"classes": model.classes, **scores._asdict(), "skipped": dataset.skipped}
    document |= {"confidence": model.confidence, "frames_per_second": speed}
    summary = (
        f"Scored {len(indices):,} of the {len(dataset):,} scenes of {dataset.name}: {which}. "
        f"Precision, recall and F1 are at a confidence of {model.confidence}. "
        f"{speed:,.1f} frames a second."
    )
    return Evaluation(summary, document, [], not dataset.skipped)


def _choose(
    model: "Detector", dataset: scenes.SceneSet, part: str | None
) -> tuple[str, np.ndarray, str]:
    """The part, its scenes, and words for them. By default, none that the model has learnt."""
    description = model.saved.description
    own = description.split_of(dataset.fingerprint)
    if own and part != "all":
        part = part or "test"
        return part, getattr(dataset.split(own), part), f"the model's own {part} split"
    if own or description.data.get("name") == dataset.name:
        console.warn("the model may have learnt some of these images, which flatters the figures.")
    if part is None or part == "all":
        return "all", np.arange(len(dataset)), "the whole set"
    given = np.flatnonzero([scene.part == PARTS.index(part) for scene in dataset.scenes])
    if not len(given):
        raise InputError(f"--split {part}: {dataset.name} has no such part. Use --split all.")
    return part, given, f"the data's own {part} part"


def _truths(model: "Detector", dataset: scenes.SceneSet, indices: np.ndarray) -> list[Truth]:
    """The true boxes, with their classes matched to the model's by name."""
    known = {class_key(name): label for label, name in enumerate(model.classes)}
    foreign = [name for name in dataset.classes if class_key(name) not in known]
    if len(foreign) == len(dataset.classes):
        raise InputError(
            f"the model knows no class of {dataset.name} ({some(foreign)}). "
            f"Name the classes as it does: {', '.join(model.classes)}."
        )
    if foreign:
        console.warn(f"left out the classes that the model does not know: {some(foreign)}.")
    kept = ([s for s in dataset.shapes[index] if s.label not in foreign] for index in indices)
    return [(boxes_of(k), np.array([known[class_key(s.label)] for s in k], int)) for k in kept]
