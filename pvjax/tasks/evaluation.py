"""The part of `pvjax evaluate` that all tasks share: choosing samples, and matching classes."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pvjax import console
from pvjax.config.schema import parse
from pvjax.data.config import DataConfig
from pvjax.data.dataset import AnyDataset, Dataset, open_as_trained
from pvjax.data.shapes import Annotated, open_annotated
from pvjax.data.sources.listing import class_key, some
from pvjax.data.split_names import SPLITS
from pvjax.errors import InputError
from pvjax.tasks.leaks import learnt
from pvjax.tasks.predictor import Evaluation, Result
from pvjax.tasks.scores import Scores
from pvjax.weights.model_file import Description


@dataclass(frozen=True)
class Selection:
    """The samples on which a model is scored.

    Attributes:
        dataset: The data that they come from.
        split: "train", "val", "test" or "all".
        indices: Their positions in the dataset.
        description: What they are, in words, such as "the model's own test split".
    """

    dataset: Dataset
    split: str
    indices: np.ndarray
    description: str

    def where(self, kept: np.ndarray) -> "Selection":
        """Return the selection of only those samples for which `kept` is true."""
        return replace(self, indices=self.indices[kept])

    def scored(
        self, classes: tuple[str, ...], scores: Scores, results: Sequence[Result] = (), **more: Any
    ) -> Evaluation:
        """Put the evaluation of these samples together.

        Args:
            classes: The model's classes.
            scores: Its scores on the samples.
            results: Its result for each of them.
            **more: Further entries of the JSON document.
        """
        dataset, count = self.dataset, len(self.indices)
        total = console.count(len(dataset), "scene" if dataset.index.sequential else "image")
        summary = f"Scored {count:,} of the {total} of {dataset.name}: {self.description}."
        document = {"data": dataset.name, "split": self.split, "images": count, "classes": classes}
        document |= {**scores.document(), "skipped": dataset.skipped, **more}
        if dataset.index.sequential:
            document["skipped_shapes"] = dataset.skipped_shapes
        return Evaluation(summary, document, results, flawless=not dataset.skipped)


def select(dataset: Dataset, model: Description, split: str | None) -> Selection:
    """Choose the samples to score, and warn if the model has learnt any of them.

    Args:
        dataset: The labelled data.
        model: The model's description.
        split: "train", "val", "test" or "all". By default it is the model's own test split if
            this is its training data, and otherwise all the samples.

    Raises:
        InputError: Neither the model nor the data has such a split.
    """
    dataset.announce()

    # On its own training data, the model's split is made again.
    models_split = model.split_of(dataset.fingerprint)
    if models_split and split != "all":
        split = split or "test"
        indices = getattr(dataset.split(models_split), split)
        return Selection(dataset, split, indices, f"the model's own {split} split")

    if split is None or split == "all":
        chosen = Selection(dataset, "all", np.arange(len(dataset)), "the whole set")
    else:
        indices = np.flatnonzero(dataset.parts == SPLITS.index(split))
        if not len(indices):
            raise InputError(
                f"--split {split}: the model has no split of {dataset.name}, and the data marks "
                f"no {split} split itself. Use --split all, or give the training data unchanged."
            )
        chosen = Selection(dataset, split, indices, f"the data's own {split} split")

    is_learnt = learnt(model, dataset, chosen.indices)
    if is_learnt is not None and is_learnt.any():
        console.warn(
            f"the model was trained on {is_learnt.sum():,} of these images, which flatters its "
            "scores."
        )
    elif is_learnt is None and model.data.get("name") == dataset.name:
        console.warn(
            "the model was trained on a set named like these images. Any that it has learnt "
            "flatter its scores."
        )
    return chosen


def known_classes(model: Description, dataset: Dataset, prefix: str = "") -> dict[str, int]:
    """Match the data's classes to the model's by name, and warn of those that it lacks.

    Args:
        model: The model's description.
        dataset: The labelled data.
        prefix: The start of the warning, where it must say which of several data sets it is about.

    Returns:
        The model's label for each of the data's classes that it knows.

    Raises:
        InputError: It knows none of them.
    """
    labels = {class_key(name): label for label, name in enumerate(model.classes)}
    # Earlier releases kept the number before a class's name, as in "0 crack".
    for name, numbered_name in dataset.index.numbered.items():
        if class_key(numbered_name) in labels:
            labels[class_key(name)] = labels[class_key(numbered_name)]

    unknown = [name for name in dataset.classes if class_key(name) not in labels]
    if len(unknown) == len(dataset.classes):
        raise InputError(
            f"the model knows no class of {dataset.name} ({some(unknown)}). "
            f"Name the classes as it does: {', '.join(model.classes)}."
        )
    if unknown:
        console.warn(f"{prefix}left out the classes that the model does not know: {some(unknown)}.")
    return {name: labels[class_key(name)] for name in dataset.classes if name not in unknown}


def labelled_as_known(dataset: Dataset, class_numbers: Mapping[str, int]) -> np.ndarray:
    """Return a mask without the images whose classes are all missing from `known_classes`.

    With several classes per image, such an image would otherwise count as one with no fault.
    """

    def is_known(target: object) -> bool:
        if isinstance(target, frozenset):
            return not target or not target.isdisjoint(class_numbers)
        return not isinstance(target, str) or target in class_numbers

    return np.array([is_known(sample.target) for sample in dataset.samples])


def open_images(
    open_source: Callable[[DataConfig], AnyDataset],
    model: Description,
    source: str,
    labels: str | None,
) -> AnyDataset:
    """Open labelled single images at a model's size.

    Args:
        open_source: Opens data of the model's task.
        model: The model's description.
        source: The data, as for `data.source`.
        labels: A file of labels, as for `data.labels`.
    """
    shape = model.members[0].preprocessing
    settings = {
        "source": source,
        "labels": labels,
        "size": (shape.height, shape.width),
        "channels": shape.channels,
        "temperatures": shape.temperatures,
    }
    return open_as_trained(open_source, parse(DataConfig, settings, "--data"), model.data)


def open_scenes(
    model: Description, source: str, labels: str | None, for_pixels: bool = False
) -> Annotated:
    """Open labelled scenes at a detector's or a segmenter's size, and in its bands.

    Args:
        model: The model's description.
        source: The data, as for `data.source`.
        labels: A file of labels, as for `data.labels`.
        for_pixels: Whether mask images come before boxes, in a source that has both.
    """
    shape = model.members[0].preprocessing
    modality = {1: "thermal", 3: "visible"}.get(shape.channels, "both")
    settings = {
        "source": source,
        "labels": labels,
        "size": (shape.height, shape.width),
        "temperatures": shape.temperatures,
        "bands": model.data.get("bands", ()),
        "paint": model.data.get("paint", 0),
        "modality": "both" if modality == "both" else model.data.get("modality"),
    }
    config = parse(DataConfig, settings, "--data")
    open_source = functools.partial(open_annotated, for_pixels=for_pixels)
    dataset = open_as_trained(open_source, config, model.data)

    # A model of one image that recorded no band gets the band that suits its channels.
    if dataset.modality == "both" and modality != "both":
        console.warn(
            f"{source} has pairs, and the model takes one image. It gets the {modality} one."
        )
        one_band = config.model_copy(update={"modality": modality})
        return open_as_trained(open_source, one_band, model.data)
    return dataset
