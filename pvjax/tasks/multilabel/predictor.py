"""A trained multi-label classifier, as `pvjax.load` returns it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from pvjax.data.config import DataConfig
from pvjax.errors import InputError
from pvjax.tasks.classify.predictor import Classifier, Prediction, Rule
from pvjax.tasks.multilabel.scoring import MultiLabelScorer
from pvjax.weights.model_file import Calibration

if TYPE_CHECKING:
    from pvjax.data.dataset import Dataset

SEPARATOR = " + "


@dataclass(frozen=True, kw_only=True)
class MultiLabelPrediction(Prediction):
    """What a multi-label classifier says of one image. `label` joins its `labels` with " + ".

    Attributes:
        labels: The classes with a probability over 0.5, likeliest first. There may be none.
    """

    labels: tuple[str, ...] = ()

    def document(self) -> dict[str, Any]:
        """Return the fields for JSON. An image of no class keeps its empty `labels`."""
        return super().document() | {"labels": self.labels}

    def rows(self, top: int) -> list[dict[str, Any]]:
        """Return one row: the joined labels, and then the `top` likeliest classes."""
        row = {"path": self.path, "label": self.label} | self._verdict()
        for rank, (name, probability) in enumerate(list(self.probabilities.items())[:top], 1):
            row |= {f"class_{rank}": name, f"probability_{rank}": probability}
        if self.explanation:
            row["explanation"] = self.explanation
        return [row]


class MultiLabelClassifier(Classifier):
    """A classifier that gives each image any number of classes, each with its own probability."""

    options = ("explain", "features")
    scorer_class = MultiLabelScorer
    gives_one_label = False

    @staticmethod
    def _open(config: DataConfig) -> "Dataset":
        from pvjax.data.multilabel import MultiLabelled
        from pvjax.data.sources.labelled import scan

        return MultiLabelled(scan(config.source, config.labels, multilabel=True), config)

    def _truth(
        self, dataset: "Dataset", indices: np.ndarray, class_numbers: Mapping[str, int]
    ) -> np.ndarray:
        has_class = np.zeros((len(indices), len(self.classes)), bool)
        for row, index in enumerate(indices):
            for name in dataset.samples[index].target & class_numbers.keys():
                has_class[row, class_numbers[name]] = True
        return has_class

    def _name_of(self, truth: np.ndarray) -> str:
        return SEPARATOR.join(self.classes[label] for label in np.flatnonzero(truth))

    @staticmethod
    def _activation(logits: jax.Array) -> jax.Array:
        return jax.nn.sigmoid(logits)

    def _rule(self, other: Rule | None) -> None:
        if other is not None:
            raise InputError('a multi-label model has no rule for "other". Leave `other` out.')

    def _labelled(
        self, blank: Prediction, logits: np.ndarray, distance: float, rule: Calibration | None
    ) -> MultiLabelPrediction:
        single = super()._labelled(blank, logits, distance, rule)
        labels = tuple(name for name, value in single.probabilities.items() if value > 0.5)
        fields: dict[str, Any] = vars(single) | {"label": SEPARATOR.join(labels), "labels": labels}
        return MultiLabelPrediction(**fields)
