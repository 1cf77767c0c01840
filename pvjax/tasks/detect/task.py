"""Detection: boxes with a class each, on one image or on a visible and thermal pair."""

from collections.abc import Generator, Mapping
from typing import Any

import numpy as np
from sklearn.cluster import KMeans

from pvjax.config import TrialConfig
from pvjax.data import loader, scenes, windows
from pvjax.data.annotations import Shape, boxes_of
from pvjax.layers.yolo import ANCHORS_PER_CELL, Anchors
from pvjax.models.build import build
from pvjax.tasks.detect.metrics import score_boxes
from pvjax.tasks.detect.objective import BoxObjective
from pvjax.tasks.task import Batch, Part, Scores, Shard


class Detection:
    def __init__(self, config: TrialConfig) -> None:
        self.config = config
        self.dataset, self.splits = scenes.open_scenes(config.data)
        self.classes, self.preprocessing = self.dataset.classes, self.dataset.preprocessing
        self.epoch_size = len(self.splits.train)
        self.objective = BoxObjective(config.train.label_smoothing, config.augment)

        training = [self.dataset.shapes[index] for index in self.splits.train]
        self._slots = max(map(len, training)) + 1  # The last is for a pasted box.
        self.module = build(config.model.name, len(self.classes), config.model.options)
        if not self.module.anchors:
            boxes = boxes_of([shape for shapes in training for shape in shapes])
            count = ANCHORS_PER_CELL * len(self.module.strides)
            self.module = self.module.clone(anchors=fit_anchors(boxes[:, 2:] - boxes[:, :2], count))

    @staticmethod
    def outline(config: TrialConfig) -> tuple[int, tuple[int, int, int]]:
        return scenes.glance(config.data)

    @staticmethod
    def forget() -> None:
        scenes.forget()

    def summary(self) -> dict[str, Any]:
        return scenes.summary(self.dataset, self.splits)

    def size(self, part: Part) -> int:
        return len(getattr(self.splits, part))

    def train_batches(self, start_step: int, shard: Shard) -> Generator[Batch, None, None]:
        config = self.config
        return windows.train_batches(
            self.dataset,
            self.splits.train,
            config.augment,
            self._targets,
            batch_size=config.train.batch_size,
            seed=config.seed,
            start_step=start_step,
            shard=shard,
        )

    def eval_batches(self, part: Part, size: int, shard: Shard) -> Generator[Batch, None, None]:
        indices = getattr(self.splits, part)
        return loader.eval_batches(self.dataset, indices, batch_size=size, shard=shard)

    def score(self, part: Part, predictions: Mapping[str, np.ndarray]) -> Scores:
        truths = [self.dataset.boxes(index) for index in getattr(self.splits, part)]
        return score_boxes(predictions, truths, self.classes, self.config.test.confidence)

    def _targets(self, shapes: list[Shape], size: tuple[int, int]) -> Batch:
        boxes, labels = np.zeros((self._slots, 4), "f"), np.full(self._slots, -1, "i")
        boxes[:, 2:] = 1
        for slot, (shape, box) in enumerate(windows.in_view(shapes, size)):
            boxes[slot], labels[slot] = box, self.classes.index(shape.label)
        return {"boxes": boxes, "labels": labels}


def fit_anchors(sizes: np.ndarray, count: int) -> Anchors:
    """k-means on the logarithms of the widths and heights, smallest first.

    A little spread is added, so that even a few boxes of one size give distinct anchors.
    """
    rng = np.random.default_rng(0)
    logs = np.log(np.maximum(rng.choice(sizes, 2000), 1)) + rng.normal(0, 0.15, (2000, 2))
    centres = np.exp(KMeans(count, n_init=2, random_state=0).fit(logs).cluster_centers_).round(1)
    return tuple((float(w), float(h)) for w, h in centres[centres.prod(1).argsort()])
