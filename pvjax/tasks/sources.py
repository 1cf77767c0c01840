"""Scores a trained model on further data sets, without the images that would leak."""

import functools
import json
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from pvjax.data.dataset import Dataset
from pvjax.data.images import Preprocessing
from pvjax.data.splits import Splits
from pvjax.tasks.evaluation import known_classes, labelled_as_known
from pvjax.tasks.leaks import learnt, shown_in
from pvjax.tasks.task import Task
from pvjax.weights.model_file import Description, Member

_READING_KEYS = ("rename", "bands", "modality", "paint")
"""The `data` keys of a model's training that also say how to read other data for it."""


@dataclass(frozen=True, eq=False)
class Source:
    """A further data set, opened for one kind of model.

    Attributes:
        dataset: Its samples.
        class_numbers: The model's number for each of its classes that the model knows.
        indices: The samples to score.
        leaked: The samples that are left out because they are duplicates of training data.
    """

    dataset: Dataset
    class_numbers: dict[str, int]
    indices: np.ndarray
    leaked: np.ndarray

    def without(self, is_leaked: np.ndarray) -> "Source":
        """Leave out the samples for which `is_leaked`, a mask over the whole dataset, is true."""
        drops = is_leaked[self.indices]
        leaked = np.union1d(self.leaked, self.indices[drops])
        return replace(self, indices=self.indices[~drops], leaked=leaked)

    def unseen_by(self, models: Iterable[Description]) -> "Source":
        """Leave out the samples that any of these models is known to have learnt."""
        source, everything = self, np.arange(len(self.dataset))
        for model in {model.seen: model for model in models}.values():
            is_learnt = learnt(model, self.dataset, everything)
            if is_learnt is not None:
                source = source.without(is_learnt)
        return source


def source_for_model(
    task: type[Task], model: Description, location: str, labels: str | None
) -> Source:
    """Open labelled data as a trained model takes it. All of its known classes are to be scored.

    Raises:
        InputError: The data cannot be read, or the model knows none of its classes.
    """
    reading = json.dumps({key: model.data[key] for key in _READING_KEYS if key in model.data})
    return _open(task, model.classes, model.members[0].preprocessing, reading, location, labels)


def source_for_trial(task: Task, name: str) -> Source:
    """Open one entry of a trial's `test.sources`, which needs no trained model yet.

    It leaves out the duplicates of all the trial's own images but those of its test split. So
    variants that train on different subsets are still scored on the same images.
    """
    data = task.config.data.model_dump(mode="json") | {"modality": task.dataset.modality}
    model = _stand_in(task.classes, task.preprocessing, data)
    source = source_for_model(type(task), model, *task.config.test.source_paths()[name])
    return _without_own_images(source, task.dataset, task.splits)


def forget_sources() -> None:
    """Forget the opened data, as its files may have changed since the last sweep."""
    _open.cache_clear()
    _without_own_images.cache_clear()


@functools.lru_cache(maxsize=16)
def _open(
    task: type[Task],
    classes: tuple[str, ...],
    preprocessing: Preprocessing,
    reading: str,
    location: str,
    labels: str | None,
) -> Source:
    """Open a source once for all the trials that read it alike, and warn of its problems once."""
    model = _stand_in(classes, preprocessing, json.loads(reading))
    dataset = task.open_for(model, location, labels)
    dataset.announce()
    class_numbers = known_classes(model, dataset, f"{location}: ") if dataset.classes else {}
    indices = np.flatnonzero(labelled_as_known(dataset, class_numbers))
    return Source(dataset, class_numbers, indices, leaked=np.arange(0))


@functools.lru_cache(maxsize=64)
def _without_own_images(source: Source, own: Dataset, splits: Splits) -> Source:
    """Leave out the duplicates of a trial's images, other than those of its test split."""
    not_tested = np.setdiff1d(np.arange(len(own)), splits.test)
    return source.without(shown_in(source.dataset, own, not_tested))


def _stand_in(classes: tuple[str, ...], preprocessing: Preprocessing, data: dict) -> Description:
    """Describe no more of a model than what decides how data is read for it."""
    member = Member(model="", options={}, preprocessing=preprocessing)
    return Description(task="", classes=classes, members=[member], data=data)
