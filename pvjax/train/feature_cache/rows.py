"""A file with one float16 row for each image of a dataset, filled as the rows are needed."""

import threading
import zlib
from collections.abc import Callable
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

    def __getitem__(self, indices: np.ndarray | int) -> np.ndarray:
        return np.asarray(self._records["values"][indices])

    def fill(
        self,
        indices: np.ndarray,
        compute: Callable[[np.ndarray], np.ndarray],
        chunk: int,
        stop: threading.Event,
    ) -> bool:
        """Compute those of the rows that are missing. False if `stop` came first."""
        while len(self._missing(indices)):
            if stop.is_set():
                return False
            try:
                with cache.making(self.path, timeout=1):
                    self._write(self._missing(indices), compute, chunk, stop)
            except Timeout:  # Another process is filling it, perhaps with these very rows.
                continue
        return True

    def _missing(self, indices: np.ndarray) -> np.ndarray:
        for index in indices[~self._whole[indices]]:
            self._whole[index] = _checksum(self[index]) == self._records["crc32"][index]
        return indices[~self._whole[indices]]

    def _write(
        self,
        missing: np.ndarray,
        compute: Callable[[np.ndarray], np.ndarray],
        chunk: int,
        stop: threading.Event,
    ) -> None:
        """Not through the map: there, a full disk would be a signal and not an error."""
        if len(missing):
            console.say(f"Computing the frozen trunk on {len(missing):,} images, into {self.path}.")
        with self.path.open("r+b") as file:
            for start in range(0, len(missing), chunk):
                if stop.is_set():
                    return
                indices = missing[start : start + chunk]
                for index, row in zip(indices, compute(indices), strict=True):
                    file.seek(int(index) * self._record.itemsize)
                    file.write(row.astype("<f2").tobytes() + _checksum(row).to_bytes(4, "little"))
                self._whole[indices] = True


def _checksum(row: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(row).data)
