"""A trial's `predictions.npz`: its outputs, and which image each row belongs to.

Arrays are stored by dotted names. `val` and `test` hold the outputs, or `test.boxes` and the like
for a detector. A classifier's file also holds `paths.SPLIT`, `labels.SPLIT`, `classes` and
`temperature`, and under `test.recall` it holds `faulty.SPLIT`.
"""

import io
import zipfile
import zlib
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from etils import epath
from flax.traverse_util import unflatten_dict
from scipy import special

from pvjax.storage.files import write_atomic

FILE_NAME = "predictions.npz"
ADDED_LABELS = "labels.npz"
"""Holds the paths and labels of an earlier release's trial, whose own files stay as they are."""

DAMAGED_NPZ = (ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error)
"""What reading a damaged .npz file may raise."""


@dataclass(frozen=True)
class ImagePredictions:
    """What a trained classifier says of each of the N images of one split.

    Attributes:
        classes: The names of its C classes.
        paths: Each image's path within the data, `[N]`.
        labels: The true classes as numbers, `[N]`. For several labels per image, bool `[N, C]`.
        probabilities: The calibrated probabilities, which `predict` gives too, `[N, C]`.
        faulty: Whether each image reaches the threshold of `test.recall`, `[N]`, if that is set.
    """

    classes: tuple[str, ...]
    paths: np.ndarray
    labels: np.ndarray
    probabilities: np.ndarray
    faulty: np.ndarray | None = None

    @property
    def is_multilabel(self) -> bool:
        """Whether an image may have any number of classes."""
        return self.labels.ndim == 2

    @property
    def predicted(self) -> np.ndarray:
        """The likeliest class, or each class that is more likely than not, shaped as `labels`."""
        if self.is_multilabel:
            return self.probabilities > 0.5
        return self.probabilities.argmax(1)


def write_predictions(folder: epath.Path, arrays: dict[Any, Any], file: str = FILE_NAME) -> None:
    """Store nested arrays in a trial's folder, by their dotted paths."""
    named = {}
    for path, array in jax.tree.leaves_with_path(arrays):
        named[jax.tree_util.keystr(path, simple=True, separator=".")] = array
    # Paths shrink many times over. A segmenter's large outputs would only take long to compress.
    save = np.savez_compressed if "paths" in arrays else np.savez
    buffer = io.BytesIO()
    save(buffer, **named)
    write_atomic(folder / file, buffer.getvalue())


def read_predictions(folder: epath.Path, file: str = FILE_NAME) -> dict[Any, Any]:
    """Read the nested arrays that `write_predictions` stored."""
    arrays = np.load(io.BytesIO((folder / file).read_bytes()))
    return unflatten_dict(dict(arrays), sep=".")


def read_image_predictions(folder: epath.Path, split: str = "test") -> ImagePredictions | None:
    """Read a finished classifier's predictions, without opening its data.

    Args:
        folder: The trial's folder.
        split: "val" or "test".

    Returns:
        None if the file is gone or has no labels. Other tasks store none, and a trial of an
        earlier release gets them when its sweep is launched again.
    """
    if not (folder / FILE_NAME).exists():
        return None
    stored = read_predictions(folder)
    if "labels" not in stored and (folder / ADDED_LABELS).exists():
        stored |= read_predictions(folder, ADDED_LABELS)
    if "labels" not in stored:
        return None
    labels, logits = stored["labels"][split], stored[split].astype(np.float64)
    logits /= stored["temperature"]
    return ImagePredictions(
        classes=tuple(stored["classes"].tolist()),
        paths=stored["paths"][split],
        labels=labels,
        probabilities=special.expit(logits) if labels.ndim == 2 else special.softmax(logits, 1),
        faulty=stored.get("faulty", {}).get(split),
    )
