"""The `Task` of classification, which joins its data, its objective and its metrics."""

import functools
import math
from typing import Any

import numpy as np
from etils import epath

from pvjax.data import loader
from pvjax.data.config import DataConfig
from pvjax.data.dataset import Labelled, Outline
from pvjax.tasks.classify import data, foreign, pictures
from pvjax.tasks.classify.analyses import analyse
from pvjax.tasks.classify.calibration import calibrate, probabilities
from pvjax.tasks.classify.config import Config
from pvjax.tasks.classify.metrics import score_logits
from pvjax.tasks.classify.objective import ClassObjective
from pvjax.tasks.network import Batch, Variables
from pvjax.tasks.scores import Gallery, Scores
from pvjax.tasks.segment.network import MaskNetwork
from pvjax.tasks.task import SplitName, Task
from pvjax.weights.model_file import SavedModel


class Classification(Task):
    """A trial that learns one label for each image. Its predictions are logits `[N, classes]`."""

    schema = Config
    losses = ("nll",)
    ensembles = True

    config: Config

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.epoch_size = loader.epoch_size(self.splits, config.data)
        self._class_weights = data.class_weights(self.splits, config.train.class_weights)
        self.objective = ClassObjective.of(
            config,
            flips=config.test.flips,
            teacher_weight=config.distill.weight if config.distill.teacher else 0,
            teacher_temperature=config.distill.temperature,
        )

    @classmethod
    def open(cls, config: DataConfig) -> Labelled:
        """Open the images of `config.source` with their classes."""
        return data.open_labelled(config)

    @classmethod
    def infer_shapes(cls, config: DataConfig) -> Outline:
        """Estimate the classes, the image shape and the size of the data without preparing it."""
        return data.infer_shapes(config)

    @classmethod
    def lower_is_better(cls, metric: str) -> bool:
        """Add `ece`, which is better when lower but is not in `losses`, as it is a fraction."""
        return metric in (*cls.losses, "ece")

    def summary(self) -> dict[str, Any]:
        """Add the accuracy of always answering with the commonest training class."""
        labels = self.splits.labels
        commonest = np.bincount(labels[self.splits.train]).argmax()
        majority = float(np.mean(labels[self.splits.test] == commonest))
        return super().summary() | {"majority_top1": majority}

    def labels(self, indices: np.ndarray, views: np.ndarray) -> Batch:
        """Return each image's `label` and class `weight`, and any `teacher` logits [N, classes]."""
        label = self.splits.labels[indices]
        batch = {"label": label, "weight": self._class_weights[label]}
        if self.config.distill.teacher:
            batch["teacher"] = self._teacher_logits[indices]
        return batch

    @functools.cached_property
    def _teacher_logits(self) -> np.ndarray:
        """Run the teacher on first use, since one from the same sweep may not exist before."""
        return data.teacher_logits(self.config.distill.teacher, self.dataset, self.splits)

    def example_batch(self) -> Batch:
        """Give zeros for a teacher's logits, so that the teacher need not exist yet."""
        if not self.config.distill.teacher:
            return super().example_batch()
        without_teacher = self.config.distill.model_copy(update={"teacher": None})
        config = self.config.model_copy(update={"distill": without_teacher})
        batch = Classification(config).example_batch()
        return batch | {"teacher": np.zeros((len(batch["image"]), len(self.classes)), np.float32)}

    def score(self, split: SplitName, predictions: np.ndarray) -> Scores:
        """Compute the metrics of a split from its logits, [N, classes]."""
        labels = self.splits.labels[getattr(self.splits, split)]
        return score_logits(predictions, labels, self.classes)

    def with_features(self, variables: Variables, cached: dict[str, np.ndarray]) -> Variables:
        """Keep a frozen ViT's class tokens of the training images, to recognise foreign images."""
        if not foreign.has_frozen_vit(variables, self.config.model.freeze):
            return variables
        stride = math.ceil(len(self.splits.train) / foreign.MAX_KEPT_TOKENS)
        kept = self.splits.train[::stride]
        tokens, groups = foreign.cached_tokens(variables, cached), self.dataset.groups[kept]
        if tokens is None or len(set(groups)) < foreign.MIN_DISTINCT_IMAGES:
            return variables
        return variables | {foreign.KNOWN: foreign.known(tokens[kept], groups)}

    def finish(
        self, model: SavedModel, predictions: dict[SplitName, Any], folder: epath.Path | None
    ) -> tuple[SavedModel, dict[str, Any]]:
        """Calibrate the model on validation, keep its worst mistakes, and run `test.analyses`."""
        dataset, splits, test = self.dataset, self.splits, self.config.test
        calibration = calibrate(predictions["val"], splits.labels[splits.val])

        # Record how a single network predicts. An ensemble's members have had that done already.
        if len(model.variables) == 1:
            member = model.description.members[0].model_copy(update={"flips": test.flips})
            model = model.with_description(members=[member])
            if isinstance(dataset.masker, MaskNetwork):
                model = model.behind(dataset.masker.saved)
            if folder:
                test_probabilities = probabilities(predictions["test"], calibration.temperature)
                pictures.keep_mistakes(folder, dataset, splits, test_probabilities)

        # Only a model that has seen no crop on its side stands such crops upright in prediction.
        heights, widths, _ = dataset.survey.shapes[:, -1].T
        upright = bool((widths <= heights).all())
        model = model.with_description(calibration=calibration, turns_crops=upright)
        tables = analyse(test.analyses, dataset, splits, model, predictions["test"])
        return model, {"analyses": tables}

    @staticmethod
    def gallery(folder: epath.Path) -> Gallery | None:
        """Load the worst mistakes that `finish` saved in a trial's folder."""
        return pictures.gallery(folder)
