"""A task of the user's own, in three methods: one image in, and a fixed number of outputs out."""

import abc
import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import numpy as np

from pvjax.config.schema import parse
from pvjax.data.config import DataConfig
from pvjax.data.dataset import Dataset, Outline, infer_image_shape
from pvjax.data.images import fit
from pvjax.data.index import Index, Sample
from pvjax.data.inputs import Images, Input, in_batches, inputs_of
from pvjax.data.sources import stores
from pvjax.data.sources.labelled import locate
from pvjax.data.sources.named import NAMED
from pvjax.errors import InputError
from pvjax.tasks.config import TrialConfig
from pvjax.tasks.evaluation import select
from pvjax.tasks.network import Batch, apply
from pvjax.tasks.objective import Objective
from pvjax.tasks.predictor import Evaluation, Portable, Predictor, Result
from pvjax.tasks.scores import Scores
from pvjax.tasks.task import SplitName, Task
from pvjax.weights.model_file import SavedModel

BATCH_SIZE = 16


class SimpleTask(Task):
    """`outputs` names the network's outputs, and so sets its field `classes`."""

    outputs: ClassVar[tuple[str, ...]] = ("value",)

    @staticmethod
    @abc.abstractmethod
    def samples(files: stores.Store, config: DataConfig) -> Iterable[Sample]:
        """The images of `data.source` and their targets, by `files.names` and `files.open`."""

    @staticmethod
    @abc.abstractmethod
    def loss(outputs: jax.Array, targets: jax.Array) -> jax.Array:
        """From [N, outputs] and [N, ...], in JAX. The mean of what it returns is minimised."""

    @staticmethod
    def decode(outputs: jax.Array) -> jax.Array:
        """From the network's outputs to predictions of the same shape, in JAX."""
        return outputs

    @staticmethod
    @abc.abstractmethod
    def metrics(predictions: np.ndarray, targets: np.ndarray) -> Mapping[str, float]:
        """Metrics by name, in NumPy. The first one ranks checkpoints and variants."""

    def __init__(self, config: TrialConfig) -> None:
        super().__init__(config, self.outputs)
        self.objective = _Objective.of(config, losses=self.loss, decode=self.decode)
        self._targets = _targets_of(self.dataset)

    @classmethod
    def open(cls, config: DataConfig) -> Dataset:
        return Dataset(cls._index(config), config)

    @classmethod
    def infer_shapes(cls, config: DataConfig) -> Outline:
        index = cls._index(config)
        return Outline(len(cls.outputs), infer_image_shape(index, config), len(index))

    @classmethod
    def predictor(cls, saved: SavedModel) -> Predictor:
        return _Predictor(saved, cls)

    def labels(self, indices: np.ndarray, views: np.ndarray) -> Batch:
        return {"target": self._targets[indices]}

    def score(self, part: SplitName, predictions: np.ndarray) -> Scores:
        return self._scores(predictions, self._targets[getattr(self.splits, part)])

    @classmethod
    def _scores(cls, predictions: np.ndarray, targets: np.ndarray) -> Scores:
        return Scores({name: float(x) for name, x in cls.metrics(predictions, targets).items()})

    @classmethod
    def _index(cls, config: DataConfig) -> Index:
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
class _Objective(Objective):
    losses: Callable[[jax.Array, jax.Array], jax.Array]
    decode: Callable[[jax.Array], jax.Array]

    def loss(self, outputs: jax.Array, batch: Batch) -> jax.Array:
        return self.losses(outputs, batch["target"]).mean()

    def predict(self, network: Callable[[jax.Array], jax.Array], images: jax.Array) -> jax.Array:
        return self.decode(network(images))


@dataclass(frozen=True, kw_only=True)
class Outputs(Result):
    outputs: dict[str, float] = field(default_factory=dict)

    def rows(self, top: int) -> list[dict[str, Any]]:
        return [{"path": self.path} | ({"error": self.error} if self.error else self.outputs)]


class _Predictor(Predictor):
    def __init__(self, saved: SavedModel, task: type[SimpleTask]) -> None:
        super().__init__(saved)
        self._task, module = task, saved.modules()[0]
        forward = jax.jit(lambda variables, x: task.decode(apply(module, variables, x / 255)))
        self._forward = functools.partial(forward, jax.device_put(saved.variables[0]))

    def predict(self, images: Images) -> list[Outputs]:
        return list(self.stream(inputs_of(images)))

    def stream(self, inputs: Iterable[Input]) -> Iterator[Outputs]:
        return in_batches(self._predict, inputs, BATCH_SIZE)

    def evaluate(self, source: str, labels: str | None, split: str | None) -> Evaluation:
        settings = {"source": source, "labels": labels}
        settings["temperatures"] = self.preprocessing.temperatures
        dataset = self._task.open(parse(DataConfig, settings, "--data"))
        chosen = select(dataset, self.saved.description, split)
        pictures = (dataset.original(index)[0] for index in chosen.indices)
        results = list(self.stream(Input(None, picture.copy) for picture in pictures))
        predictions = np.array([[*result.outputs.values()] for result in results])
        scores = self._task._scores(predictions, _targets_of(dataset)[chosen.indices])
        return chosen.scored(self.classes, scores)

    def portable(self) -> Portable:
        facts = {"outputs": self.classes}
        return Portable(lambda x: {"outputs": self._forward(x)}, self.preprocessing, facts)

    def _predict(self, batch: list[Input]) -> list[Outputs]:
        images, errors = np.zeros((BATCH_SIZE, *self.preprocessing.shape), np.uint8), {}
        for i, image in enumerate(batch):
            try:
                images[i] = fit(image.band(self.preprocessing.temperatures), self.preprocessing)
            except InputError as error:
                errors[i] = str(error)
        rows = (dict(zip(self.classes, row, strict=True)) for row in self._forward(images).tolist())
        return [
            Outputs(path=image.path, outputs={} if i in errors else row, error=errors.get(i))
            for i, (image, row) in enumerate(zip(batch, rows, strict=False))
        ]


def _targets_of(dataset: Dataset) -> np.ndarray:
    with contextlib.suppress(ValueError):
        targets = np.array([sample.target for sample in dataset.samples])
        if targets.dtype.kind in "buif":
            return targets
    raise InputError(f"the targets of {dataset.name} are not numbers, or arrays of one shape.")
