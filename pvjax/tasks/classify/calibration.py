"""Probabilities that mean what they say, and two rules for faults that a model never saw."""

import numpy as np
from numpy.typing import ArrayLike

from pvjax.weights.model_file import Calibration

PAPER_RULE = Calibration(temperature=1, threshold=0.3)
KNOWNS_LOST = 0.05
TEMPERATURES = (0.02, 50)


def probabilities(logits: np.ndarray, temperature: float) -> np.ndarray:
    """softmax(logits / T) along the last axis."""
    scaled = logits.astype(np.float64) / temperature
    weights = np.exp(scaled - scaled.max(-1, keepdims=True))
    return weights / weights.sum(-1, keepdims=True)


def is_other(logits: np.ndarray, rule: Calibration, distances: ArrayLike = 0) -> np.ndarray:
    """An unknown fault is improbable, and a foreign image far. The paper's rule has no distance."""
    doubted = probabilities(logits, rule.temperature).max(-1) < (rule.threshold or 0)
    return doubted | (np.greater(distances, 1) & (rule is not PAPER_RULE))


def calibrate(logits: np.ndarray, labels: np.ndarray) -> Calibration:
    """The T of least cross-entropy (Guo et al.), and the threshold that 95% of the images pass.

    Labels are smoothed by 1/(n + 1). Otherwise n images without an error would drive T to zero.
    A new image falls under the k-th lowest of n with a chance of k/(n + 1): Weibull's quantile.
    """
    from scipy.optimize import minimize_scalar  # Slow to import, and prediction does without.
    from scipy.special import log_softmax

    smoothing = 1 / (len(labels) + 1)

    def cross_entropy(log_temperature: float) -> float:
        log_p = log_softmax(logits.astype(np.float64) / np.exp(log_temperature), axis=1)
        of_labels = log_p[np.arange(len(labels)), labels]
        return -(1 - smoothing) * of_labels.mean() - smoothing * log_p.mean()

    temperature = float(np.exp(minimize_scalar(cross_entropy, bounds=np.log(TEMPERATURES)).x))
    confidence = probabilities(logits, temperature).max(1)
    threshold = float(np.quantile(confidence, KNOWNS_LOST, method="weibull"))
    return Calibration(temperature=temperature, threshold=threshold)
