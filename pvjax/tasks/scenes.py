"""The base class of detection and segmentation, which train on windows cut from labelled scenes."""

import abc
from collections.abc import Callable, Generator
from typing import Any

import numpy as np
from etils import epath

from pvjax.data import loader, shapes, windows
from pvjax.data.annotations import Shape
from pvjax.data.config import DataConfig
from pvjax.data.dataset import Outline
from pvjax.tasks.evaluation import open_scenes
from pvjax.tasks.network import Batch
from pvjax.tasks.task import Shard, SplitName, Task
from pvjax.weights.model_file import Description, SavedModel


class SceneTask(Task):
    """A task whose labels are shapes on a scene, which is one image or one pair.

    A subclass turns the shapes of a window into the arrays of its loss, in `targets`.

    Attributes:
        for_pixels: Whether mask images are preferred to boxes, in a source that has both.
        table_rows: 0, because the host cuts every batch afresh, so no device keeps the images.
        target_slots: The length of the arrays of `targets`, if they list the shapes.
    """

    dataset: shapes.Annotated
    table_rows = 0
    target_slots: int | None = None
    for_pixels = False

    @classmethod
    def open(cls, config: DataConfig) -> shapes.Annotated:
        """Open the labelled scenes of `config.source`."""
        return shapes.open_annotated(config, cls.for_pixels)

    @classmethod
    def open_for(cls, model: Description, source: str, labels: str | None) -> shapes.Annotated:
        """Open other labelled scenes at a trained model's size, and in its bands."""
        return open_scenes(model, source, labels, cls.for_pixels)

    @classmethod
    def infer_shapes(cls, config: DataConfig) -> Outline:
        """Estimate the classes, the image shape and the size of the data without preparing it."""
        return shapes.infer_shapes(config, cls.for_pixels)

    @abc.abstractmethod
    def targets(self, shapes: list[Shape], size: tuple[int, int]) -> Batch:
        """Return the arrays that the loss reads for one window, without a batch axis.

        Args:
            shapes: The scene's targets and ignore regions, in the window's pixels. Some may lie
                outside the window.
            size: The window's height and width.
        """

    def indices(self, shard: Shard) -> Callable[[int], np.ndarray]:
        """Return a function from a step to the training scenes that this process loads for it."""
        batch_size = self.config.train.batch_size
        return loader.shuffled(self.splits.train, batch_size, self.config.seed, shard)

    def train_batches(self, start_step: int, shard: Shard) -> Generator[Batch, None, None]:
        """Generate this process's batches of augmented windows, from `start_step` on."""
        return windows.train_batches(
            self.dataset,
            self.splits.train,
            self.config.augment,
            self.targets,
            batch_size=self.config.train.batch_size,
            seed=self.config.seed,
            start_step=start_step,
            shard=shard,
            max_targets=self.target_slots,
        )

    @property
    def view_settings(self) -> str:  # type: ignore[override]
        """The settings that decide what `view` returns, for the key of the feature cache."""
        return self.config.augment.model_dump_json()

    def view(self, indices: np.ndarray, view: int) -> np.ndarray:
        """Return whole scenes under one fixed augmentation, uint8 [N, H, W, C]."""
        return np.stack([self._scene_in_view(index, view)[0] for index in indices.tolist()])

    def labels(self, indices: np.ndarray, views: np.ndarray) -> Batch:
        """Return the targets of scenes, each moved as its entry in `views` moves the image."""
        rows = []
        for index, view in zip(indices.tolist(), views.tolist(), strict=True):
            image, moved_shapes = self._scene_in_view(index, view)
            rows.append(self.targets(moved_shapes, image.shape[:2]))
        return loader.stacked(rows)

    def finish(
        self, model: SavedModel, predictions: dict[SplitName, Any], folder: epath.Path | None
    ) -> tuple[SavedModel, dict[str, Any]]:
        """Record in the model which bands it was trained on."""
        data = model.description.data | {"modality": self.dataset.modality}
        return model.with_description(data=data), {}

    def _scene_in_view(self, index: int, view: int) -> tuple[np.ndarray, list[Shape]]:
        """Return a whole scene and its shapes under the augmentation `view`, or unchanged for 0."""
        image, scene_shapes = self.dataset.image(index), self.dataset.all_shapes(index)
        if view == 0:
            return image, scene_shapes
        rng = np.random.default_rng([view, index])
        return windows.cut(image, scene_shapes, image.shape[:2], self.config.augment, rng)
