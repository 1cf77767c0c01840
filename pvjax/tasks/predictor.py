"""The interface through which `predict`, `evaluate` and `export` use a model of any task."""

import abc
import hashlib
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeVar

import jax
import numpy as np

from pvjax.data.images import Preprocessing, band_channels
from pvjax.data.inputs import Input
from pvjax.errors import InputError
from pvjax.weights.model_file import SavedModel

if TYPE_CHECKING:
    from pvjax.tasks.extra_metrics import MetricFunction
    from pvjax.tasks.scores import Scores

MAX_STEM_LENGTH = 48

ScoreRows = Callable[[np.ndarray], "Scores"]
"""Scores a model on some of the samples that it has run on, given their positions among those."""


@dataclass(frozen=True, kw_only=True)
class Result(abc.ABC):
    """What a model says of one image. Each task adds its own fields.

    Attributes:
        path: The image's file, or None if it was given as an array or a PIL image.
        warnings: Doubts about the image, each worded to follow its path: "is in colour, ...".
        explanation: The path of the picture that `--explain` drew for it.
        error: Why the image could not be read. The task's own fields are then empty.
    """

    path: str | None
    warnings: tuple[str, ...] = ()
    explanation: str | None = None
    error: str | None = None

    def document(self) -> dict[str, Any]:
        """Return the fields that are not empty, for JSON."""
        return {key: value for key, value in vars(self).items() if value}

    @abc.abstractmethod
    def rows(self, top: int) -> list[dict[str, Any]]:
        """Return the rows of a table or CSV. `top` limits the classes that a classifier lists."""


class Evaluation(NamedTuple):
    """The outcome of `pvjax evaluate`.

    Attributes:
        summary: A sentence that says which images were scored.
        document: The metrics and their context, for JSON.
        predictions: The result for each of those images, if the task keeps them.
        flawless: Whether every image of the data could be read.
    """

    summary: str
    document: dict[str, Any]
    predictions: Sequence[Result]
    flawless: bool


class Portable(NamedTuple):
    """A model in the form that is exported to ONNX.

    Attributes:
        function: A pure function from uint8 images `[N, H, W, C]` to arrays by name.
        preprocessing: How an image is brought to that shape.
        metadata: What else its user needs to know, such as the classes.
    """

    function: Callable[[jax.Array], dict[str, jax.Array]]
    preprocessing: Preprocessing
    metadata: dict[str, Any]


class Predictor(abc.ABC):
    """A trained model that is ready to run. `pvjax.load` returns one.

    Attributes:
        options: The options of `pvjax predict` that this task's `stream` takes as keywords.
        saved: The model file's content.
        classes: The names of its classes, in the order of the network's outputs.
        preprocessing: How an image is brought to the network's input shape.
        bands: 2 for a model of visible and thermal pairs, and otherwise 1.
        modality: The `data.modality` that it was trained with, if that was recorded.
    """

    options: ClassVar[tuple[str, ...]] = ()

    def __init__(self, saved: SavedModel) -> None:
        self.saved = saved
        self.classes = saved.description.classes
        self.preprocessing = saved.description.members[0].preprocessing
        self.bands = len(band_channels(self.preprocessing.channels))
        self.modality: str | None = saved.description.data.get("modality")

    @staticmethod
    def join(names: Sequence[str], models: Sequence[SavedModel]) -> SavedModel:
        """Combine models into an ensemble, or raise `InputError` if the task has none."""
        raise InputError(f"{names[0]} and {names[1]} make no ensemble. Give classifiers.")

    @abc.abstractmethod
    def predict(self, images: Any) -> Sequence[Any]:
        """Return a result for each image, in order. Give paths, folders, PIL images or arrays."""

    def features(self, images: Any) -> np.ndarray:
        """Return the input of the head as `[N, D]`, or raise `InputError` if the task has none."""
        raise InputError(
            "features are the input of a head with one output per image, and a model of the task "
            f"{self.saved.description.task!r} has none. Use a classifier."
        )

    @abc.abstractmethod
    def stream(self, inputs: Iterable[Input]) -> Iterator[Result]:
        """Yield a result for each input, in order, without holding all the images in memory."""

    @abc.abstractmethod
    def evaluate(self, source: str, labels: str | None, split: str | None) -> Evaluation:
        """Score the model on labelled data.

        An implementation imports the data readers and metrics late, as prediction needs neither.

        Args:
            source: The data, as for `data.source`.
            labels: A file of labels, as for `data.labels`.
            split: "train", "val", "test" or "all". By default it is the model's own test split
                if this is its training data, and otherwise all the images.
        """

    @abc.abstractmethod
    def run_on(
        self,
        dataset: Any,
        indices: np.ndarray,
        class_numbers: Mapping[str, int],
        metrics: Mapping[str, "MetricFunction"],
    ) -> ScoreRows:
        """Run the model on labelled samples, and return a function that scores any part of them.

        Args:
            dataset: The data, from the task's `open_for`.
            indices: The samples' positions in it.
            class_numbers: The model's number for each of the data's classes that it knows.
            metrics: A classifier's `test.metrics`, by key.
        """

    @abc.abstractmethod
    def portable(self) -> Portable:
        """Return the model as one pure function, for export."""


AnyResult = TypeVar("AnyResult", bound=Result)


def with_warnings(results: Iterable[AnyResult]) -> list[AnyResult]:
    """List the results, and raise each distinct warning once, at the line that called `predict`."""
    listed = list(results)
    first_paths: dict[str, str | None] = {}
    for result in listed:
        for warning in result.warnings:
            first_paths.setdefault(warning, result.path)
    for warning, path in first_paths.items():
        warnings.warn(f"{path or 'An image'} {warning}", stacklevel=3)
    return listed


def picture_path(folder: Path, image: str | None) -> Path:
    """Name the picture drawn for an image. A hash of its whole path keeps namesakes apart."""
    image = image or "image"
    digest = hashlib.sha256(os.fsencode(os.path.abspath(image))).hexdigest()[:10]
    return folder / f"{Path(image).stem[:MAX_STEM_LENGTH]}-{digest}.png"
