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
from pvjax.tasks.classify.network import Ensemble, Judgement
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
    """Run the wanted analyses of a trained model.

    Args:
        wanted: The value of `test.analyses`.
        dataset: The trial's data.
        splits: Its splits. `unknown` holds the images of the classes in `data.hold_out`.
        model: The calibrated model.
        test_logits: Its logits for the test split, `[N, classes]`.

    Returns:
        A table for each analysis, by its title.
    """
    tables, labels = {}, splits.labels[splits.test]
    calibration = model.description.calibration

    if "open_set" in wanted and calibration:
        ensemble = Ensemble(model)
        # The test images run again only if the model also measures their distance.
        known = Judgement(test_logits, distances=np.zeros(len(labels)))
        if any(network.known for network in ensemble.networks):
            known = _judge(ensemble, (dataset.original(i)[0] for i in splits.test))
        unknown = _judge(ensemble, (dataset.original(i)[0] for i in splits.unknown))
        distances = known.distances, unknown.distances
        tables[OPEN_SET] = open_set(known.logits, labels, unknown.logits, calibration, distances)

    if "robustness" in wanted:
        ensemble = Ensemble(model)
        predicted = [_predict_under_conditions(ensemble, dataset, index) for index in splits.test]
        correct = np.equal(predicted, labels[:, None])
        tables[ROBUSTNESS] = robustness(correct, labels, splits.classes)
    return tables


def open_set(
    known_logits: np.ndarray,
    labels: np.ndarray,
    unknown_logits: np.ndarray,
    fitted: Calibration,
    distances: tuple[ArrayLike, ArrayLike] = (0, 0),
) -> Table:
    """Measure how well the paper's rule and the fitted rule tell unknown faults from known ones.

    Args:
        known_logits: Those of the test images, `[N, classes]`.
        labels: Their labels, `[N]`.
        unknown_logits: Those of images of other classes, `[M, classes]`. M may be 0.
        fitted: The temperature and the threshold that were fitted on validation.
        distances: How far the known and the unknown images lie from the training images.

    Returns:
        A row for each rule: the fractions of unknown and of known images that it calls "other",
        the AUROC of the top probability, and the calibration error on the known images.
    """
    from sklearn.metrics import roc_auc_score  # It takes two seconds to import.

    known_distances, unknown_distances = distances
    table: Table = {}
    for name, rule in {"paper's rule": PAPER_RULE, "fitted rule": fitted}.items():
        confidence = probabilities(known_logits, rule.temperature).max(1)
        caught = auroc = None
        if len(unknown_logits):
            unknown_confidence = probabilities(unknown_logits, rule.temperature).max(1)
            scores = np.concatenate([confidence, unknown_confidence])
            is_known = np.arange(len(scores)) < len(known_logits)
            auroc = float(roc_auc_score(is_known, scores))
            caught = float(is_other(unknown_logits, rule, unknown_distances).mean())
        table[name] = {
            "Unknowns caught": caught,
            "Knowns lost": float(is_other(known_logits, rule, known_distances).mean()),
            "AUROC": auroc,
            "ECE": calibration_error(confidence, known_logits.argmax(1) == labels),
        }
    return table


def robustness(correct: np.ndarray, labels: np.ndarray, classes: tuple[str, ...]) -> Table:
    """Tabulate the accuracy on clean images, and its change under each simulated condition.

    Args:
        correct: `[N, 1 + conditions]`: whether each image is right when clean, and under each.
        labels: The images' labels, `[N]`.
        classes: The classes' names.

    Returns:
        The row "clean" and one for each condition, with a column for all classes together and one
        for each class that has images.
    """
    groups = {"All classes": correct}
    for label, name in enumerate(classes):
        groups[name] = correct[labels == label]
    accuracies = {name: rows.mean(0) for name, rows in groups.items() if len(rows)}

    table: Table = {"clean": {name: float(x[0]) for name, x in accuracies.items()}}
    for column, condition in enumerate(CONDITIONS, 1):
        table[condition] = {name: float(x[column] - x[0]) for name, x in accuracies.items()}
    return table


def _predict_under_conditions(ensemble: Ensemble, dataset: Dataset, index: int) -> list[int]:
    """Return the labels that one image gets when clean, and then under each condition."""
    picture = dataset.original(index)[0]
    rng = np.random.default_rng(index)  # So every model meets the same weather.
    pictures = [picture, *(corrupt(picture, rng) for corrupt in CONDITIONS.values())]

    # Some conditions leave a small picture as it is, so only the distinct ones are run.
    distinct = {each.tobytes(): each for each in pictures}
    predicted = _judge(ensemble, distinct.values()).logits.argmax(1)
    label_of = dict(zip(distinct, predicted, strict=True))
    return [label_of[each.tobytes()] for each in pictures]


def _judge(ensemble: Ensemble, pictures: Iterable[np.ndarray]) -> Judgement:
    """Run the ensemble on any number of decoded pictures, of which one batch is held at a time."""
    fitted = map(ensemble.fit, pictures)
    logits: list[np.ndarray] = []
    distances: list[float] = []
    while batch := list(islice(fitted, ensemble.batch_size)):
        judgement = ensemble.judge(batch)
        logits.extend(judgement.logits)
        distances.extend(judgement.distances)
    return Judgement(np.array(logits), np.array(distances))
