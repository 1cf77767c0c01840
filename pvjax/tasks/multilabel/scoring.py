"""The probabilities and the metrics of a multi-label classifier."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pvjax.tasks.classify.scoring import Scorer
from pvjax.tasks.extra_metrics import average_precision
from pvjax.tasks.group_sums import SampleSums
from pvjax.tasks.scores import Scores, Table


@dataclass(frozen=True)
class MultiLabelScorer(Scorer):
    """Scores images of any number of classes. Logits and boolean labels are `[N, classes]`."""

    def calibrated(self, logits: np.ndarray, labels: np.ndarray) -> Self:
        """Fit no temperature, since one would not suit both rare and common classes."""
        return self

    def probabilities(self, logits: np.ndarray) -> np.ndarray:
        """Return the sigmoid of each logit."""
        return np.exp(-np.logaddexp(0, -logits.astype(np.float64)))

    def logits_of(self, probabilities: np.ndarray) -> np.ndarray:
        """Invert `probabilities`."""
        inside = np.clip(probabilities, 1e-300, np.nextafter(1, 0))
        return np.log(inside) - np.log1p(-inside)

    def fault_probabilities(
        self, probabilities: np.ndarray, healthy: tuple[str, ...]
    ) -> np.ndarray:
        """Return the probability of each image's likeliest fault."""
        return probabilities[..., self.fault_classes(healthy)].max(-1)

    def is_faulty(self, labels: np.ndarray, healthy: tuple[str, ...]) -> np.ndarray:
        """Tell for each image whether any of its true classes is a fault, `[N]`."""
        return labels[:, self.fault_classes(healthy)].sum(1) > 0

    def standard_scores(self, logits: np.ndarray, labels: np.ndarray) -> Scores:
        """Compute the mean average precision, and the metrics of the classes that are over 50%.

        Macro-F1 is over the classes that are present or predicted. `nll` is the binary
        cross-entropy, averaged over the classes.
        """
        probabilities, predicted = self.probabilities(logits), logits > 0
        hits, mentions = predicted & labels, predicted.astype(int) + labels
        occurs = mentions.any(0)
        nll = np.logaddexp(0, np.where(labels, -logits, logits).astype(np.float64)).mean(1)
        sums = {
            "macro_f1": SampleSums(2 * hits, mentions, occurs),
            "micro_f1": SampleSums(
                2 * hits.sum(1, keepdims=True), mentions.sum(1, keepdims=True), np.ones(1, bool)
            ),
            "exact_match": SampleSums.of_mean((predicted == labels).all(1)),
            "nll": SampleSums.of_mean(nll),
        }

        precision = SampleSums(hits, predicted, occurs).ratios
        recall, f1 = SampleSums(hits, labels, occurs).ratios, sums["macro_f1"].ratios
        per_class: Table = {}
        precisions = []
        for k, name in enumerate(self.classes):
            area = average_precision(probabilities[:, [k]], labels[:, [k]])
            if not np.isnan(area):
                precisions.append(area)
            per_class[name] = {
                "average_precision": None if np.isnan(area) else area,
                "precision": float(precision[k]),
                "recall": float(recall[k]),
                "f1": float(f1[k]),
                "support": float(labels[:, k].sum()),
            }

        metrics = {"average_precision": float(np.mean(precisions)) if precisions else np.nan}
        for name, each in sums.items():
            metrics[name] = float(each.ratios[each.counted].sum() / max(each.counted.sum(), 1))
        return Scores(metrics, per_class, metric_sums=sums)
