"""Temperature scaling, and the two rules that label an image "other" for a fault never seen."""

import numpy as np
from numpy.typing import ArrayLike

from pvjax.weights.model_file import Calibration

PAPER_RULE = Calibration(temperature=1, threshold=0.3)
"""The rule of `--other paper`: an uncalibrated top probability under 0.3."""

KNOWNS_LOST = 0.05
"""The fraction of images of known classes that may fall under the fitted threshold."""

TEMPERATURE_BOUNDS = (0.02, 50)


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
    from scipy.optimize import minimize_scalar  # Slow to import, and prediction does without.
    from scipy.special import log_softmax

    # Without smoothing, a split with no error would drive the temperature to zero.
    smoothing = 1 / (len(labels) + 1)

    def cross_entropy(log_temperature: float) -> float:
        log_p = log_softmax(logits.astype(np.float64) / np.exp(log_temperature), axis=1)
        of_labels = log_p[np.arange(len(labels)), labels]
        return -(1 - smoothing) * of_labels.mean() - smoothing * log_p.mean()

    optimum = minimize_scalar(cross_entropy, bounds=np.log(TEMPERATURE_BOUNDS))
    temperature = float(np.exp(optimum.x))

    # A new image falls under the k-th lowest of n with a chance of k/(n + 1): Weibull's quantile.
    confidence = probabilities(logits, temperature).max(1)
    threshold = float(np.quantile(confidence, KNOWNS_LOST, method="weibull"))
    return Calibration(temperature=temperature, threshold=threshold)
