"""What a sweep and the one training loop ask of a task."""

import abc
import contextlib
import functools
from collections.abc import Callable, Generator
from typing import Any, ClassVar, Literal, Protocol

import jax
from etils import epath

from pvjax.data import loader
from pvjax.data.config import SPLIT_KEYS, DataConfig
from pvjax.data.dataset import Dataset
from pvjax.data.sources.folders import PARTS
from pvjax.data.splits import Splits
from pvjax.models.build import build
from pvjax.tasks.config import TrialConfig
from pvjax.tasks.leaks import refuse_leak
from pvjax.tasks.network import Batch, Variables
from pvjax.tasks.predictor import Predictor
from pvjax.tasks.scores import Gallery, Scores
from pvjax.weights.model_file import SavedModel, read_model

Part = Literal["val", "test"]
Shard = tuple[int, int]

_SPLITTING = {*SPLIT_KEYS, "max_train"}
_SAMPLING = {"balance", "fill_to"}


class Objective(Protocol):
    """The compiled half of a task: pure functions on images in [0, 1].

    It is hashable, and trials with equal objectives share compiled code.
    """

    def __hash__(self) -> int: ...

    def augment(self, key: jax.Array, batch: Batch) -> Batch: ...

    def loss(self, outputs: Any, batch: Batch) -> jax.Array: ...

    def predict(self, network: Callable[[jax.Array], Any], images: jax.Array) -> Any:
        """Arrays with a row for each image."""


class Task(abc.ABC):
    """The host half: one trial's data, prepared and split. Batches hold a uint8 `image`."""

    schema: ClassVar[type[TrialConfig]] = TrialConfig
    losses: ClassVar[tuple[str, ...]] = ()
    """The metrics that are plain numbers and better when lower. All others are fractions."""
    ensembles: ClassVar = False
    """Whether the mean of several trials' predictions is a prediction."""

    objective: Objective

    def __init__(self, config: TrialConfig, outputs: tuple[str, ...] = ()) -> None:
        self.config = config
        self.dataset, self.splits = self.prepared(config.data)
        self.classes = outputs or self.splits.classes or self.dataset.classes
        self.preprocessing, self.epoch_size = self.dataset.preprocessing, len(self.splits.train)
        self.module = build(config.model.name, len(self.classes), config.model.options)

    @classmethod
    @abc.abstractmethod
    def open(cls, config: DataConfig) -> Dataset: ...

    @classmethod
    @abc.abstractmethod
    def infer_shapes(cls, config: DataConfig) -> tuple[int, tuple[int, int, int]]:
        """The number of classes and the image shape, estimated without preparing the data."""

    @classmethod
    @abc.abstractmethod
    def predictor(cls, saved: SavedModel) -> Predictor: ...

    @abc.abstractmethod
    def train_batches(self, start_step: int, shard: Shard) -> Generator[Batch, None, None]: ...

    @abc.abstractmethod
    def score(self, part: Part, predictions: Any) -> Scores: ...

    @classmethod
    def prepared(cls, config: DataConfig) -> tuple[Dataset, Splits]:
        """The trials of a sweep share their images, whatever their splits."""
        return _split(cls, config)

    def refuse_leaks(self) -> None:
        """Check each trained model that the trial reads. `@variant` waits until it is a path."""
        for key, name in self.config.earlier_models.items():
            if not name.startswith("@"):
                refuse_leak(key, name, read_model(name).description, self.dataset, self.splits)

    def example_batch(self) -> Batch:
        """For its shapes alone."""
        with contextlib.closing(self.train_batches(0, (0, 1))) as batches:
            return next(batches)

    def size(self, part: Part) -> int:
        return len(getattr(self.splits, part))

    def eval_batches(self, part: Part, size: int, shard: Shard) -> Generator[Batch, None, None]:
        """The part in order. The last batch is padded to `size`."""
        indices = getattr(self.splits, part)
        return loader.eval_batches(self.dataset, indices, batch_size=size, shard=shard)

    def summary(self) -> dict[str, Any]:
        """The fields of the report's `DataSummary`."""
        return {
            "name": self.dataset.name,
            "fingerprint": self.dataset.fingerprint,
            "classes": list(self.classes),
            "image_shape": self.preprocessing.shape,
            "protocol": self.splits.protocol,
            "split_sizes": {part: len(getattr(self.splits, part)) for part in PARTS},
            "duplicate_groups": self.dataset.duplicate_groups,
            "skipped": self.dataset.skipped,
            "skipped_shapes": self.dataset.skipped_shapes,
        }

    def adapt(self, earlier: Variables, fresh: Variables) -> Variables:
        """An earlier model's variables, rearranged as a start for `fresh` ones."""
        return earlier

    def finish(
        self, model: SavedModel, predictions: dict[Part, Any], folder: epath.Path
    ) -> tuple[SavedModel, dict[str, Any]]:
        """The model as it is stored, and more fields of the result. Pictures go to `folder`."""
        return model, {}

    @staticmethod
    def gallery(folder: epath.Path) -> Gallery | None:
        """The report's pictures of an ended trial. They need no data."""
        return None


@functools.cache
def inferred_shapes(task: type[Task], config: DataConfig) -> tuple[int, tuple[int, int, int]]:
    return task.infer_shapes(config)


def clear_caches() -> None:
    """Sources may have changed since the last sweep."""
    for cached in (_opened, _split, inferred_shapes):
        cached.cache_clear()


@functools.lru_cache(maxsize=32)
def _split(task: type[Task], config: DataConfig) -> tuple[Dataset, Splits]:
    dataset = _opened(task, DataConfig(**config.model_dump(exclude=_SPLITTING | _SAMPLING)))
    return dataset, dataset.split(config)


@functools.lru_cache(maxsize=4)
def _opened(task: type[Task], config: DataConfig) -> Dataset:
    dataset = task.open(config)
    dataset.announce()
    return dataset
