"""The interface through which sweeps and the trainer use any task.

A `Task` is the part of a trial that runs on the host: it prepares the data, draws batches, builds
the starting variables and scores predictions. Its `objective` is the part that is compiled.
"""

import abc
import contextlib
import functools
import itertools
from collections.abc import Callable, Generator, Mapping
from typing import Any, ClassVar, Literal, Self

import numpy as np
from etils import epath
from flax.traverse_util import flatten_dict, unflatten_dict

from pvjax import console
from pvjax.data import loader
from pvjax.data.config import SPLIT_KEYS, DataConfig
from pvjax.data.dataset import Dataset, Outline
from pvjax.data.splits import Splits
from pvjax.errors import InputError
from pvjax.models.build import build, runtime_hyperparameters, static_part
from pvjax.models.lora import without_adapters
from pvjax.tasks.config import Pretrained, TrialConfig
from pvjax.tasks.evaluation import open_images
from pvjax.tasks.extra_metrics import MetricFunction
from pvjax.tasks.leaks import refuse_leak
from pvjax.tasks.network import Batch, Model, Variables
from pvjax.tasks.objective import Objective
from pvjax.tasks.scores import Gallery, Scores
from pvjax.weights.model_file import Description, SavedModel, read_model
from pvjax.weights.pretrained import LoadReport, load_matching, load_pretrained

SplitName = Literal["val", "test"]

Shard = tuple[int, int]
"""`(i, n)` is the i-th of n equal slices of each batch. Each host loads only its own."""

WHOLE_BATCH: Shard = (0, 1)

MAX_SAMPLED_BATCHES, MAX_SAMPLED_VALUES = 16, 4_000_000
"""The size of the sample from which the mean and the deviation of the pixels are estimated."""

_KEYS_THAT_KEEP_THE_IMAGES = {*SPLIT_KEYS, "max_train", "balance", "fill_to"}
"""The `data` keys that only choose among the prepared images."""

_pixel_statistics: dict[tuple, dict[str, np.ndarray]] = {}


