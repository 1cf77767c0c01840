"""Classification, put together."""

import functools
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
    schema = Config
    losses = ("nll",)
    ensembles = True

    config: Config

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.epoch_size = loader.epoch_size(self.splits, config.data)
        self._weights = data.class_weights(self.splits, config.train.class_weights)
        self.objective = ClassObjective.of(
            config,
            flips=config.test.flips,
            teacher_weight=config.distill.weight if config.distill.teacher else 0,
            teacher_temperature=config.distill.temperature,
        )

    @classmethod
    def open(cls, config: DataConfig) -> Labelled:
        return data.open_labelled(config)

    @classmethod
    def infer_shapes(cls, config: DataConfig) -> Outline:
        return data.infer_shapes(config)

    @classmethod
    def lower_is_better(cls, metric: str) -> bool:
        """The calibration error is shown as a fraction, but is better when lower too."""
        return metric in (*cls.losses, "ece")

    def summary(self) -> dict[str, Any]:
        train, test = (self.splits.labels[part] for part in (self.splits.train, self.splits.test))
        majority = float(np.mean(test == np.bincount(train).argmax()))
        return super().summary() | {"majority_top1": majority}

    def labels(self, indices: np.ndarray, views: np.ndarray) -> Batch:
        label = self.splits.labels[indices]
        batch = {"label": label, "weight": self._weights[label]}
        return batch | ({"teacher": self._taught[indices]} if self.config.distill.teacher else {})

    @functools.cached_property
    def _taught(self) -> np.ndarray:
        """Asked late: until training starts, a teacher of this sweep may not exist."""
        return data.teacher_logits(self.config.distill.teacher, self.dataset, self.splits)

    def example_batch(self) -> Batch:
        """A teacher's logits have a known shape, so it need not exist yet."""
        if not self.config.distill.teacher:
            return super().example_batch()
        untaught = self.config.distill.model_copy(update={"teacher": None})
        batch = Classification(self.config.model_copy(update={"distill": untaught})).example_batch()
        return batch | {"teacher": np.zeros((len(batch["image"]), len(self.classes)), np.float32)}

    def score(self, part: SplitName, predictions: np.ndarray) -> Scores:
        labels = self.splits.labels[getattr(self.splits, part)]
        return score_logits(predictions, labels, self.classes)

    def with_features(self, variables: Variables, cached: dict[str, np.ndarray]) -> Variables:
        train = self.splits.train[:: -(-len(self.splits.train) // foreign.MOST_KEPT)]
        groups = self.dataset.groups[train]
        frozen = foreign.has_frozen_vit(variables, self.config.model.freeze)
        tokens = foreign.cached_tokens(variables, cached) if frozen else None
        if tokens is None or len(set(groups)) < foreign.LEAST_PICTURES:
            return variables
        return variables | {foreign.KNOWN: foreign.known(tokens[train], groups)}

    def finish(
        self, model: SavedModel, predictions: dict[SplitName, Any], folder: epath.Path | None
    ) -> tuple[SavedModel, dict[str, Any]]:
        """An ensemble's members are finished already."""
        dataset, splits, test = self.dataset, self.splits, self.config.test
        calibration = calibrate(predictions["val"], splits.labels[splits.val])
        if len(model.variables) == 1:
            member = model.description.members[0].model_copy(update={"flips": test.flips})
            model = model.with_description(members=[member])
            if isinstance(dataset.masker, MaskNetwork):
                model = model.behind(dataset.masker.saved)
            chances = probabilities(predictions["test"], calibration.temperature)
            if folder:
                pictures.keep_mistakes(folder, dataset, splits, chances)
        heights, widths, _ = dataset.survey.shapes[:, -1].T
        upright = bool((widths <= heights).all())
        model = model.with_description(calibration=calibration, turns_crops=upright)
        tables = analyse(test.analyses, dataset, splits, model, predictions["test"])
        return model, {"analyses": tables}

    @staticmethod
    def gallery(folder: epath.Path) -> Gallery | None:
        return pictures.gallery(folder)
