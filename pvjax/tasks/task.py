"""What a sweep and the one training loop ask of a task."""

import abc
import contextlib
import functools
import itertools
from collections.abc import Callable, Generator
from typing import Any, ClassVar, Literal

import numpy as np
from etils import epath
from flax.traverse_util import flatten_dict, unflatten_dict

from pvjax import console
from pvjax.data import loader
from pvjax.data.config import SPLIT_KEYS, DataConfig
from pvjax.data.dataset import Dataset, Outline
from pvjax.data.sources.folders import PARTS
from pvjax.data.splits import Splits
from pvjax.errors import InputError
from pvjax.models.build import build, runtime_hyperparameters, static_part
from pvjax.tasks.config import TrialConfig
from pvjax.tasks.leaks import refuse_leak
from pvjax.tasks.network import Batch, Model, Variables
from pvjax.tasks.objective import Objective
from pvjax.tasks.scores import Gallery, Scores
from pvjax.weights.model_file import SavedModel, read_model
from pvjax.weights.pretrained import LoadReport, load_matching, load_pretrained

SplitName = Literal["val", "test"]
Shard = tuple[int, int]

PIXELS_SAMPLED = 4_000_000
_SPLITTING = {*SPLIT_KEYS, "max_train"}
_SAMPLING = {"balance", "fill_to"}


