"""Opens a classifier's labelled images, and computes their class weights and teacher's logits."""

import functools

import numpy as np

from pvjax.data.config import DataConfig
from pvjax.data.dataset import Dataset, Labelled, Outline, default_size, infer_image_shape
from pvjax.data.sources.labelled import named_classes, scan
from pvjax.data.sources.listing import class_key
from pvjax.data.sources.named import NAMED
from pvjax.data.sources.rules import apply_rules
from pvjax.data.splits import Splits
from pvjax.errors import InputError
from pvjax.tasks.classify.network import Ensemble
from pvjax.tasks.segment.network import MaskNetwork, read_segmenter
from pvjax.weights.model_file import check_same_input, read_model


def open_labelled(config: DataConfig) -> Labelled:
    """Read `data.source` as labelled images, masked by `data.segmenter` if that is set."""
    return Labelled(scan(config.source, config.labels), config, segmenter_of(config))


def infer_shapes(config: DataConfig) -> Outline:
    """Estimate the number of classes and the images' shape and count. No named set is fetched."""
    segmenter_of(config)  # A wrong one should be refused now, and not after the data is prepared.

    # Most named sets are known in advance. ELPV comes with a package, so it is simply read.
    classes = named_classes(config.source) if config.source != "elpv" else None
    if classes:
        is_infrared = config.source.startswith("infrared")
        height, width, channels = (40, 24, 1) if is_infrared else (256, 256, 3)
        height, width = config.size or default_size(height, width, config.max_side)
        shape = height, width, config.channels or channels
        return Outline(len(classes) - len(config.hold_out), shape, NAMED[config.source].images)

    index = scan(config.source, config.labels)
    apply_rules(index, config)
    shape = infer_image_shape(index, config)
    return Outline(len(index.classes) - len(config.hold_out), shape, len(index))


def class_weights(splits: Splits, power: float) -> np.ndarray:
    """Return count ** -power for each class, scaled to a mean of 1 over the training images."""
    counts = np.bincount(splits.labels[splits.train])
    weights = counts ** -float(power)
    return (weights / np.average(weights, weights=counts)).astype(np.float32)


@functools.lru_cache(maxsize=2)
def teacher_logits(teacher: str, dataset: Dataset, splits: Splits) -> np.ndarray:
    """Run a teacher on a student's training images.

    The teacher sees each image once, without augmentation and at its own size, so a large teacher
    adds nothing to the cost of a step.

    Args:
        teacher: The value of `distill.teacher`.
        dataset: The student's data.
        splits: The student's splits.

    Returns:
        `[len(dataset), the student's classes]`. Only the rows of training images are filled.

    Raises:
        InputError: The teacher lacks one of the student's classes, or takes other input.
    """
    saved = read_model(teacher)
    description = saved.description
    column_of = {class_key(name): column for column, name in enumerate(description.classes)}
    for name in splits.classes:
        if description.task != "classify" or class_key(name) not in column_of:
            raise InputError(
                f"distill.teacher: {teacher} is no classifier of {name!r}. "
                "Give a teacher that knows all the student's classes."
            )
    check_same_input(description, dataset.config.temperatures, teacher, "the student")
    columns = [column_of[class_key(name)] for name in splits.classes]

    # If the teacher takes the very images that the student does, no file is decoded again.
    takes_prepared = not dataset.masker and all(
        member.preprocessing == dataset.preprocessing and not member.segmenter
        for member in description.members
    )
    ensemble = Ensemble(saved)
    logits = np.zeros((len(dataset), len(columns)), np.float32)
    for start in range(0, len(splits.train), ensemble.batch_size):
        indices = splits.train[start : start + ensemble.batch_size]
        if takes_prepared:
            pictures = list(dataset.images(indices))
        else:
            pictures = [dataset.original(index)[0] for index in indices]
        logits[indices] = ensemble.logits([ensemble.fit(p) for p in pictures])[:, columns]
    return logits


def segmenter_of(config: DataConfig) -> MaskNetwork | None:
    """Load and check the model that `data.segmenter` names, if any."""
    if not config.segmenter:
        return None
    found = read_segmenter(config.segmenter, "data.segmenter")
    check_same_input(found.saved.description, config.temperatures, config.segmenter, "this trial")
    return found
