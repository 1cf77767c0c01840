"""Temperature scaling, and the two rules that label an image "other" for a fault never seen."""

import math

import numpy as np
from numpy.typing import ArrayLike

from pvjax.weights.model_file import Calibration

PAPER_RULE = Calibration(temperature=1, threshold=0.3)
"""The rule of `--other paper`: an uncalibrated top probability under 0.3."""

KNOWNS_LOST = 0.05
"""The fraction of images of known classes that may fall under the fitted threshold."""

TEMPERATURE_BOUNDS = (0.02, 50.0)
BISECTIONS = 24
"""This many find a temperature within those bounds to about seven digits."""


def probabilities(logits: np.ndarray, temperature: float) -> np.ndarray:
    """Return softmax(logits / temperature) along the last axis, in float64."""
    scaled = logits.astype(np.float64) / temperature
    weights = np.exp(scaled - scaled.max(-1, keepdims=True))
    return weights / weights.sum(-1, keepdims=True)


def is_other(logits: np.ndarray, rule: Calibration, distances: ArrayLike = 0) -> np.ndarray:
    """Tell for each image whether a rule rejects it.

    Args:
        logits: `[..., classes]`. An image is rejected if its top probability is under the
            rule's threshold.
        rule: `PAPER_RULE`, or a model's fitted calibration.
        distances: Each image's `foreign.distance`. A fitted rule also rejects those over 1.
    """
    is_doubtful = probabilities(logits, rule.temperature).max(-1) < (rule.threshold or 0)
    if rule is PAPER_RULE:
        return is_doubtful
    return is_doubtful | np.greater(distances, 1)


def calibrate(logits: np.ndarray, labels: np.ndarray) -> Calibration:
    """Fit a temperature and a threshold on the validation split.

    Args:
        logits: `[N, classes]`.
        labels: `[N]`.

    Returns:
        The temperature with the least cross-entropy (Guo et al.), and the threshold on the top
        probability that all but `KNOWNS_LOST` of new images are expected to pass.
    """
    temperature = _best_temperature(logits.astype(np.float64), labels)

    # A new image falls under the k-th lowest of n with a chance of k/(n + 1): Weibull's quantile.
    confidence = probabilities(logits, temperature).max(1)
    threshold = float(np.quantile(confidence, KNOWNS_LOST, method="weibull"))
    return Calibration(temperature=temperature, threshold=threshold)


def _best_temperature(logits: np.ndarray, labels: np.ndarray) -> float:
    """Minimize the cross-entropy by bisection, which spares every launch SciPy's slow optimizers.

    The cross-entropy is convex in 1 / temperature. Its slope is the mean logit under the predicted
    probabilities, minus the mean logit under the labels.
    """
    # Without smoothing, a split with no error would drive the temperature to zero.
    smoothing = 1 / (len(labels) + 1)
    true_logits = logits[np.arange(len(labels)), labels]
    under_labels = (1 - smoothing) * true_logits.mean() + smoothing * logits.mean()

    low, high = TEMPERATURE_BOUNDS
    for _ in range(BISECTIONS):
        middle = math.sqrt(low * high)
        under_predictions = (probabilities(logits, middle) * logits).sum(1).mean()
        if under_predictions > under_labels:  # The model is still too confident.
            low = middle
        else:
            high = middle
    return math.sqrt(low * high)
