"""A file with one float16 row for each image of a dataset, filled as the rows are needed."""

import contextlib
import itertools
import threading
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from filelock import Timeout

from pvjax import console
from pvjax.storage import cache


class RowFile:
    """Each row ends in its checksum, so an unwritten, cut or damaged one is made anew."""

    def __init__(self, path: Path, count: int, size: int) -> None:
        self.path = path
        self._record = np.dtype([("values", "<f2", (size,)), ("crc32", "<u4")])
        self._whole = np.zeros(count, bool)
        length = count * self._record.itemsize
        if not path.exists() or path.stat().st_size != length:
            with cache.making(path), path.open("ab") as file:
                file.truncate(length)
        self._records = np.memmap(path, self._record, "r", shape=count)

    def __getitem__(self, indices: np.ndarray | int | slice) -> np.ndarray:
        return np.asarray(self._records["values"][indices])

    def missing(self, indices: np.ndarray) -> np.ndarray:
        for index in indices[~self._whole[indices]]:
            self._whole[index] = _checksum(self[index]) == self._records["crc32"][index]
        return indices[~self._whole[indices]]

    def write(self, indices: np.ndarray, rows: np.ndarray) -> None:
        """Not through the map: there, a full disk would be a signal and not an error."""
        with self.path.open("r+b") as file:
            for index, row in zip(indices, rows, strict=True):
                if not self._whole[index]:
                    file.seek(int(index) * self._record.itemsize)
                    file.write(row.astype("<f2").tobytes() + _checksum(row).to_bytes(4, "little"))
        self._whole[indices] = True


def fill(
    files: Sequence[RowFile],
    indices: np.ndarray,
    compute: Callable[[np.ndarray], Sequence[np.ndarray]],
    chunk: int,
    stop: threading.Event,
) -> bool:
    """`compute` gives each file's rows for some images. False if `stop` came first."""

    def missing() -> np.ndarray:
        return np.unique(np.concatenate([file.missing(indices) for file in files]))

    while len(missing()) and not stop.is_set():
        # On a timeout another process is filling them, perhaps with these very rows.
        with contextlib.suppress(Timeout), contextlib.ExitStack() as locks:
            for path in sorted(file.path for file in files):
                locks.enter_context(cache.making(path, timeout=1))
            if len(left := missing()):
                console.say(f"Computing the frozen trunk on {len(left):,} images, into {path}.")
            for start in itertools.takewhile(
                lambda _: not stop.is_set(), range(0, len(left), chunk)
            ):
                some = left[start : start + chunk]
                for file, rows in zip(files, compute(some), strict=True):
                    file.write(some, rows)
    return not len(missing())


def _checksum(row: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(row).data)
