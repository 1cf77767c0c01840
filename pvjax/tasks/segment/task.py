"""Segmentation: a mask for each class, on one image or on a visible and thermal pair."""

from collections.abc import Generator
from typing import Any

import numpy as np

from pvjax.config import TrialConfig
from pvjax.data import loader, scenes, windows
from pvjax.data.annotations import Shape
from pvjax.data.formats.masks import rasterise
from pvjax.models.build import build
from pvjax.tasks.segment.metrics import score_masks
from pvjax.tasks.segment.network import masks_at
from pvjax.tasks.segment.objective import MaskObjective
from pvjax.tasks.task import Batch, Part, Scores, Shard


class Segmentation:
    def __init__(self, config: TrialConfig) -> None:
        self.config = config
        self.dataset, self.splits = scenes.open_scenes(config.data)
        self.classes, self.preprocessing = self.dataset.classes, self.dataset.preprocessing
        self.epoch_size = len(self.splits.train)
        self.objective = MaskObjective(config.train.label_smoothing, config.augment)
        self.module = build(config.model.name, len(self.classes), config.model.options)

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

    def score(self, part: Part, predictions: np.ndarray) -> Scores:
        truths = map(self.dataset.masks, getattr(self.splits, part))
        pairs = zip(predictions, truths, strict=True)
        return score_masks(((masks_at(x, true.shape), true) for x, true in pairs), self.classes)

    def _targets(self, shapes: list[Shape], size: tuple[int, int]) -> Batch:
        return {"mask": rasterise(shapes, self.classes, size)}
