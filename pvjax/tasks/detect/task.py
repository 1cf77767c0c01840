"""Detection, put together."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from etils import epath

from pvjax.data.annotations import Shape, boxes_of
from pvjax.data.dataset import warn_once
from pvjax.data.sizing import sizes_by_class, unlearnable
from pvjax.data.windows import window_size
from pvjax.errors import InputError
from pvjax.layers.yolo import ANCHORS_PER_CELL
from pvjax.tasks.detect import pictures, weights
from pvjax.tasks.detect.config import Config
from pvjax.tasks.detect.data import balanced, box_targets, fit_anchors, out_of_reach
from pvjax.tasks.detect.metrics import score_boxes
from pvjax.tasks.detect.network import BoxNetwork
from pvjax.tasks.detect.objective import BoxObjective
from pvjax.tasks.network import Batch, Model, Variables
from pvjax.tasks.scenes import SceneTask
from pvjax.tasks.scores import Gallery, Scores
from pvjax.tasks.task import SplitName
from pvjax.weights.model_file import SavedModel
from pvjax.weights.pretrained import LoadReport


class Detection(SceneTask):
    schema = Config

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.objective = BoxObjective.of(config)
        self._confidence = config.test.confidence
        training = [self.dataset.shapes[index] for index in self.splits.train]
        # One is for a pasted box. A mosaic is no larger than a scene, and seldom twice as full.
        self._slots = max(map(len, training)) * (2 if config.augment.mosaic else 1) + 1
        shapes = [shape for scene in training for shape in scene]
        sizes, boxes = sizes_by_class(shapes), boxes_of(shapes)
        if not self.module.anchors:
            # Checkpoints hold no anchors, so a config of an earlier release must fit the same ones.
            is_auto = config.data.max_side == "auto"
            sample = balanced(sizes) if is_auto else boxes[:, 2:] - boxes[:, :2]
            count = ANCHORS_PER_CELL * len(self.module.strides)
            self.module = self.module.clone(anchors=fit_anchors(sample, count))
        window = whole = self.preprocessing.shape[:2]
        if not config.train.views:  # Cached views are of whole scenes.
            window = window_size(self.dataset, self.splits.train, config.augment)
        elif unread := [k for k in ("mosaic", "paste", "erase") if getattr(config.augment, k)]:
            raise InputError(
                f"augment.{unread[0]} does not act on cached views. Set it or train.views to 0."
            )
        if config.augment.window == "auto":
            self.epoch_size = round(self.epoch_size * math.prod(whole) / math.prod(window))
        if window != whole and getattr(self.module, "backbone", None):
            self._check_any_size_fits(window)
        lost = [*unlearnable(sizes, window), *out_of_reach(sizes, self.module.anchors)]
        warn_once(lost, config.data)

    def _check_any_size_fits(self, window: tuple[int, int]) -> None:
        smaller = Model(self.model.module, (*window, self.preprocessing.channels))
        if jax.tree.leaves(smaller.shapes()) != jax.tree.leaves(self.model.shapes()):
            raise InputError(
                f"the weights of {self.module.backbone} hold positions, so it must train at the "
                "size at which it predicts. Set augment.window = none."
            )

    def targets(self, shapes: list[Shape], size: tuple[int, int]) -> Batch:
        return box_targets(shapes, size, self.classes, self._slots)

    def score(self, part: SplitName, predictions: Mapping[str, np.ndarray]) -> Scores:
        truths = [self.dataset.boxes(index) for index in getattr(self.splits, part)]
        return score_boxes(predictions, truths, self.classes, self._confidence)

    def with_pretrained(self, variables: Variables, source: str) -> tuple[Variables, LoadReport]:
        backbone = getattr(self.module, "backbone", None)
        return weights.with_pretrained(backbone, variables, source, self.preprocessing.shape)

    def adapt(self, earlier: Variables, fresh: Variables) -> Variables:
        return weights.for_each_branch(earlier, fresh)

    def finish(
        self, model: SavedModel, predictions: dict[SplitName, Any], folder: epath.Path | None
    ) -> tuple[SavedModel, dict[str, Any]]:
        model, _ = super().finish(model, predictions, folder)
        test = self.splits.test
        if folder:
            pictures.keep_samples(folder, self.dataset, test, predictions["test"], self._confidence)
        speed = BoxNetwork(model).frames_per_second(self.dataset.image(0))
        return model.with_description(confidence=self._confidence), {"frames_per_second": speed}

    @staticmethod
    def gallery(folder: epath.Path) -> Gallery | None:
        return pictures.gallery(folder)
