"""Segmentation, put together."""

import numpy as np

from pvjax.data.annotations import Shape
from pvjax.tasks.network import Batch
from pvjax.tasks.scenes import SceneTask
from pvjax.tasks.scores import Scores
from pvjax.tasks.segment.config import Config
from pvjax.tasks.segment.data import mask_targets
from pvjax.tasks.segment.metrics import score_masks
from pvjax.tasks.segment.network import masks_at
from pvjax.tasks.segment.objective import MaskObjective
from pvjax.tasks.task import SplitName


class Segmentation(SceneTask):
    schema = Config
    for_pixels = True

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.objective = MaskObjective.of(config)

    def targets(self, shapes: list[Shape], size: tuple[int, int]) -> Batch:
        return mask_targets(shapes, size, self.classes)

    def score(self, part: SplitName, predictions: np.ndarray) -> Scores:
        truths = map(self.dataset.masks, getattr(self.splits, part))
        pairs = zip(predictions, truths, strict=True)
        return score_masks(((masks_at(x, true.shape), true) for x, true in pairs), self.classes)
