"""Which images a model has learnt. One that knows a trial's test images would pass them on.

A model file holds a perceptual hash of each image that it was trained on, and of each that its
teacher, its start or its segmenter was. So an image is known under any name, size or format.
"""

import base64
from collections.abc import Iterable

import numpy as np

from pvjax.data.config import SPLIT_KEYS
from pvjax.data.dataset import Dataset, warn_once
from pvjax.data.duplicates import is_among
from pvjax.data.splits import Splits
from pvjax.errors import InputError
from pvjax.weights.model_file import Description


def record_of(dataset: Dataset, train: np.ndarray, earlier: Iterable[Description]) -> str:
    """The `seen` of a model that learnt these samples, and from the `earlier` models."""
    inherited = (hashes for model in earlier if (hashes := _seen(model, dataset)) is not None)
    hashes = np.concatenate([_hashes(dataset, train), *inherited])
    return base64.b64encode(np.unique(hashes, axis=0).tobytes()).decode()


def learnt(model: Description, dataset: Dataset, indices: np.ndarray) -> np.ndarray | None:
    """For each of these samples, whether the model has learnt it. None if that is not known."""
    seen = _seen(model, dataset)
    return None if seen is None else _among(dataset, indices, seen)


def refuse_leak(key: str, name: str, model: Description, dataset: Dataset, splits: Splits) -> None:
    """Refuse a `model` that knows held-out images from anywhere but the trial's own training part.

    A random split puts copies on both sides by design, and that is not the model's doing.
    """
    if (seen := _seen(model, dataset)) is None:
        doubt = (
            f"{key}: {name} was trained on other data, and is too old to say on which. If that "
            "held any of this trial's validation or test images, its figures are too high."
        )
        warn_once([doubt], dataset.config)
        return
    own = set(map(bytes, _hashes(dataset, splits.train)))
    foreign = seen[[bytes(row) not in own for row in seen]]
    held_out = np.concatenate([splits.val, splits.test, splits.unknown])
    if leaked := held_out[_among(dataset, held_out, foreign)].tolist():
        theirs = ", ".join(f"data.{k} = {model.data.get(k)!r}" for k in SPLIT_KEYS)
        remedy = f"Give both one split: it has {theirs}"
        if model.data.get("fingerprint") != dataset.fingerprint:
            remedy = "Take them out of this data, or train that model again without them"
        raise InputError(
            f"{key}: {name} was trained on {len(leaked):,} of this trial's validation and test "
            f"images, such as {dataset.paths[leaked[0]]}. {remedy}."
        )


def _seen(model: Description, dataset: Dataset) -> np.ndarray | None:
    """A file of version 1 holds no hashes, but its split can be made again on its own data."""
    if model.seen is not None:
        return np.frombuffer(base64.b64decode(model.seen), np.uint8).reshape(-1, 32)
    if (config := model.split_of(dataset.fingerprint)) is None:
        return None
    if len(model.members) > 1:  # The members may have had different caps.
        config = config.model_copy(update={"max_train": None})
    return _hashes(dataset, dataset.split(config).train)


def _hashes(dataset: Dataset, indices: np.ndarray) -> np.ndarray:
    return dataset.hashes(indices).reshape(-1, 32)


def _among(dataset: Dataset, indices: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Neighbouring frames look alike by nature, so there only equal hashes count."""
    hashes = _hashes(dataset, indices)
    if dataset.index.sequential:
        exact = set(map(bytes, seen))
        found = np.array([bytes(row) in exact for row in hashes])
    else:
        found = is_among(hashes, seen)
    return found.reshape(len(indices), -1).sum(1) > 0