class Task(abc.ABC):
    """One trial's data, prepared and split, with its network and its objective.

    A subclass sets `objective` in its constructor, and defines the four abstract methods.

    Attributes:
        schema: The class of its config.
        losses: The metrics that are plain numbers and better when lower. All others are fractions.
        ensembles: Whether the mean of several trials' predictions is a prediction too.
        stores_labels: Whether `arrays_beside_predictions` gives the images' paths and labels.
        metric_functions: The functions of `test.metrics`, by their keys in the results.
        metric_fingerprints: For each metric that the config adds to the standard ones, a text that
            changes if the metric does.
        view_settings: As text, the settings that decide what `view` draws. Empty if it does not
            augment.
        config: The trial's settings.
        dataset: The prepared images, which the trials of a sweep share.
        splits: The indices of the training, validation and test images.
        classes: A name for each of the network's outputs.
        preprocessing: How an image is brought to the network's input shape.
        epoch_size: The number of images in one epoch.
        module: The network, with the values of its runtime hyperparameters.
        objective: The augmentation, the loss, and the decoding of predictions.
    """

    schema: ClassVar[type[TrialConfig]] = TrialConfig
    losses: ClassVar[tuple[str, ...]] = ()
    ensembles: ClassVar = False
    stores_labels: ClassVar = False
    metric_functions: dict[str, MetricFunction] = {}
    metric_fingerprints: Mapping[str, str] = {}
    view_settings = ""

    objective: Objective

    def __init__(self, config: TrialConfig, outputs: tuple[str, ...] = ()) -> None:
        """Prepare the data and build the module. `outputs` replaces the data's class names."""
        self.config = config
        self.dataset, self.splits = self.prepared(config.data)
        self.classes = outputs or self.splits.classes or self.dataset.classes
        self.preprocessing = self.dataset.preprocessing
        self.epoch_size = len(self.splits.train)
        self.module = build(config.model.name, len(self.classes), config.model.options)

    # What each task defines.

    @classmethod
    @abc.abstractmethod
    def open(cls, config: DataConfig) -> Dataset:
        """Read `data.source` as a dataset of this task."""

    @classmethod
    @abc.abstractmethod
    def infer_shapes(cls, config: DataConfig) -> Outline:
        """Estimate the number of classes and the images' shape and count, without preparing."""

    @abc.abstractmethod
    def labels(self, indices: np.ndarray, views: np.ndarray) -> Batch:
        """Return the arrays that the loss reads, with a row for each image.

        Args:
            indices: `[N]` positions in the dataset.
            views: `[N]` numbers of the `view` of each. Boxes and masks move with their image.
        """

    @abc.abstractmethod
    def score(self, split: SplitName, predictions: Any) -> Scores:
        """Compute the metrics of a split, from the predictions for all its images in order."""

    # The data, its sizes and its description.

    @classmethod
    def prepared(cls, config: DataConfig) -> tuple[Dataset, Splits]:
        """Return the dataset and its splits. Both are cached, so that a sweep prepares once."""
        return _split_dataset(cls, config)

    @classmethod
    def open_for(cls, model: Description, source: str, labels: str | None) -> Dataset:
        """Open other labelled data, on which to score a trained model of this task."""
        return open_images(cls.open, model, source, labels)

    @functools.cached_property
    def model(self) -> Model:
        """The network as the compiled step sees it."""
        return Model.of(static_part(self.module), self.preprocessing.shape, self.config.model.lora)

    @property
    def steps_per_epoch(self) -> int:
        """The batches closest to one pass over the training images, or a part of `train.steps`."""
        train = self.config.train
        return train.fixed_steps_per_epoch or max(1, round(self.epoch_size / train.batch_size))

    def steps(self, fraction: float = 1) -> int:
        """Count the steps up to the first validation at or after this fraction of the trial."""
        train = self.config.train
        steps = train.epochs_until(fraction) * self.steps_per_epoch
        return min(steps, train.steps or steps)

    def size(self, split: SplitName) -> int:
        """Count the images of a split."""
        return len(getattr(self.splits, split))

    def lower_is_better(self, metric: str) -> bool:
        """Tell whether the lowest value of a metric is the best."""
        return metric in self.losses

    def summary(self) -> dict[str, Any]:
        """Describe the data, in the fields of the report's `DataSummary`."""
        split_sizes = {name: len(getattr(self.splits, name)) for name in ("train", "val", "test")}
        return {
            "name": self.dataset.name,
            "fingerprint": self.dataset.fingerprint,
            "classes": list(self.classes),
            "image_shape": self.preprocessing.shape,
            "protocol": self.splits.protocol,
            "split_sizes": split_sizes,
            "duplicate_groups": self.dataset.duplicate_groups,
            "skipped": self.dataset.skipped,
            "skipped_shapes": self.dataset.skipped_shapes,
        }

    # Batches. A batch's `image` is uint8, of shape [N, H, W, C].

    def indices(self, shard: Shard) -> Callable[[int], np.ndarray]:
        """Return a function from a step to the dataset positions of its training images."""
        config = self.config
        batch_size = config.train.batch_size
        return loader.train_indices(self.splits, config.data, batch_size, config.seed, shard)

    def view(self, indices: np.ndarray, view: int) -> np.ndarray:
        """Return images under one fixed draw of the host's augmentation. View 0 has none."""
        return self.dataset.images(indices)

    @property
    def table_rows(self) -> int:
        """The length of the table from which all training images are drawn.

        A device can keep such a table, and is then sent only row numbers. This is 0 for a task
        that has none, because the host makes each batch anew.
        """
        return len(self.dataset)

    def table(self, rows: np.ndarray) -> np.ndarray:
        """Return the images in these rows of the table."""
        return self.dataset.images(rows)

    def draws(self, shard: Shard) -> Callable[[int], Batch]:
        """Return a function from a step to its batch, whose `image` holds rows of the table."""
        indices_at = self.indices(shard)

        def draw(step: int) -> Batch:
            indices = indices_at(step)
            return {"image": indices} | self.labels(indices, views=np.zeros_like(indices))

        return draw

    def train_batches(self, start_step: int, shard: Shard) -> Generator[Batch, None, None]:
        """Yield the batches from a step on, without end. Close the generator after use."""
        draw = self.draws(shard)

        def batch(step: int) -> Batch:
            drawn = draw(step)
            return drawn | {"image": self.table(drawn["image"])}

        return loader.prefetched(batch, range(start_step, loader.ENDLESS))

    def example_batch(self) -> Batch:
        """Return a training batch, of which only the shapes and types are meant to be read."""
        with contextlib.closing(self.train_batches(0, WHOLE_BATCH)) as batches:
            return next(batches)

    def eval_batches(
        self, split: SplitName, size: int, shard: Shard
    ) -> Generator[Batch, None, None]:
        """Yield a split's images in order, in batches of `size`. The last one is padded."""
        indices = getattr(self.splits, split)
        return loader.eval_batches(self.dataset, indices, batch_size=size, shard=shard)

    # Before training.

    def refuse_leaks(self) -> None:
        """Raise `InputError` if a model that the trial reads has learnt its held-out images.

        A model that is still named as `@variant` does not exist yet, and is checked later.
        """
        for key, name in self.config.earlier_models.items():
            if not name.startswith("@"):
                refuse_leak(key, name, read_model(name).description, self.dataset, self.splits)

    def starting_variables(self, fresh: Variables) -> Variables:
        """Return the variables from which the trial trains.

        Args:
            fresh: The result of `model.init`.

        Returns:
            `fresh`, with the trial's runtime hyperparameters, the weights of `model.pretrained`
            and `model.start_from`, and the `pixels` normalisation that those weights expect.
            Without such weights, the normalisation is measured on the training images.
        """
        config, variables = self.config.model, dict(fresh)
        pixels: dict[str, Any] | None = None
        if "knobs" in fresh:
            variables["knobs"] = runtime_hyperparameters(self.module)

        for entry in config.pretrained_entries:
            variables, report = self.with_pretrained(variables, entry)
            console.say(report.summary())
            pixels = {"mean": report.mean, "std": report.std}

        if config.start_from:
            earlier = self._earlier_variables(config.start_from, variables)
            variables, report = load_matching(variables, earlier)
            console.say(report.summary())
            pixels = earlier.get("pixels")

        pixels, channels = pixels or self._measure_pixels(), self.preprocessing.channels
        return variables | {"pixels": {k: _per_channel(v, channels) for k, v in pixels.items()}}

    def with_pretrained(
        self, variables: Variables, entry: Pretrained
    ) -> tuple[Variables, LoadReport]:
        """Load one entry of `model.pretrained` into the variables, and report what was loaded."""
        module, (height, width, channels) = self.model.module, self.preprocessing.shape
        return load_pretrained(
            module, variables, entry.source, (height, width), into=entry.into, channels=channels
        )

    def adapt(self, earlier: Variables, fresh: Variables) -> Variables:
        """Rearrange the variables of `model.start_from` to match the `fresh` ones, if need be."""
        return earlier

    def check_resumed(self, variables: Variables, folder: epath.Path) -> None:  # noqa: B027
        """Raise `InputError` if the checkpoint in `folder` began from other frozen weights."""

    # After training.

    def whole(self, variables: Variables) -> Variables:
        """Return the whole network's variables, given those that the trainer has returned.

        LoRA's updates are merged into their kernels. A task that trained on the cached outputs of
        a frozen trunk also puts that trunk's weights back.
        """
        return self.model.lora.merged(variables)

    def with_features(self, variables: Variables, cached: dict[str, np.ndarray]) -> Variables:
        """Add to the variables whatever the saved model keeps of its cached features.

        Args:
            variables: The whole network's variables.
            cached: By layer, the frozen trunk's output for each image of the dataset.
        """
        return variables

    def fitted(self, validation: Any) -> Self:
        """Return the task that scores a trained model, given its predictions for validation.

        A classifier fits its temperature and its threshold on them, and adds its extra metrics.
        """
        return self

    def store_calibration(self, model: SavedModel) -> SavedModel:
        """Store in a model whatever `fitted` has fitted."""
        return model

    def arrays_beside_predictions(self, predictions: dict[SplitName, Any]) -> dict[str, Any]:
        """Return the arrays that a `fitted` task stores beside the predictions, by name."""
        return {}

    def finish(
        self, model: SavedModel, predictions: dict[SplitName, Any], folder: epath.Path | None
    ) -> tuple[SavedModel, dict[str, Any]]:
        """Do what follows training, such as further analyses. The task must be `fitted`.

        Args:
            model: The trained model.
            predictions: Its predictions for the validation and the test split.
            folder: Where to keep what `gallery` needs, or None to write nothing.

        Returns:
            The model as it is to be stored, and further fields of the trial's result.
        """
        return model, {}

    @staticmethod
    def gallery(folder: epath.Path) -> Gallery | None:
        """Return the report's pictures of a finished trial, from its folder alone."""
        return None

    def _earlier_variables(self, name: str, fresh: Variables) -> Variables:
        """Read the variables of `model.start_from`, without its heads if its classes differ."""
        saved = read_model(name)
        if len(saved.variables) > 1:
            raise InputError(f"model.start_from: {name} is an ensemble. Name a member.")
        earlier = self.adapt(saved.variables[0], fresh)
        if saved.description.classes == self.classes:
            return earlier

        # The heads are the layers in which a shape changes if the network gets one more class.
        wider_module = self.model.module.clone(classes=len(self.classes) + 1)
        wider_shapes = flatten_dict(Model(wider_module, self.model.image_shape).shapes())
        shapes = flatten_dict(without_adapters(self.model.shapes()))
        changed = {path for path in shapes if shapes[path] != wider_shapes.get(path)}
        heads = {path[1:-1] for path in changed} - {()}  # A path is (collection, *layer, name).
        kept = {}
        for path, value in flatten_dict(earlier).items():
            if path not in changed and path[1:-1] not in heads:
                kept[path] = value
        return unflatten_dict(kept)

    def _measure_pixels(self) -> dict[str, np.ndarray]:
        """Return each channel's mean and deviation in the first batches. The result is cached."""
        config = self.config
        images_key = type(self), self.dataset.fingerprint, config.data
        key = images_key, config.augment, config.train.batch_size, config.seed
        if key not in _pixel_statistics:
            with contextlib.closing(self.train_batches(0, WHOLE_BATCH)) as batches:
                images = [next(batches)["image"]]
                more = min(MAX_SAMPLED_BATCHES - 1, MAX_SAMPLED_VALUES // images[0].size)
                images += [batch["image"] for batch in itertools.islice(batches, more)]
            pixels = np.concatenate(images).reshape(-1, images[0].shape[-1]) / 255
            deviation = np.maximum(pixels.std(0), 0.01)
            _pixel_statistics[key] = {"mean": pixels.mean(0), "std": deviation}
        return _pixel_statistics[key]


@functools.cache
def inferred_shapes(task: type[Task], config: DataConfig) -> Outline:
    """Return `task.infer_shapes(config)`, computed once for a sweep."""
    return task.infer_shapes(config)


def clear_caches() -> None:
    """Forget all prepared data, as its files may have changed since the last sweep."""
    for cached in (_open_dataset, _split_dataset, inferred_shapes):
        cached.cache_clear()
    _pixel_statistics.clear()


def _per_channel(values: object, channels: int) -> np.ndarray:
    """Return a value for each channel. Values for another number of channels give their mean."""
    array = np.asarray(values, np.float32)
    return array if len(array) == channels else np.full(channels, array.mean(), np.float32)


@functools.lru_cache(maxsize=32)
def _split_dataset(task: type[Task], config: DataConfig) -> tuple[Dataset, Splits]:
    """Split a dataset that is shared by all configs that prepare the same images."""
    preparation = DataConfig(**config.model_dump(exclude=_KEYS_THAT_KEEP_THE_IMAGES))
    dataset = _open_dataset(task, preparation)
    return dataset, dataset.split(config)


@functools.lru_cache(maxsize=4)
def _open_dataset(task: type[Task], config: DataConfig) -> Dataset:
    dataset = task.open(config)
    dataset.announce()
    return dataset
