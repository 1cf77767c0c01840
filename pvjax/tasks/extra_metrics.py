"""The metrics that `test.metrics` names: two from scikit-learn, and a user's own functions."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from pvjax.config import plugins
from pvjax.errors import InputError

MetricFunction = Callable[[np.ndarray, np.ndarray], float]
"""From probabilities `[N, classes]` and labels `[N]`, or bool `[N, classes]`, to a number."""

LOSS_WORDS = {"cost", "loss", "error"}
"""A function with one of these words in its name is better when lower."""

_TAKEN_NAMES = {
    *("top1", "top3", "macro_f1", "macro_precision", "macro_recall", "harmonic_f1", "micro_f1"),
    *("exact_match", "ece", "nll", "loss", "fault_recall", "fault_precision"),
    *("name", "variant", "seed", "fold", "status", "dir", "error", "model", "params", "gmacs"),
}
"""Our own metrics, and the other columns of `results.csv`."""


def auroc(probabilities: np.ndarray, labels: np.ndarray) -> float:
    """Return the area under the ROC curve of each class against the others, averaged."""
    from sklearn.metrics import roc_auc_score  # It takes two seconds to import.

    return _mean_over_classes(roc_auc_score, probabilities, labels)


def average_precision(probabilities: np.ndarray, labels: np.ndarray) -> float:
    """Return the average precision of each class against the others, averaged."""
    from sklearn.metrics import average_precision_score

    return _mean_over_classes(average_precision_score, probabilities, labels)


BUILT_IN: dict[str, MetricFunction] = {"auroc": auroc, "average_precision": average_precision}


def metric_key(name: str) -> str:
    """Return a metric's key in the results: `parts:cost` is stored as `cost`."""
    return name.rpartition(":")[2]


def named_metrics(listed: Iterable[str], monitor: str | None) -> list[str]:
    """Return the entries of `test.metrics`, and `train.monitor` if it could be one of them."""
    names = list(listed)
    if monitor and (monitor in BUILT_IN or ":" in monitor):
        names.append(monitor)
    return list(dict.fromkeys(names))


def metric_functions(names: Iterable[str]) -> dict[str, MetricFunction]:
    """Find the functions of these names, importing a user's, and return them by `metric_key`.

    Raises:
        InputError: A name is unknown, or its key is taken.
    """
    functions: dict[str, MetricFunction] = {}
    for name in names:
        function, key = plugins.function(name, "test.metrics", BUILT_IN), metric_key(name)
        if key in functions or key in _TAKEN_NAMES or (key in BUILT_IN and name != key):
            raise InputError(
                f"test.metrics: {name} would be reported as {key!r}, and that name is taken. "
                "Rename the function."
            )
        functions[key] = function
    return functions


def is_loss(key: str, function: MetricFunction) -> bool:
    """Tell whether a metric is better when lower, by its `lower_is_better` or else by its name."""
    has_loss_word = not LOSS_WORDS.isdisjoint(key.lower().split("_"))
    return bool(getattr(function, "lower_is_better", has_loss_word))


def fingerprint_of(key: str, function: MetricFunction, labels: np.ndarray, classes: int) -> str:
    """Identify a metric by its value for fixed predictions, so that an edit of it is noticed.

    Args:
        key: The metric's key.
        function: Its function.
        labels: The labels of some images.
        classes: The number of classes.

    Raises:
        InputError: The function fails, or returns anything but one number.
    """
    if key in BUILT_IN:
        return "scikit-learn"
    probabilities = np.random.default_rng(0).dirichlet(np.full(classes, 0.5), len(labels))
    try:
        value = float(function(probabilities, labels.copy()))
    except Exception as error:  # A user's function may raise anything.
        raise InputError(
            f"test.metrics: {key} fails ({plugins.describe(error)}). Have it take probabilities "
            f"of shape {probabilities.shape} and labels of shape {labels.shape}, and return one "
            "number."
        ) from error
    return f"{value:.6g}, better when {'lower' if is_loss(key, function) else 'higher'}"


def _mean_over_classes(score: Callable, probabilities: np.ndarray, labels: np.ndarray) -> float:
    """Average a binary metric over the classes that some of the images have, but not all."""
    has_class = labels if labels.ndim == 2 else labels[:, None] == np.arange(probabilities.shape[1])
    scorable = np.flatnonzero(has_class.any(0) & ~has_class.all(0))
    values = [score(has_class[:, label], probabilities[:, label]) for label in scorable]
    return float(np.mean(values)) if values else math.nan
