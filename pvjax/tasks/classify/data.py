"""A classifier's data: labelled images, perhaps masked, and what a teacher says of them."""

import functools

import numpy as np

from pvjax.data.config import DataConfig
from pvjax.data.dataset import Dataset, Labelled, Outline, default_size, infer_image_shape
from pvjax.data.sources.labelled import named_classes, scan
from pvjax.data.sources.listing import class_key
from pvjax.data.sources.named import NAMED
from pvjax.data.splits import Splits
from pvjax.errors import InputError
from pvjax.tasks.classify.network import Ensemble
from pvjax.tasks.segment.network import MaskNetwork, read_segmenter
from pvjax.weights.model_file import check_same_input, read_model


def open_labelled(config: DataConfig) -> Labelled:
    return Labelled(scan(config.source, config.labels), config, _segmenter(config))


def infer_shapes(config: DataConfig) -> Outline:
    """A named set is not fetched for this."""
    _segmenter(config)
    if config.source != "elpv" and (classes := named_classes(config.source)):
        *sides, channels = (40, 24, 1) if config.source.startswith("infrared") else (256, 256, 3)
        height, width = config.size or default_size(sides[0], sides[1], config.max_side)
        shape = height, width, config.channels or channels
        return Outline(len(classes) - len(config.hold_out), shape, NAMED[config.source].images)
    index = scan(config.source, config.labels)
    shape = infer_image_shape(index, config)
    return Outline(len(index.classes) - len(config.hold_out), shape, len(index))


def class_weights(splits: Splits, power: float) -> np.ndarray:
    """count ** -power, scaled so that the mean over the training images is 1."""
    counts = np.bincount(splits.labels[splits.train])
    weights = counts ** -float(power)
    return (weights / np.average(weights, weights=counts)).astype(np.float32)


@functools.lru_cache(maxsize=2)
def teacher_logits(teacher: str, dataset: Dataset, splits: Splits) -> np.ndarray:
    """A row for each image of the dataset, over the student's classes. Only training rows are set.

    The teacher sees each image once, without augmentation and at its own size, so a large
    teacher adds nothing to the cost of a step.
    """
    saved = read_model(teacher)
    known = {class_key(name): column for column, name in enumerate(saved.description.classes)}
    for name in splits.classes:
        if saved.description.task != "classify" or class_key(name) not in known:
            raise InputError(
                f"distill.teacher: {teacher} is no classifier of {name!r}. "
                "Give a teacher that knows all the student's classes."
            )
    check_same_input(saved.description, dataset.config.temperatures, teacher, "the student")
    columns, ensemble = [known[class_key(name)] for name in splits.classes], Ensemble(saved)
    prepared = not dataset.masker and all(
        m.preprocessing == dataset.preprocessing and not m.segmenter
        for m in saved.description.members
    )
    logits = np.zeros((len(dataset), len(columns)), np.float32)
    for start in range(0, len(splits.train), ensemble.batch_size):
        indices = splits.train[start : start + ensemble.batch_size]
        pictures = (
            dataset.images(indices) if prepared else [dataset.original(i)[0] for i in indices]
        )
        logits[indices] = ensemble.logits([ensemble.fit(p) for p in pictures])[:, columns]
    return logits


def _segmenter(config: DataConfig) -> MaskNetwork | None:
    if not config.segmenter:
        return None
    found = read_segmenter(config.segmenter, "data.segmenter")
    check_same_input(found.saved.description, config.temperatures, config.segmenter, "this trial")
    return found
