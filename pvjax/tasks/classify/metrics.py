"""The figures of a classifier, from its logits."""

import numpy as np
from scipy.special import log_softmax

from pvjax.tasks.group_sums import SampleSums
from pvjax.tasks.scores import Scores

CALIBRATION_BINS = 15


def calibration_error(confidence: np.ndarray, correct: np.ndarray) -> float:
    """Σ |accuracy − confidence| over equal bins of confidence, weighted by their images."""
    bins = np.minimum((confidence * CALIBRATION_BINS).astype(int), CALIBRATION_BINS - 1)
    return float(abs(np.bincount(bins, correct - confidence)).sum() / len(bins))


def score_logits(logits: np.ndarray, labels: np.ndarray, classes: tuple[str, ...]) -> Scores:
    """Macro figures average over the classes that are present or predicted.

    `harmonic_f1` is the ResPNet paper's F1: the harmonic mean of macro precision and recall.
    """
    log_p = log_softmax(logits.astype(np.float64), axis=1)
    ranked = np.argsort(-log_p, axis=1, kind="stable")
    predicted = ranked[:, 0]
    confusion = np.zeros((len(classes), len(classes)), int)
    np.add.at(confusion, (labels, predicted), 1)
    # Not by scikit-learn: the jackknife scores a trial many times, and its checks cost the most.
    hits, claimed, support = confusion.diagonal(), confusion.sum(0), confusion.sum(1)
    totals = claimed, support, (claimed + support) / 2
    by_class, seen = [*(hits / np.maximum(n, 0.5) for n in totals), support], claimed + support > 0
    precision, recall, f1 = (figure[seen].mean() for figure in by_class[:3])
    metric_sums = class_sums(labels, predicted, len(classes))
    metric_sums["top3"] = SampleSums.of_mean(in_top3 := (ranked[:, :3] == labels[:, None]).any(1))
    metric_sums["nll"] = SampleSums.of_mean(surprise := -log_p[np.arange(len(labels)), labels])
    figures = {
        "top1": np.mean(predicted == labels),
        "top3": in_top3.mean(),
        "macro_f1": f1,
        "macro_precision": precision,
        "macro_recall": recall,
        "harmonic_f1": 2 * precision * recall / (precision + recall or 1),
        "ece": calibration_error(np.exp(log_p.max(1)), predicted == labels),
        "nll": surprise.mean(),
    }
    columns = ("precision", "recall", "f1", "support")
    per_class: dict[str, dict[str, float | None]] = {
        name: dict(zip(columns, map(float, row), strict=True))
        for name, *row in zip(classes, *by_class, strict=True)
    }
    plain = {key: float(value) for key, value in figures.items()}
    return Scores(plain, per_class, confusion.tolist(), metric_sums=metric_sums)


def class_sums(labels: np.ndarray, predicted: np.ndarray, classes: int) -> dict[str, SampleSums]:
    """The figures that depend on the top class alone, image by image."""
    true, claimed = (np.arange(classes) == column[:, None] for column in (labels, predicted))
    hits, seen = true & claimed, (true | claimed).any(0)
    return {
        "top1": SampleSums.of_mean(predicted == labels),
        "macro_f1": SampleSums(2 * hits, true.astype(int) + claimed, seen),
        "macro_precision": SampleSums(hits, claimed, seen),
        "macro_recall": SampleSums(hits, true, seen),
    }
