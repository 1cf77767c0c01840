"""The detection task, which puts together a trial's data, anchors, loss and metrics."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from etils import epath

from pvjax.data.annotations import Shape, boxes_of
from pvjax.data.dataset import warn_once
from pvjax.data.sizing import Sizes, sizes_by_class, unlearnable
from pvjax.data.windows import window_size
from pvjax.errors import InputError
from pvjax.layers.yolo import ANCHORS_PER_CELL
from pvjax.tasks.config import Pretrained
from pvjax.tasks.detect import pictures, weights
from pvjax.tasks.detect.config import Config
from pvjax.tasks.detect.data import (
    anchor_warnings,
    balanced_sizes,
    box_targets,
    fit_anchors,
    ignore_regions,
)
from pvjax.tasks.detect.decoder import max_boxes_for
from pvjax.tasks.detect.metrics import score_dataset
from pvjax.tasks.detect.network import BoxNetwork
from pvjax.tasks.detect.objective import BoxObjective
from pvjax.tasks.network import Batch, Variables
from pvjax.tasks.scenes import SceneTask
from pvjax.tasks.scores import Gallery, Scores
from pvjax.tasks.task import SplitName
from pvjax.weights.model_file import SavedModel
from pvjax.weights.pretrained import LoadReport


class Detection(SceneTask):
    """One trial of a detector. Its anchors, window and limit on boxes follow from the data."""

    schema = Config
    target_slots: int

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._test = config.test
        self._max_boxes = self._choose_max_boxes()
        self.objective = BoxObjective.of(config, max_boxes=self._max_boxes)

        # Size the arrays of a batch. A mosaic is no larger than a scene and seldom holds twice
        # its targets, but it may touch every ignore region of its four scenes. The last target
        # slot is for a pasted box.
        scenes = [self.dataset.shapes[index] for index in self.splits.train]
        regions = [ignore_regions(self.dataset.ignored[index]) for index in self.splits.train]
        self.target_slots = max(map(len, scenes)) * (2 if config.augment.mosaic else 1) + 1
        self._ignore_slots = max(map(len, regions)) * (4 if config.augment.mosaic else 1)

        shapes = list(itertools.chain(*scenes))
        sizes = sizes_by_class(shapes)
        if not self.module.anchors:
            self._fit_anchors(shapes, sizes)

        whole, window = self.preprocessing.shape[:2], self._training_window()
        if config.augment.window == "auto":  # An epoch still sees as many pixels.
            self.epoch_size = round(self.epoch_size * math.prod(whole) / math.prod(window))
        if window != whole and getattr(self.module, "backbone", None):
            self._check_backbone_takes(window)
        warnings = [*unlearnable(sizes, window), *anchor_warnings(sizes, self.module.anchors)]
        warn_once(warnings, config.data)

    def targets(self, shapes: list[Shape], size: tuple[int, int]) -> Batch:
        """Return one window's padded `boxes`, `labels` and `ignored`, as `box_targets` does."""
        return box_targets(shapes, size, self.classes, self.target_slots, self._ignore_slots)

    def score(self, split: SplitName, predictions: Mapping[str, np.ndarray]) -> Scores:
        """Compute mAP, precision, recall and F1 from the boxes of every scene in a split."""
        indices = getattr(self.splits, split)
        numbers = {name: number for number, name in enumerate(self.classes)}
        confidence = self._test.confidence
        return score_dataset(predictions, self.dataset, indices, self.classes, numbers, confidence)

    def with_pretrained(
        self, variables: Variables, entry: Pretrained
    ) -> tuple[Variables, LoadReport]:
        """Load a classifier's pretrained weights into each backbone, or into the one named."""
        has_no_classifier = hasattr(self.module, "backbone") and self.module.backbone is None
        if has_no_classifier and not entry.into:
            raise InputError(
                "model.pretrained holds a classifier's weights. Name that classifier in "
                "model.options.backbone, or start from a detector by model.start_from."
            )
        variables, report = super().with_pretrained(variables, entry)
        return variables, weights.normalised_by_band(report, self.preprocessing.channels)

    def adapt(self, earlier: Variables, fresh: Variables) -> Variables:
        """Rearrange the variables of `model.start_from` for this detector's backbones."""
        adapted = weights.for_each_branch(earlier, fresh)
        if self.config.model.freeze and weights.has_grey_stacked_stem(adapted):
            message = (
                f"{self.config.model.start_from} takes one channel, so the stem starts with the "
                "same filters for all stacked channels. If model.freeze covers the stem, the model "
                "can never tell the bands apart: leave it out, or start from a colour model."
            )
            warn_once([message], self.config.data)
        return adapted

    def finish(
        self, model: SavedModel, predictions: dict[SplitName, Any], folder: epath.Path | None
    ) -> tuple[SavedModel, dict[str, Any]]:
        """Store the test settings in the model, save pictures of its boxes, and time it."""
        model, _ = super().finish(model, predictions, folder)
        confidence = self._test.confidence
        model = model.with_description(
            confidence=confidence,
            max_boxes=self._max_boxes,
            max_boxes_is_fixed=self._test.max_boxes is not None,
        )
        if folder:
            test = self.splits.test
            pictures.save_samples(folder, self.dataset, test, predictions["test"], confidence)
        speed = BoxNetwork(model).frames_per_second(self.dataset.image(0))
        return model, {"frames_per_second": speed}

    @staticmethod
    def gallery(folder: epath.Path) -> Gallery | None:
        """Load the pictures that `finish` saved in a trial's folder."""
        return pictures.gallery(folder)

    def _choose_max_boxes(self) -> int:
        """Return the limit on boxes per image, and warn if the user's limit is too low."""
        densest = max(map(len, self.dataset.shapes))
        limit = self._test.max_boxes or max_boxes_for(densest)
        if limit < densest:
            message = (
                f"test.max_boxes is {limit:,}, and an image has {densest:,} labelled boxes, "
                "so the limit lowers recall and mAP. Raise it, or leave it out."
            )
            warn_once([message], self.config.data)
        return limit

    def _fit_anchors(self, shapes: list[Shape], sizes: Sizes) -> None:
        """Give the module anchors that fit the training shapes."""
        # Checkpoints hold no anchors, so a config from a release before `max_side = "auto"` must
        # fit the same ones as it did then, without balancing the classes.
        if self.config.data.max_side == "auto":
            sample = balanced_sizes(sizes)
        else:
            boxes = boxes_of(shapes)
            sample = boxes[:, 2:] - boxes[:, :2]
        count = ANCHORS_PER_CELL * len(self.module.strides)
        self.module = self.module.clone(anchors=fit_anchors(sample, count))

    def _training_window(self) -> tuple[int, int]:
        """Return the height and width of a training image. Cached views are whole scenes."""
        augment = self.config.augment
        if not self.config.train.views:
            return window_size(self.dataset, self.splits.train, augment)
        for key in ("mosaic", "paste", "erase"):
            if getattr(augment, key):
                raise InputError(
                    f"augment.{key} does not act on cached views. Set it or train.views to 0."
                )
        return self.preprocessing.shape[:2]

    def _check_backbone_takes(self, window: tuple[int, int]) -> None:
        """Refuse a window if the backbone's weights depend on the image size, as a ViT's do."""
        on_windows = replace(self.model, image_shape=(*window, self.preprocessing.channels))
        if jax.tree.leaves(on_windows.shapes()) != jax.tree.leaves(self.model.shapes()):
            raise InputError(
                f"the weights of {self.module.backbone} hold positions, so it must train at the "
                "size at which it predicts. Set augment.window = none."
            )
