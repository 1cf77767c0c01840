"""What a teacher says of a student's training images."""

import numpy as np

from pvjax import console
from pvjax.data.dataset import Dataset
from pvjax.data.sources.listing import class_key
from pvjax.data.splits import Splits, split
from pvjax.errors import InputError
from pvjax.tasks.classify.network import Ensemble
from pvjax.weights.model_file import Description, read_model


def teacher_logits(teacher: str, dataset: Dataset, splits: Splits) -> np.ndarray:
    """A row for each image of the dataset, over the student's classes. Only training rows are set.

    The teacher sees each image once, without augmentation and at its own size, so a large
    teacher adds nothing to the cost of a step.
    """
    saved = read_model(teacher)
    columns = _columns(teacher, saved.description, splits.classes)
    _refuse_leak(teacher, saved.description, dataset, splits)
    ensemble = Ensemble(saved)
    prepared = not dataset.masker and all(
        m.preprocessing == dataset.preprocessing and not m.segmenter
        for m in saved.description.members
    )
    logits = np.zeros((len(dataset), len(columns)), np.float32)
    for start in range(0, len(splits.train), ensemble.batch_size):
        indices = splits.train[start : start + ensemble.batch_size]
        pictures = dataset.images(indices) if prepared else map(dataset.original, indices)
        logits[indices] = ensemble.logits([ensemble.fit(p) for p in pictures])[:, columns]
    return logits


def _columns(teacher: str, description: Description, classes: tuple[str, ...]) -> list[int]:
    known = {class_key(name): column for column, name in enumerate(description.classes)}
    for name in classes:
        if description.task != "classify" or class_key(name) not in known:
            raise InputError(
                f"distill.teacher: {teacher} is no classifier of {name!r}. "
                "Give a teacher that knows all the student's classes."
            )
    return [known[class_key(name)] for name in classes]


def _refuse_leak(teacher: str, description: Description, dataset: Dataset, splits: Splits) -> None:
    """A teacher that learnt the student's test images would pass their answers on."""
    config = description.split_of(dataset.fingerprint)
    if config is None:
        console.warn(
            f"distill.teacher: {teacher} was trained on other data. If that held any of the "
            "student's validation or test images, the student's figures are too high."
        )
        return
    if len(description.members) > 1:  # The members may have had different caps.
        config = config.model_copy(update={"max_train": None})
    if seen := np.isin([*splits.val, *splits.test], split(dataset, config).train).sum():
        raise InputError(
            f"distill.teacher: {teacher} was trained on {seen:,} of the student's validation and "
            f"test images. Give both one split: the teacher has data.split = {config.split!r}, "
            f"split_seed = {config.split_seed}, val_fraction = {config.val_fraction}, "
            f"test_fraction = {config.test_fraction} and folds = {config.folds}."
        )