class Task(abc.ABC):
    """The host half: one trial's data, prepared and split. Batches hold a uint8 `image`."""

    schema: ClassVar[type[TrialConfig]] = TrialConfig
    losses: ClassVar[tuple[str, ...]] = ()
    """The metrics that are plain numbers and better when lower. All others are fractions."""
    ensembles: ClassVar = False
    """Whether the mean of several trials' predictions is a prediction."""
    view_settings = ""
    """Those that decide what `view` draws."""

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
    def infer_shapes(cls, config: DataConfig) -> Outline:
        """Estimated without preparing the data."""

    @abc.abstractmethod
    def labels(self, indices: np.ndarray, views: np.ndarray) -> Batch:
        """What the loss reads for these images, each as its `view` shows it."""

    @abc.abstractmethod
    def score(self, part: SplitName, predictions: Any) -> Scores: ...

    @classmethod
    def prepared(cls, config: DataConfig) -> tuple[Dataset, Splits]:
        """The trials of a sweep share their images, whatever their splits."""
        return _split(cls, config)

    @functools.cached_property
    def model(self) -> Model:
        return Model(static_part(self.module), self.preprocessing.shape)

    @property
    def steps_per_epoch(self) -> int:
        return max(1, round(self.epoch_size / self.config.train.batch_size))

    def steps(self, fraction: float = 1) -> int:
        return self.config.train.epochs_until(fraction) * self.steps_per_epoch

    def indices(self, shard: Shard) -> Callable[[int], np.ndarray]:
        """The training images of any step."""
        config = self.config
        size, seed = config.train.batch_size, config.seed
        return loader.train_indices(self.splits, config.data, size, seed, shard)

    def view(self, indices: np.ndarray, view: int) -> np.ndarray:
        """The images under one fixed draw of what the host augments. View 0 is as they are."""
        return self.dataset.images(indices)

    @property
    def table_rows(self) -> int:
        """Batches are rows of one table, which a device may keep. 0 if the host makes each anew."""
        return len(self.dataset)

    def table(self, rows: np.ndarray) -> np.ndarray:
        return self.dataset.images(rows)

    def draws(self, shard: Shard) -> Callable[[int], Batch]:
        """The batch of any step, with each `image` as the number of its row in the table."""
        indices = self.indices(shard)
        return lambda step: {"image": (chosen := indices(step))} | self.labels(chosen, 0 * chosen)

    def train_batches(self, start_step: int, shard: Shard) -> Generator[Batch, None, None]:
        draws = self.draws(shard)

        def batch(step: int) -> Batch:
            drawn = draws(step)
            return drawn | {"image": self.table(drawn["image"])}

        return loader.prefetched(batch, range(start_step, loader.ENDLESS))

    def refuse_leaks(self) -> None:
        """Check each trained model that the trial reads. `@variant` waits until it is a path."""
        for key, name in self.config.earlier_models.items():
            if not name.startswith("@"):
                refuse_leak(key, name, read_model(name).description, self.dataset, self.splits)

    def example_batch(self) -> Batch:
        """For its shapes alone."""
        with contextlib.closing(self.train_batches(0, (0, 1))) as batches:
            return next(batches)

    def size(self, part: SplitName) -> int:
        return len(getattr(self.splits, part))

    def eval_batches(
        self, part: SplitName, size: int, shard: Shard
    ) -> Generator[Batch, None, None]:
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

    def starting_variables(self, fresh: Variables) -> Variables:
        """`fresh` with the trial's knobs, earlier weights, and the normalisation they expect."""
        config, pixels = self.config.model, None
        variables = fresh | (
            {"knobs": runtime_hyperparameters(self.module)} if "knobs" in fresh else {}
        )
        for source in config.pretrained:
            variables, report = self.with_pretrained(variables, source)
            console.say(report.summary())
            pixels = {"mean": report.mean, "std": report.std}
        if config.start_from:
            earlier = self._earlier_variables(config.start_from, variables)
            variables, report = load_matching(variables, earlier)
            console.say(report.summary())
            pixels = earlier.get("pixels")
        pixels, channels = pixels or _pixel_statistics(self), self.preprocessing.channels
        return variables | {"pixels": {k: _by_channel(v, channels) for k, v in pixels.items()}}

    def with_pretrained(self, variables: Variables, source: str) -> tuple[Variables, LoadReport]:
        return load_pretrained(self.module, variables, source, self.preprocessing.shape[:2])

    def check_resumed(self, variables: Variables, folder: epath.Path) -> None:  # noqa: B027
        """Refuse a checkpoint's variables if they began from something else."""

    def whole(self, variables: Variables) -> Variables:
        """The network's variables, from those that were trained."""
        return variables

    def with_features(self, variables: Variables, cached: dict[str, np.ndarray]) -> Variables:
        """`variables` with what the model is to keep of each frozen layer's output an image."""
        return variables

    def adapt(self, earlier: Variables, fresh: Variables) -> Variables:
        """An earlier model's variables, rearranged as a start for `fresh` ones."""
        return earlier

    def finish(
        self, model: SavedModel, predictions: dict[SplitName, Any], folder: epath.Path | None
    ) -> tuple[SavedModel, dict[str, Any]]:
        """The model as it is stored, and more fields of the result. Pictures go to any `folder`."""
        return model, {}

    @staticmethod
    def gallery(folder: epath.Path) -> Gallery | None:
        """The report's pictures of an ended trial. They need no data."""
        return None

    def _earlier_variables(self, name: str, fresh: Variables) -> Variables:
        """For other classes, without the layers whose shapes follow from their number."""
        saved = read_model(name)
        if len(saved.variables) > 1:
            raise InputError(f"model.start_from: {name} is an ensemble. Name a member.")
        earlier = self.adapt(saved.variables[0], fresh)
        if saved.description.classes == self.classes:
            return earlier
        wider = Model(
            self.model.module.clone(classes=len(self.classes) + 1), self.model.image_shape
        )
        ours, others = flatten_dict(self.model.shapes()), flatten_dict(wider.shapes())
        heads = {path for path in ours if ours[path] != others.get(path)}
        layers = {path[1:-1] for path in heads} - {()}
        flat = flatten_dict(earlier).items()
        return unflatten_dict({p: x for p, x in flat if p not in heads and p[1:-1] not in layers})


def _by_channel(values: object, channels: int) -> np.ndarray:
    array = np.asarray(values, np.float32)
    return array if len(array) == channels else np.full(channels, array.mean(), np.float32)


def _pixel_statistics(task: Task) -> dict[str, Any]:
    with contextlib.closing(task.train_batches(0, (0, 1))) as batches:
        first = next(batches)["image"]
        more = min(15, PIXELS_SAMPLED // first.size)
        images = np.concatenate([first, *(b["image"] for b in itertools.islice(batches, more))])
    pixels = images.reshape(-1, images.shape[-1]) / 255
    return {"mean": pixels.mean(0), "std": np.maximum(pixels.std(0), 0.01)}


@functools.cache
def inferred_shapes(task: type[Task], config: DataConfig) -> Outline:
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
