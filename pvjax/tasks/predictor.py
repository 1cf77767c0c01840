"""What the commands ask of a trained model, whatever its task."""

import abc
import hashlib
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax

from pvjax.data.images import Preprocessing, band_channels
from pvjax.data.inputs import Input
from pvjax.errors import InputError
from pvjax.weights.model_file import SavedModel

LONGEST_STEM = 48


@dataclass(frozen=True, kw_only=True)
class Result(abc.ABC):
    """What a model says of one image. An unreadable image has only an `error`."""

    path: str | None
    warnings: tuple[str, ...] = ()
    explanation: str | None = None
    error: str | None = None

    def document(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if value}

    @abc.abstractmethod
    def rows(self, top: int) -> list[dict[str, Any]]:
        """For a table or CSV."""


class Evaluation(NamedTuple):
    """`summary` says which images were scored. `flawless` is false if any could not be read."""

    summary: str
    document: dict[str, Any]
    predictions: Sequence[Result]
    flawless: bool


class Portable(NamedTuple):
    """A pure function from a batch of uint8 images to named arrays, and facts for its user."""

    function: Callable[[jax.Array], dict[str, jax.Array]]
    preprocessing: Preprocessing
    metadata: dict[str, Any]


class Predictor(abc.ABC):
    """`bands` is 2 for a model of pairs. `modality` names a lone band, if the training did."""

    options: ClassVar[tuple[str, ...]] = ()
    """The options of `pvjax predict` that `stream` takes."""

    def __init__(self, saved: SavedModel) -> None:
        self.saved, self.classes = saved, saved.description.classes
        self.preprocessing = saved.description.members[0].preprocessing
        self.bands = len(band_channels(self.preprocessing.channels))
        self.modality: str | None = saved.description.data.get("modality")

    @staticmethod
    def join(names: Sequence[str], models: Sequence[SavedModel]) -> SavedModel:
        """Several models as one ensemble."""
        raise InputError(f"{names[0]} and {names[1]} make no ensemble. Give classifiers.")

    @abc.abstractmethod
    def predict(self, images: Any) -> Sequence[Any]: ...

    @abc.abstractmethod
    def stream(self, inputs: Iterable[Input]) -> Iterator[Result]: ...

    @abc.abstractmethod
    def evaluate(self, source: str, labels: str | None, split: str | None) -> Evaluation:
        """Its imports come late: prediction does without the data layer and the metrics."""

    @abc.abstractmethod
    def portable(self) -> Portable: ...


AnyResult = TypeVar("AnyResult", bound=Result)


def with_warnings(results: Iterable[AnyResult]) -> list[AnyResult]:
    """The results, once each kind of doubt has been raised as a warning to `predict`'s caller."""
    listed = list(results)
    for doubt, path in {d: r.path for r in reversed(listed) for d in r.warnings}.items():
        warnings.warn(f"{path or 'An image'} {doubt}", stacklevel=3)
    return listed


def picture_path(folder: Path, image: str | None) -> Path:
    """The image's name and a hash of its whole path, so that namesakes never collide."""
    image = image or "image"
    digest = hashlib.sha256(os.fsencode(os.path.abspath(image))).hexdigest()[:10]
    return folder / f"{Path(image).stem[:LONGEST_STEM]}-{digest}.png"
