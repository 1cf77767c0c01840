"""The `Task` of classification, which joins its data, its objective and its metrics."""

import copy
import functools
import math
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from etils import epath

from pvjax.data import loader
from pvjax.data.config import DataConfig
from pvjax.data.dataset import Labelled, Outline, warn_once
from pvjax.errors import InputError
from pvjax.tasks import extra_metrics
from pvjax.tasks.classify import data, faults, foreign, pictures
from pvjax.tasks.classify.analyses import analyse
from pvjax.tasks.classify.config import Config
from pvjax.tasks.classify.objective import ClassObjective
from pvjax.tasks.classify.scoring import Scorer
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
    stores_labels = True
    objective_class: ClassVar[type[ClassObjective]] = ClassObjective
    scorer_class: ClassVar[type[Scorer]] = Scorer

    config: Config

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.epoch_size = loader.epoch_size(self.splits, config.data)
        self._class_weights = data.class_weights(self.splits, config.train.class_weights)
        self.objective = self.objective_class.of(
            config,
            flips=config.test.flips,
            teacher_weight=config.distill.weight if config.distill.teacher else 0,
            teacher_temperature=config.distill.temperature,
        )

        names = extra_metrics.named_metrics(config.test.metrics, config.train.monitor)
        self.metric_functions = functions = extra_metrics.metric_functions(names)
        extra_losses = [key for key in functions if extra_metrics.is_loss(key, functions[key])]
        self.losses = (*self.losses, *extra_losses)  # type: ignore[misc, assignment]
        self._scorer, self._is_fitted = self.scorer_class(self.classes, functions), False
        self._healthy = self._healthy_classes() if config.test.recall else ()

    @classmethod
    def open(cls, config: DataConfig) -> Labelled:
        """Open the images of `config.source` with their classes."""
        return data.open_labelled(config)

    @classmethod
    def infer_shapes(cls, config: DataConfig) -> Outline:
        """Estimate the classes, the image shape and the size of the data without preparing it."""
        return data.infer_shapes(config)

    def lower_is_better(self, metric: str) -> bool:
        """Add `ece`, which is better when lower but is not in `losses`, as it is a fraction."""
        return metric in (*self.losses, "ece")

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
        """Compute the metrics of a split from its logits, [N, classes].

        Until the task is `fitted`, the only extra metric is one that `train.monitor` needs.
        """
        labels = self.truth(split)
        if self._is_fitted:
            return self._scorer.score(predictions, labels)
        monitor = extra_metrics.metric_key(self.config.train.monitor or "")
        if split == "val" and monitor in self.metric_fingerprints:
            functions = {key: f for key, f in self.metric_functions.items() if key == monitor}
            return replace(self._fit(predictions), functions=functions).score(predictions, labels)
        return self._scorer.standard_scores(predictions, labels)

    def truth(self, split: SplitName) -> np.ndarray:
        """Return the labels of a split's images, as the scorer takes them."""
        return self.splits.labels[getattr(self.splits, split)]

    @functools.cached_property
    def metric_fingerprints(self) -> dict[str, str]:  # type: ignore[override]
        """Identify the metrics of `test.metrics` and `test.recall`, by their keys."""
        definitions, labels = {}, self.truth("val")
        for key, function in self.metric_functions.items():
            definitions[key] = extra_metrics.fingerprint_of(
                key, function, labels, len(self.classes)
            )
        if recall := self.config.test.recall:
            rule = f"for a recall of {recall}, of all classes but {list(self._healthy)}"
            definitions |= {faults.RECALL: rule, faults.PRECISION: rule}
        return definitions

    def fitted(self, validation: np.ndarray) -> Self:
        """Return a copy with the temperature and the threshold that suit these logits."""
        task = copy.copy(self)
        task._scorer, task._is_fitted = self._fit(validation), True
        return task

    def _fit(self, validation: np.ndarray) -> Scorer:
        """Calibrate the scorer on the validation logits, and fit any threshold."""
        labels = self.truth("val")
        scorer = self._scorer.calibrated(validation, labels)
        if recall := self.config.test.recall:
            return scorer.with_threshold(validation, labels, recall, self._healthy)
        return scorer

    def store_calibration(self, model: SavedModel) -> SavedModel:
        """Store the temperature and the thresholds in a model, for `predict`."""
        scorer = self._scorer
        return model.with_description(calibration=scorer.calibration, fault_rule=scorer.fault_rule)

    def arrays_beside_predictions(self, predictions: dict[SplitName, Any]) -> dict[str, Any]:
        """Return what `read_image_predictions` needs besides the logits."""
        scorer, paths = self._scorer, np.array(self.dataset.paths)
        arrays = {
            "classes": np.array(self.classes),
            "temperature": scorer.calibration.temperature,
            "paths": {split: paths[getattr(self.splits, split)] for split in predictions},
            "labels": {split: self.truth(split) for split in predictions},
        }
        if scorer.fault_rule:
            arrays["faulty"] = {split: scorer.flags(x) for split, x in predictions.items()}
        return arrays

    def _healthy_classes(self) -> tuple[str, ...]:
        """Find the classes that are no fault, and check that a threshold can be fitted."""
        test = self.config.test
        healthy = faults.healthy_classes(self.classes, test.healthy, "test.healthy")
        is_faulty = self._scorer.is_faulty(self.truth("val"), healthy)
        if is_faulty.all() and not healthy:
            raise InputError(
                "test.recall needs to know which images have no fault. Name their class in "
                f"test.healthy: one of {', '.join(self.classes)}."
            )
        if not is_faulty.any():
            raise InputError(
                "test.recall needs faulty validation images, and there are none. Name fewer "
                "classes in test.healthy, or raise data.val_fraction."
            )
        if is_faulty.sum() < (needed := faults.faults_needed(test.recall or 0)):
            warning = (
                f"test.recall = {test.recall} needs {needed:,} faulty validation images. With "
                "fewer, the threshold is likely to fall short. Raise data.val_fraction."
            )
            warn_once([warning], self.config.data)
        return healthy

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
        """Store the calibration in the model, keep its worst mistakes, and run `test.analyses`."""
        dataset, splits, test = self.dataset, self.splits, self.config.test

        # Record how a single network predicts. An ensemble's members have had that done already.
        if len(model.variables) == 1:
            member = model.description.members[0].model_copy(update={"flips": test.flips})
            model = model.with_description(members=[member])
            if isinstance(dataset.masker, MaskNetwork):
                model = model.behind(dataset.masker.saved)
            if folder:
                self.keep_pictures(folder, self._scorer.probabilities(predictions["test"]))

        # Only a model that has seen no crop on its side stands such crops upright in prediction.
        heights, widths, _ = dataset.survey.shapes[:, -1].T
        upright = bool((widths <= heights).all())
        model = self.store_calibration(model).with_description(turns_crops=upright)
        tables = analyse(test.analyses, dataset, splits, model, predictions["test"])
        return model, {"analyses": tables}

    def keep_pictures(self, folder: epath.Path, probabilities: np.ndarray) -> None:
        """Store what `gallery` shows, given the probabilities of the test images."""
        pictures.keep_mistakes(folder, self.dataset, self.splits, probabilities)

    @staticmethod
    def gallery(folder: epath.Path) -> Gallery | None:
        """Load the worst mistakes that `finish` saved in a trial's folder."""
        return pictures.gallery(folder)
