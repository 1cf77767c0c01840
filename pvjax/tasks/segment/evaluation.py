"""A segmenter's figures on labelled scenes, from the very masks that `predict` gives."""

import numpy as np

from pvjax import console
from pvjax.tasks.classify.evaluation import Evaluation
from pvjax.tasks.evaluation import choose_scenes
from pvjax.tasks.segment.metrics import score_masks
from pvjax.tasks.segment.network import MaskNetwork


def evaluate(network: MaskNetwork, source: str, labels: str | None, part: str | None) -> Evaluation:
    model = network.saved.description
    dataset, part, indices, known, summary = choose_scenes(model, source, labels, part)
    columns = [dataset.classes.index(name) for name in known]

    def found_and_true(index: int) -> tuple[np.ndarray, np.ndarray]:
        found = network.masks(*dataset.original(index))
        true = np.zeros_like(found)
        true[..., list(known.values())] = dataset.masks(index)[..., columns]
        return found, true

    with console.progress() as bar:
        pairs = map(found_and_true, bar.track(indices, description="Scoring"))
        scores = score_masks(pairs, model.classes)
    document = {"data": dataset.name, "split": part, "images": len(indices)}
    document |= {"classes": model.classes, **scores._asdict(), "skipped": dataset.skipped}
    return Evaluation(summary, document, [], not dataset.skipped)
