"""The `Task` of multi-label classification."""

from typing import Any

import numpy as np
from etils import epath

from pvjax.data.config import DataConfig
from pvjax.data.dataset import Outline, infer_image_shape
from pvjax.data.multilabel import MultiLabelled
from pvjax.data.sources.labelled import scan
from pvjax.data.sources.rules import apply_rules
from pvjax.tasks.classify.data import segmenter_of
from pvjax.tasks.classify.task import Classification
from pvjax.tasks.multilabel.config import Config
from pvjax.tasks.multilabel.objective import MultiLabelObjective
from pvjax.tasks.multilabel.scoring import MultiLabelScorer
from pvjax.tasks.network import Batch
from pvjax.tasks.task import SplitName, Task


class MultiLabel(Classification):
    """A trial that learns any number of classes for each image, with a logit for each class.

    `splits.labels` holds each image's stratum, on which balancing and class weights act.
    """

    schema = Config
    objective_class = MultiLabelObjective
    scorer_class = MultiLabelScorer

    dataset: MultiLabelled

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        # It is the lead metric here, so asking for it adds nothing. The scorer shares this dict.
        self.metric_functions.pop("average_precision", None)

    @classmethod
    def open(cls, config: DataConfig) -> MultiLabelled:
        """Open the images of `config.source`, each with its set of classes."""
        index = scan(config.source, config.labels, multilabel=True)
        return MultiLabelled(index, config, segmenter_of(config))

    @classmethod
    def infer_shapes(cls, config: DataConfig) -> Outline:
        """Estimate the classes, the image shape and the size of the data without preparing it."""
        index = scan(config.source, config.labels, multilabel=True)
        apply_rules(index, config)
        return Outline(len(index.classes), infer_image_shape(index, config), len(index))

    def summary(self) -> dict[str, Any]:
        """Describe the data, which has no majority class."""
        return Task.summary(self)

    def labels(self, indices: np.ndarray, views: np.ndarray) -> Batch:
        """Return each image's `label`, float `[N, classes]`, and its `weight`."""
        has_class = self.dataset.has_class[indices].astype(np.float32)
        return super().labels(indices, views) | {"label": has_class}

    def truth(self, split: SplitName) -> np.ndarray:
        """Return which classes each image of a split has, bool `[N, classes]`."""
        return self.dataset.has_class[getattr(self.splits, split)]

    def keep_pictures(self, folder: epath.Path, probabilities: np.ndarray) -> None:
        """Keep none: the gallery shows one class that was taken for another."""
