"""A file with one float16 feature vector for each image of a dataset, filled as they are needed."""

import contextlib
import threading
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from filelock import Timeout

from pvjax import console
from pvjax.storage import cache


class FeatureFile:
    """A memory-mapped array of `[images, size]` features, which several processes may share.

    Each image's record ends in its checksum, so an unwritten, cut or damaged one is made anew.

    Args:
        path: The file. It is created, or brought to the right length, if need be.
        images: The number of images in the dataset.
        size: The length of one image's features.
    """

    def __init__(self, path: Path, images: int, size: int) -> None:
        self.path = path
        self._record = np.dtype([("values", "<f2", (size,)), ("crc32", "<u4")])
        self._is_verified = np.zeros(images, bool)
        length = images * self._record.itemsize
        if not path.exists() or path.stat().st_size != length:
            with cache.making(path), path.open("ab") as file:
                file.truncate(length)
        self._records = np.memmap(path, self._record, "r", shape=images)

    def __getitem__(self, indices: np.ndarray | int | slice) -> np.ndarray:
        """Return these images' features, without checking that they are there."""
        return np.asarray(self._records["values"][indices])

    def missing(self, indices: np.ndarray) -> np.ndarray:
        """Return those of the images whose features are unwritten or damaged."""
        for index in indices[~self._is_verified[indices]]:
            self._is_verified[index] = _checksum(self[index]) == self._records["crc32"][index]
        return indices[~self._is_verified[indices]]

    def write(self, indices: np.ndarray, features: np.ndarray) -> None:
        """Store `[len(indices), size]` features, where the file does not have them yet."""
        # Through the memory map, a full disk would be a signal and not an error.
        with self.path.open("r+b") as file:
            for index, values in zip(indices, features, strict=True):
                if not self._is_verified[index]:
                    file.seek(int(index) * self._record.itemsize)
                    checksum = _checksum(values).to_bytes(4, "little")
                    file.write(values.astype("<f2").tobytes() + checksum)
        self._is_verified[indices] = True


def fill(
    files: Sequence[FeatureFile],
    indices: np.ndarray,
    compute: Callable[[np.ndarray], Sequence[np.ndarray]],
    chunk_size: int,
    stop: threading.Event,
) -> bool:
    """Compute and store the features that any of the files lacks for these images.

    Args:
        files: Files that are filled together, as one pass computes the features of all.
        indices: The images that will be read.
        compute: From some images' indices to their features, with an array for each file.
        chunk_size: The most images in one call of `compute`.
        stop: Once it is set, no further chunk is begun.

    Returns:
        Whether all features are there now.
    """

    def missing() -> np.ndarray:
        return np.unique(np.concatenate([file.missing(indices) for file in files]))

    while len(missing()) and not stop.is_set():
        # After a timeout, another process is filling the files, perhaps with these very images.
        with contextlib.suppress(Timeout), contextlib.ExitStack() as locks:
            paths = sorted(file.path for file in files)
            for path in paths:
                locks.enter_context(cache.making(path, timeout=1))
            left = missing()
            if len(left):
                images = console.count(len(left), "image")
                console.say(f"Computing the frozen trunk on {images}, into {paths[-1]}.")
            for start in range(0, len(left), chunk_size):
                if stop.is_set():
                    break
                chunk = left[start : start + chunk_size]
                for file, features in zip(files, compute(chunk), strict=True):
                    file.write(chunk, features)
    return not len(missing())


def _checksum(values: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(values).data)
