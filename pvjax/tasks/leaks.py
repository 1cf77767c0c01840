"""Tells which images a model has learnt, so that none of them is used to test it.

A model file holds a perceptual hash of each image that it was trained on. It also holds those of
its teacher, its starting weights and its segmenter, which pass on what they know. So an image is
recognised under any name, size or format.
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

HASH_BYTES = 32


def record_of(dataset: Dataset, train: np.ndarray, earlier: Iterable[Description]) -> str:
    """Return the `seen` field of a new model's description: its distinct hashes, in base64.

    Args:
        dataset: The model's data.
        train: The indices of the samples that it was trained on.
        earlier: The trained models that it learnt from.
    """
    hashes = [_hashes(dataset, train)]
    for model in earlier:
        inherited = _learnt_hashes(model, dataset)
        if inherited is not None:
            hashes.append(inherited)
    distinct = np.unique(np.concatenate(hashes), axis=0)
    return base64.b64encode(distinct.tobytes()).decode()


def learnt(model: Description, dataset: Dataset, indices: np.ndarray) -> np.ndarray | None:
    """Tell for each of these samples whether the model has learnt it, or None if it cannot say."""
    hashes = _learnt_hashes(model, dataset)
    return None if hashes is None else _matches_any(dataset, indices, hashes)


def shown_in(dataset: Dataset, other: Dataset, indices: np.ndarray) -> np.ndarray:
    """Tell for each sample of a dataset whether it is a duplicate of these samples of another."""
    return _matches_any(dataset, np.arange(len(dataset)), _hashes(other, indices))


def refuse_leak(key: str, name: str, model: Description, dataset: Dataset, splits: Splits) -> None:
    """Refuse an earlier model that has learnt some of a trial's held-out images.

    Images that the trial itself trains on do not count. A random split puts duplicates on both
    sides by design, and that is not the earlier model's doing.

    Args:
        key: The setting that names the model, such as `distill.teacher`.
        name: Its value.
        model: The model's description.
        dataset: The trial's data.
        splits: The trial's splits.

    Raises:
        InputError: The model has learnt a validation, test or held-out image.
    """
    hashes = _learnt_hashes(model, dataset)
    if hashes is None:
        warning = (
            f"{key}: {name} was trained on other data, and its file does not say on which. If "
            "that held any of this trial's validation or test images, its scores are too high."
        )
        warn_once([warning], dataset.config)
        return

    trials_own = set(map(bytes, _hashes(dataset, splits.train)))
    others = hashes[[bytes(row) not in trials_own for row in hashes]]
    held_out = np.concatenate([splits.val, splits.test, splits.unknown])
    leaked = held_out[_matches_any(dataset, held_out, others)].tolist()
    if not leaked:
        return

    if model.data.get("fingerprint") == dataset.fingerprint:
        its_split = ", ".join(f"data.{k} = {model.data.get(k)!r}" for k in SPLIT_KEYS)
        remedy = f"Give both one split: it has {its_split}"
    else:
        remedy = "Take them out of this data, or train that model again without them"
    raise InputError(
        f"{key}: {name} was trained on {len(leaked):,} of this trial's validation and test "
        f"images, such as {dataset.paths[leaked[0]]}. {remedy}."
    )


def _learnt_hashes(model: Description, dataset: Dataset) -> np.ndarray | None:
    """Return a row for each image that the model has learnt, or None if those are not known."""
    if model.seen is not None:
        return np.frombuffer(base64.b64decode(model.seen), np.uint8).reshape(-1, HASH_BYTES)

    # A file of version 1 holds no hashes, but on its own data its split can be made again.
    config = model.split_of(dataset.fingerprint)
    if config is None:
        return None
    if len(model.members) > 1:  # Each member may have had its own `data.max_train`.
        config = config.model_copy(update={"max_train": None})
    return _hashes(dataset, dataset.split(config).train)


def _hashes(dataset: Dataset, indices: np.ndarray) -> np.ndarray:
    """Return a row for each image of these samples. A pair of bands gives two rows."""
    return dataset.hashes(indices).reshape(-1, HASH_BYTES)


def _matches_any(dataset: Dataset, indices: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Tell for each sample whether one of its images is a duplicate of a known hash."""
    hashes = _hashes(dataset, indices)
    if dataset.index.sequential:  # Neighbouring frames look alike, so only equal hashes count.
        exact = set(map(bytes, known))
        found = np.array([bytes(row) in exact for row in hashes])
    else:
        found = is_among(hashes, known)
    return found.reshape(len(indices), -1).sum(1) > 0
