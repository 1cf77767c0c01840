"""`SimpleTask`, the base class of a user's own task: one image in, and a few numbers out."""

import abc
import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import numpy as np

from pvjax.data.config import DataConfig
from pvjax.data.dataset import Dataset, Outline, infer_image_shape
from pvjax.data.images import fit
from pvjax.data.index import Index, Sample
from pvjax.data.inputs import Images, Input, in_batches, inputs_of
from pvjax.data.sources import stores
from pvjax.data.sources.labelled import locate
from pvjax.data.sources.named import NAMED
from pvjax.data.sources.rules import apply_rules
from pvjax.errors import InputError
from pvjax.tasks.config import TrialConfig
from pvjax.tasks.evaluation import open_images, select
from pvjax.tasks.head_input import features_in_batches, head_input, with_blanks
from pvjax.tasks.network import Batch, Variables, apply
from pvjax.tasks.objective import Objective
from pvjax.tasks.predictor import Evaluation, Portable, Predictor, Result, ScoreRows
from pvjax.tasks.scores import Scores
from pvjax.tasks.task import SplitName, Task
from pvjax.weights.model_file import SavedModel

PREDICTION_BATCH_SIZE = 16


class SimpleTask(Task):
    """A task of your own, such as a regression, defined by three static methods.

    Subclass it with `samples`, `loss` and `metrics`, and perhaps `decode`. pvjax does the rest: it
    finds duplicates, splits, augments, trains and reports. Any classifier's network is its model.

    Attributes:
        outputs: A name for each of the network's outputs. Their number is its `classes`.
        losses: The metrics that are plain numbers and better when lower. The others are fractions.
    """

    outputs: ClassVar[tuple[str, ...]] = ("value",)

    @staticmethod
    @abc.abstractmethod
    def samples(files: stores.Store, config: DataConfig) -> Iterable[Sample]:
        """List the labelled images.

        Args:
            files: The files of `data.source`. `files.names` lists them, and `files.open(name)`
                reads one as bytes.
            config: The `data` keys.

        Returns:
            A `pvjax.Sample(file, target)` for each image. A target is a number, or an array of a
            fixed shape.
        """

    @staticmethod
    @abc.abstractmethod
    def loss(outputs: jax.Array, targets: jax.Array) -> jax.Array:
        """Compute the loss of a batch, in JAX.

        Args:
            outputs: The network's outputs, `[N, len(outputs)]`.
            targets: The samples' targets, `[N, ...]`.

        Returns:
            An array of any shape, whose mean is minimised.
        """

    @staticmethod
    def decode(outputs: jax.Array) -> jax.Array:
        """Turn the network's outputs into predictions, in JAX. By default they are the same.

        Args:
            outputs: The network's outputs, `[N, len(outputs)]`.

        Returns:
            An array of the same shape.
        """
        return outputs

    @staticmethod
    @abc.abstractmethod
    def metrics(predictions: np.ndarray, targets: np.ndarray) -> Mapping[str, float]:
        """Score a whole split, in NumPy.

        Args:
            predictions: The results of `decode`, `[N, len(outputs)]`.
            targets: The samples' targets, `[N, ...]`.

        Returns:
            Metrics by name. The first one ranks checkpoints and variants.
        """

    # The methods below fit those four to the `Task` interface.

    def __init__(self, config: TrialConfig) -> None:
        super().__init__(config, self.outputs)
        self.objective = _SimpleObjective.of(config, user_loss=self.loss, decode=self.decode)
        self._targets = _targets_of(self.dataset)

    @classmethod
    def open(cls, config: DataConfig) -> Dataset:
        """Open the images that `samples` lists in `config.source`."""
        return Dataset(cls._index(config), config)

    @classmethod
    def infer_shapes(cls, config: DataConfig) -> Outline:
        """Count the outputs and the samples, and estimate the image shape from a few images."""
        index = cls._index(config)
        apply_rules(index, config)
        return Outline(len(cls.outputs), infer_image_shape(index, config), len(index))

    @classmethod
    def predictor(cls, saved: SavedModel) -> Predictor:
        """Return what `pvjax.load` gives for a model of this task."""
        return _SimplePredictor(saved, cls)

    def labels(self, indices: np.ndarray, views: np.ndarray) -> Batch:
        """Return the samples' targets as `target`. They are the same in every view."""
        return {"target": self._targets[indices]}

    def score(self, split: SplitName, predictions: np.ndarray) -> Scores:
        """Apply `metrics` to the decoded predictions and the targets of a split."""
        return self._scores(predictions, self._targets[getattr(self.splits, split)])

    @classmethod
    def _scores(cls, predictions: np.ndarray, targets: np.ndarray) -> Scores:
        return Scores({name: float(x) for name, x in cls.metrics(predictions, targets).items()})

    @classmethod
    def _index(cls, config: DataConfig) -> Index:
        """Run the user's `samples` on `data.source`, and check what it gives."""
        store = stores.open_store(locate(config.source))
        samples = list(cls.samples(store, config))
        if not samples or not all(isinstance(x, Sample) and len(x.files) == 1 for x in samples):
            raise InputError(
                f"{cls.__name__}.samples found no single images in {config.source}. Have it give a "
                "pvjax.Sample(file, target) for each."
            )
        name = config.source if config.source in NAMED else stores.name_of(store)
        return Index(name, store, samples)


