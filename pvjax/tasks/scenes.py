"""What the tasks on drawn shapes share: their dataset, and training on windows of it."""

import abc
from collections.abc import Callable, Generator
from typing import Any

import numpy as np
from etils import epath

from pvjax.data import loader, shapes, windows
from pvjax.data.annotations import Shape
from pvjax.data.config import DataConfig
from pvjax.data.dataset import Outline
from pvjax.tasks.network import Batch
from pvjax.tasks.task import Shard, SplitName, Task
from pvjax.weights.model_file import SavedModel


class SceneTask(Task):
    dataset: shapes.Annotated
    table_rows = 0
    for_pixels = False
    """Whether mask images come before boxes, in a source that has both."""

    @classmethod
    def open(cls, config: DataConfig) -> shapes.Annotated:
        return shapes.open_annotated(config, cls.for_pixels)

    @classmethod
    def infer_shapes(cls, config: DataConfig) -> Outline:
        return shapes.infer_shapes(config, cls.for_pixels)

    @abc.abstractmethod
    def targets(self, shapes: list[Shape], size: tuple[int, int]) -> Batch:
        """The arrays for one window, from the shapes in its pixels and its height and width."""

    def indices(self, shard: Shard) -> Callable[[int], np.ndarray]:
        size = self.config.train.batch_size
        return loader.shuffled(self.splits.train, size, self.config.seed, shard)

    def train_batches(self, start_step: int, shard: Shard) -> Generator[Batch, None, None]:
        return windows.train_batches(
            self.dataset,
            self.splits.train,
            self.config.augment,
            self.targets,
            batch_size=self.config.train.batch_size,
            seed=self.config.seed,
            start_step=start_step,
            shard=shard,
        )

    @property
    def view_settings(self) -> str:  # type: ignore[override]
        return self.config.augment.model_dump_json()

    def view(self, indices: np.ndarray, view: int) -> np.ndarray:
        return np.stack([self._moved(index, view)[0] for index in indices.tolist()])

    def labels(self, indices: np.ndarray, views: np.ndarray) -> Batch:
        moved = map(self._moved, indices.tolist(), views.tolist())
        return loader.stacked([self.targets(shapes, x.shape[:2]) for x, shapes in moved])

    def _moved(self, index: int, view: int) -> tuple[np.ndarray, list[Shape]]:
        """A view is of the whole scene, where training without a cache takes a window."""
        image, shapes = self.dataset.image(index), self.dataset.shapes[index]
        if not view:
            return image, shapes
        rng = np.random.default_rng([view, index])
        return windows.cut(image, shapes, image.shape[:2], self.config.augment, rng)

    def finish(
        self, model: SavedModel, predictions: dict[SplitName, Any], folder: epath.Path | None
    ) -> tuple[SavedModel, dict[str, Any]]:
        data = model.description.data | {"modality": self.dataset.modality}
        return model.with_description(data=data), {}
