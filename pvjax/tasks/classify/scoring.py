"""From a classifier's logits to its probabilities and all its metrics.

A trial and a saved model use the same `Scorer`, so `pvjax evaluate` measures as a sweep does.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from pvjax.tasks.classify import calibration, faults
from pvjax.tasks.extra_metrics import MetricFunction
from pvjax.tasks.scores import Scores
from pvjax.weights.model_file import Calibration, FaultRule


@dataclass(frozen=True)
class Scorer:
    """Scores images of one class each. Logits are `[N, classes]`, and labels are `[N]`.

    Attributes:
        classes: The classes' names.
        functions: The extra metrics by key. They get the calibrated probabilities.
        calibration: The temperature of those probabilities.
        fault_rule: The threshold of `test.recall`, if there is one.
    """

    classes: tuple[str, ...]
    functions: Mapping[str, MetricFunction] = field(default_factory=dict)
    calibration: Calibration = field(default_factory=lambda: Calibration(temperature=1))
    fault_rule: FaultRule | None = None

    def calibrated(self, logits: np.ndarray, labels: np.ndarray) -> Self:
        """Return a copy with the calibration that fits these validation images."""
        return replace(self, calibration=calibration.calibrate(logits, labels))

    def with_threshold(
        self, logits: np.ndarray, labels: np.ndarray, recall: float, healthy: tuple[str, ...]
    ) -> Self:
        """Return a copy with a threshold for this recall, fitted on these validation images."""
        scores = self.fault_probabilities(self.probabilities(logits), healthy)
        threshold = faults.fit_threshold(scores[self.is_faulty(labels, healthy)], recall)
        rule = FaultRule(healthy=healthy, recall=recall, threshold=threshold)
        return replace(self, fault_rule=rule)

    def score(self, logits: np.ndarray, labels: np.ndarray) -> Scores:
        """Compute the standard metrics, then the extra ones, and then those of the threshold."""
        scores = self.standard_scores(logits, labels)
        probabilities, metrics = self.probabilities(logits), dict(scores.metrics)
        for key, function in self.functions.items():
            metrics[key] = float(function(probabilities.copy(), labels.copy()))
        if self.fault_rule is None:
            return scores._replace(metrics=metrics)

        healthy = self.fault_rule.healthy
        of_faults = faults.score_faults(
            self.fault_probabilities(probabilities, healthy),
            self.is_faulty(labels, healthy),
            self.fault_rule,
        )
        return scores._replace(
            metrics=metrics | of_faults.metrics,
            metric_sums=scores.metric_sums | of_faults.metric_sums,
            faults=of_faults.faults,
        )

    def flags(self, logits: np.ndarray) -> np.ndarray:
        """Tell for each image whether it reaches the threshold of the `fault_rule`, `[N]`."""
        assert self.fault_rule
        scores = self.fault_probabilities(self.probabilities(logits), self.fault_rule.healthy)
        return scores >= self.fault_rule.threshold

    def standard_scores(self, logits: np.ndarray, labels: np.ndarray) -> Scores:
        """Compute the metrics that every trial reports, from the logits as they are."""
        from pvjax.tasks.classify.metrics import score_logits  # Prediction does without SciPy.

        return score_logits(logits, labels, self.classes)

    def probabilities(self, logits: np.ndarray) -> np.ndarray:
        """Return the calibrated probabilities, in the shape of the logits."""
        return calibration.probabilities(logits, self.calibration.temperature)

    def logits_of(self, probabilities: np.ndarray) -> np.ndarray:
        """Return logits that give these probabilities at a temperature of 1."""
        return np.log(np.maximum(probabilities, 1e-300))

    def fault_probabilities(
        self, probabilities: np.ndarray, healthy: tuple[str, ...]
    ) -> np.ndarray:
        """Return each image's probability of a fault: the sum over the classes of faults."""
        return np.minimum(probabilities[..., self.fault_classes(healthy)].sum(-1), 1)

    def is_faulty(self, labels: np.ndarray, healthy: tuple[str, ...]) -> np.ndarray:
        """Tell for each image whether its true class is a fault, `[N]`."""
        return self.fault_classes(healthy)[labels]

    def fault_classes(self, healthy: tuple[str, ...]) -> np.ndarray:
        """Return a mask of the classes that are not among the `healthy` ones."""
        return np.array([name not in healthy for name in self.classes])