@dataclass(frozen=True, kw_only=True)
class _SimpleObjective(Objective):
    """The objective made of a `SimpleTask`'s `loss` and `decode`."""

    user_loss: Callable[[jax.Array, jax.Array], jax.Array]
    decode: Callable[[jax.Array], jax.Array]

    def loss(self, outputs: jax.Array, batch: Batch) -> jax.Array:
        return self.user_loss(outputs, batch["target"]).mean()

    def predict(self, network: Callable[[jax.Array], jax.Array], images: jax.Array) -> jax.Array:
        return self.decode(network(images))


@dataclass(frozen=True, kw_only=True)
class Outputs(Result):
    """What the model of a `SimpleTask` says of one image.

    Attributes:
        outputs: The decoded predictions, by the names in `SimpleTask.outputs`.
    """

    outputs: dict[str, float] = field(default_factory=dict)

    def rows(self, top: int) -> list[dict[str, Any]]:
        """Return one table row, with the path and the outputs or the error. `top` is unused."""
        values = {"error": self.error} if self.error else self.outputs
        return [{"path": self.path, **values}]


class _SimplePredictor(Predictor):
    """A trained model of a `SimpleTask`."""

    def __init__(self, saved: SavedModel, task: type[SimpleTask]) -> None:
        super().__init__(saved)
        self._task, module = task, saved.modules()[0]

        @jax.jit
        def forward(variables: Variables, images: jax.Array) -> jax.Array:
            return task.decode(apply(module, variables, images / 255))

        @jax.jit
        def up_to_head(variables: Variables, images: jax.Array) -> jax.Array:
            return head_input(functools.partial(apply, module), variables, images / 255)

        variables = jax.device_put(saved.variables[0])
        self._forward = functools.partial(forward, variables)
        self._up_to_head = functools.partial(up_to_head, variables)

    def predict(self, images: Images) -> list[Outputs]:
        return list(self.stream(inputs_of(images)))

    def features(self, images: Images) -> np.ndarray:
        def of_batch(batch: list[Input]) -> np.ndarray:
            pictures = [image.band(self.preprocessing.temperatures) for image in batch]
            fitted = [fit(picture, self.preprocessing) for picture in pictures]
            features = self._up_to_head(with_blanks(fitted, PREDICTION_BATCH_SIZE))
            return np.asarray(features)[: len(batch)]

        return features_in_batches(of_batch, images, PREDICTION_BATCH_SIZE)

    def stream(self, inputs: Iterable[Input]) -> Iterator[Outputs]:
        return in_batches(self._predict_batch, inputs, PREDICTION_BATCH_SIZE)

    def evaluate(self, source: str, labels: str | None, split: str | None) -> Evaluation:
        dataset = open_images(self._task.open, self.saved.description, source, labels)
        chosen = select(dataset, self.saved.description, split)
        score_rows = self.run_on(dataset, chosen.indices, {}, {})
        return chosen.scored(self.classes, score_rows(np.arange(len(chosen.indices))))

    def run_on(
        self,
        dataset: Dataset,
        indices: np.ndarray,
        class_numbers: Mapping[str, int],
        metrics: Mapping[str, Any],
    ) -> ScoreRows:
        pictures = (dataset.original(index)[0] for index in indices)
        results = self.stream(Input(None, picture.copy) for picture in pictures)
        predictions = np.array([list(result.outputs.values()) for result in results])
        targets = _targets_of(dataset)[indices]
        return lambda rows: self._task._scores(predictions[rows], targets[rows])

    def portable(self) -> Portable:
        def function(images: jax.Array) -> dict[str, jax.Array]:
            return {"outputs": self._forward(images)}

        return Portable(function, self.preprocessing, {"outputs": self.classes})

    def _predict_batch(self, batch: list[Input]) -> list[Outputs]:
        """Run one batch, padded with blank images so that a single shape is compiled."""
        images = np.zeros((PREDICTION_BATCH_SIZE, *self.preprocessing.shape), np.uint8)
        errors = {}
        for i, image in enumerate(batch):
            try:
                images[i] = fit(image.band(self.preprocessing.temperatures), self.preprocessing)
            except InputError as error:
                errors[i] = str(error)

        rows, results = self._forward(images).tolist(), []
        for i, image in enumerate(batch):
            if i in errors:
                results.append(Outputs(path=image.path, error=errors[i]))
            else:
                outputs = dict(zip(self.classes, rows[i], strict=True))
                results.append(Outputs(path=image.path, outputs=outputs))
        return results


def _targets_of(dataset: Dataset) -> np.ndarray:
    """Stack the samples' targets, or raise `InputError` if they make no numeric array."""
    with contextlib.suppress(ValueError):  # NumPy raises it for arrays of different shapes.
        targets = np.array([sample.target for sample in dataset.samples])
        if targets.dtype.kind in "buif":
            return targets
    raise InputError(f"the targets of {dataset.name} are not numbers, or arrays of one shape.")
