"""The tables that `test.analyses` asks for: unknown faults, and simulated field conditions."""

from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np
from sklearn.metrics import roc_auc_score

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
        unknown = _logits(Ensemble(model), (dataset.original(i)[0] for i in splits.unknown))
        tables[OPEN_SET] = open_set(test_logits, labels, unknown, fitted)
    if "robustness" in wanted:
        logits = _logits(Ensemble(model), _under_each_condition(dataset, splits.test))
        correct = logits.argmax(1).reshape(len(labels), -1) == labels[:, None]
        tables[ROBUSTNESS] = robustness(correct, labels, splits.classes)
    return tables


def open_set(
    known: np.ndarray, labels: np.ndarray, unknown: np.ndarray, fitted: Calibration
) -> Table:
    """Both rules, from the logits of known and unknown images. The ECE is of the known ones."""
    table: Table = {}
    for name, rule in {"paper's rule": PAPER_RULE, "fitted rule": fitted}.items():
        confidence = probabilities(known, rule.temperature).max(1)
        caught = auroc = None
        if len(unknown):
            scores = np.r_[confidence, probabilities(unknown, rule.temperature).max(1)]
            auroc = float(roc_auc_score(np.arange(len(scores)) < len(known), scores))
            caught = float(is_other(unknown, rule).mean())
        table[name] = {
            "Unknowns caught": caught,
            "Knowns lost": float(is_other(known, rule).mean()),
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


def _under_each_condition(dataset: Dataset, test: np.ndarray) -> Iterator[np.ndarray]:
    """The weather is seeded by the image, so every model meets the same."""
    for index in test:
        picture, rng = dataset.original(index)[0], np.random.default_rng(index)
        yield picture
        yield from (corrupt(picture, rng) for corrupt in CONDITIONS.values())


def _logits(ensemble: Ensemble, pictures: Iterable[np.ndarray]) -> np.ndarray:
    fitted, rows = map(ensemble.fit, pictures), list[np.ndarray]()
    while batch := list(islice(fitted, ensemble.batch_size)):
        rows.extend(ensemble.logits(batch))
    return np.array(rows)
