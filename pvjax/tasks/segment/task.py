"""The segmentation task, which puts together a trial's data, loss and metrics."""

import numpy as np

from pvjax.data.annotations import Shape
from pvjax.tasks.network import Batch
from pvjax.tasks.scenes import SceneTask
from pvjax.tasks.scores import Scores
from pvjax.tasks.segment.config import Config
from pvjax.tasks.segment.data import draw_masks
from pvjax.tasks.segment.metrics import score_masks, true_and_ignored
from pvjax.tasks.segment.network import masks_at
from pvjax.tasks.segment.objective import MaskObjective
from pvjax.tasks.task import SplitName


class Segmentation(SceneTask):
    """One trial of a segmenter."""

    schema = Config
    for_pixels = True

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.objective = MaskObjective.of(config)
        self._has_ignore_regions = any(self.dataset.ignored)

    def targets(self, shapes: list[Shape], size: tuple[int, int]) -> Batch:
        """Return one window's `mask`, and its `ignored` pixels if the data has any."""
        mask, ignored = draw_masks(shapes, size, self.classes)
        return {"mask": mask, "ignored": ignored} if self._has_ignore_regions else {"mask": mask}

    def score(self, split: SplitName, predictions: np.ndarray) -> Scores:
        """Score the logits [N, H, W, classes] of a split, at the size of the original images."""
        numbers = {name: number for number, name in enumerate(self.classes)}

        def predicted_and_true(logits: np.ndarray, index: int) -> tuple[np.ndarray, np.ndarray]:
            true, ignored = true_and_ignored(self.dataset, index, self.classes, numbers)
            return masks_at(logits, true.shape) & ~ignored, true

        scenes = zip(predictions, getattr(self.splits, split), strict=True)
        return score_masks((predicted_and_true(*scene) for scene in scenes), self.classes)
