"""The tables that `test.analyses` asks for: unknown faults, and simulated field conditions."""

from collections.abc import Iterable
from itertools import islice

import numpy as np
from numpy.typing import ArrayLike

from pvjax.data.corrupt import CONDITIONS
from pvjax.data.dataset import Dataset
from pvjax.data.splits import Splits
from pvjax.tasks.classify.calibration import PAPER_RULE, is_other, probabilities
from pvjax.tasks.classify.metrics import calibration_error
from pvjax.tasks.classify.network import Ensemble
from pvjax.tasks.scores import Table
from pvjax.weights.model_file import Calibration, SavedModel

OPEN_SET = "Unknown faults"
ROBUSTNESS = "Robustness to simulated conditions: clean accuracy, then its change"


def analyse(
    wanted: tuple[str, ...],
    dataset: Dataset,
    splits: Splits,
    model: SavedModel,
    test_logits: np.ndarray,
) -> dict[str, Table]:
    tables, labels = {}, splits.labels[splits.test]
    if "open_set" in wanted and (fitted := model.description.calibration):
        ensemble, known = Ensemble(model), (test_logits, np.zeros(len(labels)))
        if any(network.known for network in ensemble.networks):
            known = _judged(ensemble, (dataset.original(i)[0] for i in splits.test))
        unknown = _judged(ensemble, (dataset.original(i)[0] for i in splits.unknown))
        tables[OPEN_SET] = open_set(known[0], labels, unknown[0], fitted, (known[1], unknown[1]))
    if "robustness" in wanted:
        ensemble = Ensemble(model)
        guesses = [_under_each_condition(ensemble, dataset, index) for index in splits.test]
        tables[ROBUSTNESS] = robustness(np.equal(guesses, labels[:, None]), labels, splits.classes)
    return tables


def open_set(
    known: np.ndarray,
    labels: np.ndarray,
    unknown: np.ndarray,
    fitted: Calibration,
    distances: tuple[ArrayLike, ArrayLike] = (0, 0),
) -> Table:
    """Both rules, from the logits of known and unknown images, and the `distances` of each.

    The AUROC is of the top probability, and the ECE of the known images.
    """
    from sklearn.metrics import roc_auc_score  # It takes two seconds to import.

    table: Table = {}
    for name, rule in {"paper's rule": PAPER_RULE, "fitted rule": fitted}.items():
        confidence = probabilities(known, rule.temperature).max(1)
        caught = auroc = None
        if len(unknown):
            scores = np.r_[confidence, probabilities(unknown, rule.temperature).max(1)]
            auroc = float(roc_auc_score(np.arange(len(scores)) < len(known), scores))
            caught = float(is_other(unknown, rule, distances[1]).mean())
        table[name] = {
            "Unknowns caught": caught,
            "Knowns lost": float(is_other(known, rule, distances[0]).mean()),
            "AUROC": auroc,
            "ECE": calibration_error(confidence, known.argmax(1) == labels),
        }
    return table


def robustness(correct: np.ndarray, labels: np.ndarray, classes: tuple[str, ...]) -> Table:
    """`correct` has a row for each image: clean, and then under each condition."""
    groups = {"All classes": correct} | {n: correct[labels == i] for i, n in enumerate(classes)}
    accuracy = {name: rows.mean(0) for name, rows in groups.items() if len(rows)}
    table: Table = {"clean": {name: float(row[0]) for name, row in accuracy.items()}}
    for i, condition in enumerate(CONDITIONS, 1):
        table[condition] = {name: float(row[i] - row[0]) for name, row in accuracy.items()}
    return table


def _under_each_condition(ensemble: Ensemble, dataset: Dataset, index: int) -> list[int]:
    """The classes given to one image. It seeds its weather, so every model meets the same."""
    picture, rng = dataset.original(index)[0], np.random.default_rng(index)
    pictures = [picture, *(corrupt(picture, rng) for corrupt in CONDITIONS.values())]
    distinct = {each.tobytes(): each for each in pictures}  # A small picture is not shrunk.
    guesses = dict(zip(distinct, _judged(ensemble, distinct.values())[0].argmax(1), strict=True))
    return [guesses[each.tobytes()] for each in pictures]


def _judged(ensemble: Ensemble, pictures: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    fitted, logits, distances = map(ensemble.fit, pictures), list[np.ndarray](), list[float]()
    while batch := list(islice(fitted, ensemble.batch_size)):
        rows, far = ensemble.judge(batch)
        logits.extend(rows)
        distances.extend(far)
    return np.array(logits), np.array(distances)
