"""What the one training loop asks of a task."""

from collections.abc import Callable, Generator, Mapping
from typing import Any, Literal, NamedTuple, Protocol

import flax.linen as nn
import jax
import numpy as np

from pvjax.config import TrialConfig
from pvjax.data.images import Preprocessing

Batch = dict[str, Any]
Variables = dict[str, Any]
Part = Literal["val", "test"]
Shard = tuple[int, int]


class Scores(NamedTuple):
    """Fractions. The first of `metrics` is the one that chooses the best checkpoint."""

    metrics: dict[str, float]
    per_class: dict[str, dict[str, float | None]]
    confusion: list[list[int]]
    curves: dict[str, list[float]] = {}


class Objective(Protocol):
    """The compiled half of a task: pure functions on images in [0, 1].

    It is hashable, and trials with equal objectives share compiled code.
    """

    def augment(self, key: jax.Array, batch: Batch) -> Batch: ...

    def loss(self, outputs: Any, batch: Batch) -> jax.Array: ...

    def predict(self, network: Callable[[jax.Array], Any], images: jax.Array) -> Any:
        """Arrays with a row for each image."""


class Task(Protocol):
    """The host half: one trial's data, prepared and split. Batches hold a uint8 `image`."""

    classes: tuple[str, ...]
    preprocessing: Preprocessing
    module: nn.Module
    epoch_size: int

    def __init__(self, config: TrialConfig) -> None: ...

    @staticmethod
    def outline(config: TrialConfig) -> tuple[int, tuple[int, int, int]]:
        """The number of classes and the image shape, estimated without preparing the data."""

    @staticmethod
    def forget() -> None:
        """Drop what is remembered of the sources: they may have changed since the last sweep."""

    @property
    def objective(self) -> Objective: ...

    def summary(self) -> Mapping[str, Any]:
        """The fields of the report's `DataSummary`."""

    def size(self, part: Part) -> int: ...

    def train_batches(self, start_step: int, shard: Shard) -> Generator[Batch, None, None]: ...

    def eval_batches(self, part: Part, size: int, shard: Shard) -> Generator[Batch, None, None]:
        """The part in order. The last batch is padded to `size`."""

    def score(self, part: Part, predictions: Any) -> Scores: ...


def apply(
    module: nn.Module,
    variables: Variables,
    images: jax.Array,
    dtype: Any = np.float32,
    **options: Any,
) -> Any:
    """Run a module on images in [0, 1]. The `pixels` collection holds their normalisation."""
    pixels = variables["pixels"]
    images = ((images - pixels["mean"]) / pixels["std"]).astype(dtype)
    return module.apply(variables, images, **options)
