"""A source made ready for training: checked, searched for copies, resized once and cached."""

import hashlib
import math
import threading
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from pvjax import console
from pvjax.data.config import DataConfig
from pvjax.data.images import Preprocessing, decode, fit
from pvjax.data.records import Contents, Records
from pvjax.data.sources.labelled import Catalog, scan
from pvjax.data.survey import Survey, cache_root, survey
from pvjax.errors import InputError

MEMORY_BUDGET = 128 << 20
READ_BYTES = 4 << 20
MAX_WARNINGS = 20

_warned: set[str] = set()


class Masker(Protocol):
    @property
    def digest(self) -> str:
        """Names the masks in the cache."""

    def cut_out(self, picture: np.ndarray) -> np.ndarray: ...


class Dataset:
    """The readable images of a source, in the catalog's order, masked if there is a `masker`."""

    def __init__(
        self, catalog: Catalog, found: Survey, preprocessing: Preprocessing, masker: Masker | None
    ) -> None:
        self._catalog, self._readable = catalog, found.readable
        present, labels = np.unique(catalog.labels[found.readable], return_inverse=True)
        self.name = catalog.name
        self.classes = tuple(catalog.classes[label] for label in present)
        self.labels = labels.astype(np.int32)
        self.paths = [catalog.paths[index] for index in found.readable]
        self.parts = catalog.parts[found.readable]
        self.groups = found.groups
        self.duplicate_groups = found.duplicate_groups
        self.preprocessing, self.masker = preprocessing, masker
        self.skipped: list[str] = found.skipped.tolist()
        self.fingerprint = self._fingerprint(found.content)

        self._shape = (preprocessing.height, preprocessing.width, preprocessing.channels)
        self._stamp = str(found.stamp)
        name = f"{self.fingerprint}-{'x'.join(map(str, self._shape))}"
        folder = cache_root() / (f"{name}-{masker.digest}" if masker else name)
        self._records = Records(
            folder, Contents(self._shape, len(self.classes), len(self), self._example)
        )
        self._memory: np.ndarray | None = None
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self.labels)

    def images(self, indices: Sequence[int] | np.ndarray) -> np.ndarray:
        """uint8 [n, H, W, C]: from memory if the whole set fits the budget, else from disk."""
        indices = np.asarray(indices, np.int64)
        if len(indices) and not 0 <= indices.min() <= indices.max() < len(self):
            raise IndexError(f"{self.name} has images 0 to {len(self) - 1}")
        with self._lock:
            if len(self) * math.prod(self._shape) > MEMORY_BUDGET:
                return self._records.read(indices.tolist())
            if self._memory is None:
                self._memory = self._load()
        return self._memory[indices]

    def original(self, index: int) -> np.ndarray:
        """One image at full size, decoded from the source and never masked."""
        return decode(self._catalog.read(self._readable[index]), self.paths[index])

    def _example(self, index: int) -> tuple[np.ndarray, int]:
        picture = self.original(index)
        image = fit(self.masker.cut_out(picture) if self.masker else picture, self.preprocessing)
        # New pixels must never be filed under the old fingerprint.
        if index == len(self) - 1 and self._catalog.stamp() != self._stamp:
            raise InputError(f"{self.name} changed while it was being read. Run this again.")
        return image, int(self.labels[index])

    def _load(self) -> np.ndarray:
        images = np.empty((len(self), *self._shape), np.uint8)
        step = max(1, READ_BYTES // math.prod(self._shape))
        for start in range(0, len(self), step):
            stop = min(start + step, len(self))
            images[start:stop] = self._records.read(list(range(start, stop)))
        return images

    def _fingerprint(self, content: np.ndarray) -> str:
        digest = hashlib.sha256(content.tobytes() + ascii(self.classes).encode())
        digest.update(self.labels.astype("<i4").tobytes() + self.parts.tobytes())
        for path in self.paths:
            digest.update(ascii(path).encode())
        return digest.hexdigest()[:16]


def prepare(config: DataConfig, masker: Masker | None = None) -> Dataset:
    """The config's source at the config's size, from the cache unless the source has changed."""
    catalog = scan(config.source, config.labels)
    found = survey(catalog)
    if not len(found.readable):
        raise InputError(f"{config.source} has no readable image. For one, {found.skipped[0]}")
    warn_once([*catalog.problems, *(f"skipped: {message}" for message in found.skipped)], config)
    height, width = config.size or default_size(found.shape[0], found.shape[1], config.max_side)
    channels = config.channels or (1 if found.shape[2] == 1 else 3)
    preprocessing = Preprocessing(height=height, width=width, channels=channels)
    return Dataset(catalog, found, preprocessing, masker)


def default_size(height: float, width: float, max_side: int) -> tuple[int, int]:
    """A shape scaled down to fit `max_side`, in multiples of 8 and at least 16."""
    scale = min(1, max_side / max(height, width))
    height, width = (min(int(s * scale / 8 + 0.5), max_side // 8) * 8 for s in (height, width))
    return max(16, int(height)), max(16, int(width))


def warn_once(messages: list[str], config: DataConfig) -> None:
    """A sweep prepares one source many times."""
    fresh = [message for message in messages if f"{config.source}\0{message}" not in _warned]
    _warned.update(f"{config.source}\0{message}" for message in fresh)
    for message in fresh[:MAX_WARNINGS]:
        console.warn(message)
    if len(fresh) > MAX_WARNINGS:
        console.warn(f"and {len(fresh) - MAX_WARNINGS:,} more: `pvjax data check` lists them all.")
