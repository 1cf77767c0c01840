"""Tells faulty images from healthy ones, by a threshold that is fitted to a target recall."""

import math
from collections.abc import Sequence

import numpy as np

from pvjax.data.sources.listing import class_key
from pvjax.errors import unknown
from pvjax.tasks.group_sums import SampleSums
from pvjax.tasks.scores import Scores
from pvjax.weights.model_file import FaultRule

HEALTHY_NAMES = ("no-anomaly", "normal", "clean", "healthy", "ok", "defect-0")
"""The class names that mean "no fault" unless the user names others. The last is ELPV's."""

RECALL, PRECISION = "fault_recall", "fault_precision"
"""The keys of the two metrics."""


def healthy_classes(classes: Sequence[str], given: Sequence[str], key: str) -> tuple[str, ...]:
    """Return the classes that the user has named as healthy, or else any with a usual name.

    Args:
        classes: All the classes.
        given: The user's names, if any.
        key: The setting or the flag that gave them, for the error.

    Raises:
        InputError: One of the given names is no class.
    """
    known = set(map(class_key, classes))
    for name in given:
        if class_key(name) not in known:
            raise unknown(f"{key} class", name, classes)
    wanted = set(map(class_key, given or HEALTHY_NAMES))
    return tuple(name for name in classes if class_key(name) in wanted)


def faults_needed(recall: float) -> int:
    """Count the faulty validation images without which no threshold can promise this recall."""
    return math.ceil(round(recall / (1 - recall), 6))


def fit_threshold(scores_of_faults: np.ndarray, recall: float) -> float:
    """Return the highest threshold that new faults reach with a probability of at least `recall`.

    A new fault scores under the k-th lowest of n others with a probability of k / (n + 1), for any
    distribution of scores. The plain quantile would miss a little more than that allows.

    Args:
        scores_of_faults: The fault probability of each faulty validation image, `[n]`. With fewer
            than `faults_needed`, the result is the lowest of them.
        recall: The target.
    """
    k = math.floor(round((1 - recall) * (len(scores_of_faults) + 1), 6))
    return float(np.sort(scores_of_faults)[max(k, 1) - 1])


def score_faults(scores: np.ndarray, is_faulty: np.ndarray, rule: FaultRule) -> Scores:
    """Measure a threshold's recall and precision. One that would be 0 / 0 is left out.

    Args:
        scores: Each image's probability of a fault, `[N]`.
        is_faulty: Whether it has one, `[N]`.
        rule: The threshold.
    """
    is_flagged = scores >= rule.threshold
    sums = {}
    if is_faulty.any():
        sums[RECALL] = SampleSums.of_mean(is_flagged, among=is_faulty)
    if is_flagged.any():
        sums[PRECISION] = SampleSums.of_mean(is_faulty, among=is_flagged)
    return Scores(
        metrics={name: float(each.ratios[0]) for name, each in sums.items()},
        metric_sums=sums,
        faults=rule.model_dump(mode="json") | {"curve": precision_curve(scores, is_faulty)},
    )


def precision_curve(scores: np.ndarray, is_faulty: np.ndarray) -> list[float]:
    """Return the precision of the highest threshold that finds 1%, 2%, ... 100% of the faults."""
    of_faults, of_all = np.sort(scores[is_faulty]), np.sort(scores)
    if not len(of_faults):
        return []
    to_find = np.ceil(np.arange(1, 101) * len(of_faults) / 100).astype(int)
    thresholds = of_faults[-to_find]
    found = len(of_faults) - np.searchsorted(of_faults, thresholds)
    flagged = len(of_all) - np.searchsorted(of_all, thresholds)
    return (found / flagged).round(4).tolist()
