"""A detector's figures on labelled scenes."""

from typing import TYPE_CHECKING

import numpy as np

from pvjax import console
from pvjax.data.annotations import boxes_of
from pvjax.data.images import fit_bands
from pvjax.tasks.classify.evaluation import Evaluation
from pvjax.tasks.detect.metrics import score_boxes
from pvjax.tasks.evaluation import choose_scenes

if TYPE_CHECKING:
    from pvjax.tasks.detect.predictor import Detector


def evaluate(model: "Detector", source: str, labels: str | None, part: str | None) -> Evaluation:
    description, shape = model.saved.description, model.preprocessing
    dataset, part, indices, known, summary = choose_scenes(description, source, labels, part)
    kept = ([s for s in dataset.shapes[index] if s.label in known] for index in indices)
    truths = [(boxes_of(k), np.array([known[s.label] for s in k], int)) for k in kept]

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
    summary += (
        f" Precision, recall and F1 are at a confidence of {model.confidence}. "
        f"{speed:,.1f} frames a second."
    )
    return Evaluation(summary, document, [], not dataset.skipped)
