"""The metrics of a classifier, from its logits.

They are computed here and not by scikit-learn, because a report's jackknife scores each trial many
times, and scikit-learn's input checks would then cost more than all the rest.
"""

import numpy as np
from scipy.special import log_softmax

from pvjax.tasks.group_sums import SampleSums
from pvjax.tasks.scores import Scores, Table

CALIBRATION_BINS = 15


def calibration_error(confidence: np.ndarray, correct: np.ndarray) -> float:
    """Return the ECE: the mean of |accuracy − confidence| over equal bins, weighted by size.

    Args:
        confidence: Each image's top probability, `[N]`.
        correct: Whether its top class is the true one, `[N]`.
    """
    bins = np.minimum((confidence * CALIBRATION_BINS).astype(int), CALIBRATION_BINS - 1)
    gaps = np.bincount(bins, weights=correct - confidence)
    return float(abs(gaps).sum() / len(bins))


def score_logits(logits: np.ndarray, labels: np.ndarray, classes: tuple[str, ...]) -> Scores:
    """Score a classifier.

    Args:
        logits: `[N, classes]`.
        labels: `[N]`.
        classes: The classes' names.

    Returns:
        The metrics, a row for each class, and the confusion matrix. Macro averages are over the
        classes that are present or predicted. `harmonic_f1` is the ResPNet paper's F1: the
        harmonic mean of macro precision and macro recall.
    """
    # What each image contributes.
    log_p = log_softmax(logits.astype(np.float64), axis=1)
    ranked = np.argsort(-log_p, axis=1, kind="stable")
    predicted = ranked[:, 0]
    correct = predicted == labels
    in_top3 = (ranked[:, :3] == labels[:, None]).any(1)
    nll = -log_p[np.arange(len(labels)), labels]

    # The metrics of each class. Where a total is zero, so are the hits, and the ratio is 0.
    confusion = np.zeros((len(classes), len(classes)), int)
    np.add.at(confusion, (labels, predicted), 1)
    hits, predictions, support = confusion.diagonal(), confusion.sum(0), confusion.sum(1)
    precision = hits / np.maximum(predictions, 1)
    recall = hits / np.maximum(support, 1)
    f1 = 2 * hits / np.maximum(predictions + support, 1)
    columns = {"precision": precision, "recall": recall, "f1": f1, "support": support}
    per_class: Table = {}
    for label, name in enumerate(classes):
        per_class[name] = {column: float(values[label]) for column, values in columns.items()}

    occurs = predictions + support > 0
    macro_precision, macro_recall = precision[occurs].mean(), recall[occurs].mean()
    metrics = {
        "top1": correct.mean(),
        "top3": in_top3.mean(),
        "macro_f1": f1[occurs].mean(),
        "macro_precision": macro_precision,
        "macro_recall": macro_recall,
        "harmonic_f1": 2 * macro_precision * macro_recall / (macro_precision + macro_recall or 1),
        "ece": calibration_error(np.exp(log_p.max(1)), correct),
        "nll": nll.mean(),
    }

    metric_sums = class_sums(labels, predicted, len(classes))
    metric_sums |= {"top3": SampleSums.of_mean(in_top3), "nll": SampleSums.of_mean(nll)}
    return Scores(
        metrics={name: float(value) for name, value in metrics.items()},
        per_class=per_class,
        confusion=confusion.tolist(),
        metric_sums=metric_sums,
    )


def class_sums(labels: np.ndarray, predicted: np.ndarray, classes: int) -> dict[str, SampleSums]:
    """Express the metrics that depend only on the top class as sums over the images.

    Args:
        labels: The true classes, `[N]`.
        predicted: The predicted classes, `[N]`.
        classes: The number of classes.
    """
    is_true = np.arange(classes) == labels[:, None]
    is_predicted = np.arange(classes) == predicted[:, None]
    hits, occurs = is_true & is_predicted, (is_true | is_predicted).any(0)
    return {
        "top1": SampleSums.of_mean(predicted == labels),
        "macro_f1": SampleSums(2 * hits, is_true.astype(int) + is_predicted, occurs),
        "macro_precision": SampleSums(hits, is_predicted, occurs),
        "macro_recall": SampleSums(hits, is_true, occurs),
    }
