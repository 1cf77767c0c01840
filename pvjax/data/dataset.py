"""An index made ready for training: checked, searched for copies, resized once and cached."""

import contextlib
import fnmatch
import functools
import hashlib
import math
import threading
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from pvjax import console
from pvjax.data import duplicates
from pvjax.data.config import DataConfig
from pvjax.data.encodings import read_band
from pvjax.data.images import Encoding, Preprocessing, fit_bands
from pvjax.data.index import ONLY, Index, Sample
from pvjax.data.sources.labelled import scan
from pvjax.data.splits import Splits, split
from pvjax.data.survey import cached, survey
from pvjax.errors import InputError

if TYPE_CHECKING:
    from pvjax.data.records import Records

MEMORY_BUDGET = 256 << 20
READ_BYTES = 4 << 20
MAX_WARNINGS = 20
MIN_PICTURES = 3  # One each to train, validate and test on.

_warned: set[str] = set()


class Outline(NamedTuple):
    """What a data set is likely to hold, before it is prepared."""

    classes: int
    image_shape: tuple[int, int, int]
    images: int


class Masker(Protocol):
    @property
    def digest(self) -> str:
        """Names the masks in the cache."""

    def cut_out(self, picture: np.ndarray) -> np.ndarray: ...


class Dataset:
    """The readable samples of an index, in its order, masked if there is a `masker`.

    A pair is one image: three visible channels, and then the thermal ones. A split keeps each of
    `groups` whole, and is stratified by `labels`.
    """

    classes: tuple[str, ...] = ()
    use_records = True
    """Without them each image is decoded when it is asked for, which suits a look at a few."""

    def __init__(self, index: Index, config: DataConfig, masker: Masker | None = None) -> None:
        self.index, self.config, self.masker, self.name = index, config, masker, index.name
        self.survey = survey(index)
        self.samples = [index.samples[position] for position in self.survey.readable]
        self.paths = [sample.name for sample in self.samples]
        self.parts = np.array([sample.part for sample in self.samples], np.int8)
        self.labels = np.zeros(len(self), np.int32)
        self.copies = self.survey.copies
        self.groups = duplicates.merged(self.copies, [sample.group for sample in self.samples])
        self.duplicate_groups = int((np.bincount(self.copies) > 1).sum())
        self.skipped: list[str] = [*self.survey.skipped.tolist(), *index.skipped]
        self.skipped_shapes = list(index.skipped_shapes)
        self.problems = list(index.problems)
        self.modality = _modality(index.samples, config)
        self.subsets = {name: self._matching(name, pattern) for name, pattern in config.subsets}
        self._memory: np.ndarray | None = None
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self.samples)

    @functools.cached_property
    def preprocessing(self) -> Preprocessing:
        if not self.samples:
            fault = self.skipped[0]
            raise InputError(f"{self.config.source} has no readable image. For one, {fault}")
        bands = _bands(self.samples[0], self.modality)
        return _preprocessing(self.survey.shapes[:, bands], self.config)

    @functools.cached_property
    def fingerprint(self) -> str:
        """Of the files' bytes and names, and of their targets; not of the place or the size."""
        targets = [(np.asarray(s.target).tolist(), s.group, s.part) for s in self.samples]
        return short_hash(self.survey.digests.tobytes(), self.paths, targets)

    def split(self, config: DataConfig) -> Splits:
        return split(self, config)

    def images(self, indices: Sequence[int] | np.ndarray) -> np.ndarray:
        """uint8 [n, H, W, C]: from memory if the whole set fits the budget, else from disk."""
        indices = np.asarray(indices, np.int64)
        if len(indices) and not 0 <= indices.min() <= indices.max() < len(self):
            raise IndexError(f"{self.name} has images 0 to {len(self) - 1}")
        if not self.use_records:
            return np.stack([self._fitted(index) for index in indices])
        with self._lock:
            records, size = self.records, len(self) * math.prod(self.preprocessing.shape)
            if self._memory is None and size <= MEMORY_BUDGET:
                self._memory = self._load()
        return records.read(indices.tolist()) if self._memory is None else self._memory[indices]

    def image(self, index: int) -> np.ndarray:
        return self.images([index])[0]

    def original(self, index: int) -> list[np.ndarray]:
        """A sample's bands at full size, decoded from the source and never masked."""
        return _decoded(self.index, self.samples[index], self.modality, self.config.temperatures)

    def hashes(self, indices: np.ndarray) -> np.ndarray:
        """The perceptual hashes of these samples, by the bands that are read."""
        return self.survey.hashes[indices][:, _bands(self.samples[0], self.modality)]

    def announce(self) -> None:
        """Refuse a set with no readable image, and warn of all that is left out of any other."""
        if self.preprocessing.temperatures:
            self.original(0)  # Plain pictures are refused before any work on them.
        skipped = (f"skipped: {line}" for line in (*self.skipped, *self.skipped_shapes))
        warn_once([*self.problems, *skipped], self.config)

    @functools.cached_property
    def records(self) -> "Records":
        """The images at their training size, written to the cache unless they are there."""
        from pvjax.data.records import Contents, Records  # TFDS is slow to import.

        shape, masks = self.preprocessing.shape, self.masker and self.masker.digest
        key = short_hash(self.survey.digests.tobytes(), self.labels.tobytes(), self.modality, masks)
        key += f"-{self.config.temperatures}" if self.config.temperatures else ""
        contents = Contents(shape, int(self.labels.max()) + 1, len(self), self._example)
        return Records(cached(f"{key}-{'x'.join(map(str, shape))}"), contents)

    def _matching(self, name: str, pattern: str) -> np.ndarray:
        found = np.array([fnmatch.fnmatchcase(path, pattern) for path in self.paths], bool)
        if self.paths and not found.any():
            raise InputError(
                f"data.subsets.{name} = {pattern!r} matches no image. Give a pattern for whole "
                f"paths, such as {self.paths[0]!r}."
            )
        return found

    def _fitted(self, index: int) -> np.ndarray:
        bands = [self.masker.cut_out(x) if self.masker else x for x in self.original(index)]
        return fit_bands(bands, self.preprocessing)

    def _example(self, index: int) -> tuple[np.ndarray, int]:
        """The records ask for each in turn."""
        if index == 0:
            self.index.expect(f for sample in self.samples for f in _files(sample, self.modality))
        image = self._fitted(index)
        # New pixels must never be filed under the old digests.
        if index == len(self) - 1 and self.index.stamp() != self.survey.stamp:
            raise InputError(f"{self.name} changed while it was being read. Run this again.")
        return image, int(self.labels[index])

    def _load(self) -> np.ndarray:
        images = np.empty((len(self), *self.preprocessing.shape), np.uint8)
        step = max(1, READ_BYTES // images[0].size)
        for start in range(0, len(self), step):
            stop = min(start + step, len(self))
            images[start:stop] = self.records.read(list(range(start, stop)))
        return images


class Labelled(Dataset):
    """A class's name is each sample's target. A class with no readable image is left out."""

    def __init__(self, index: Index, config: DataConfig, masker: Masker | None = None) -> None:
        super().__init__(index, config, masker)
        present = {sample.target for sample in self.samples}
        self.classes = tuple(name for name in index.classes if name in present)
        numbers = {name: number for number, name in enumerate(self.classes)}
        self.labels = np.array([numbers[sample.target] for sample in self.samples], np.int32)

    @functools.cached_property
    def fingerprint(self) -> str:
        """Stored workdirs and models know their data by it, so the formula must not change."""
        content = hashlib.sha256(self.survey.digests.tobytes()).digest()
        digest = hashlib.sha256(content + ascii(self.classes).encode())
        digest.update(self.labels.astype("<i4").tobytes() + self.parts.tobytes())
        digest.update("".join(map(ascii, self.paths)).encode())
        return digest.hexdigest()[:16]

    def counts(self) -> dict[str, int]:
        found = dict(zip(self.classes, np.bincount(self.labels).tolist(), strict=True))
        return {name: found.get(name, 0) for name in self.index.classes}

    def class_problems(self) -> Iterator[str]:
        if len(self.index.classes) < 2:
            yield f"{self.index.classes[0]!r} is the only class. Training needs two."
        for name in self.index.classes:
            members = self.labels == (self.classes.index(name) if name in self.classes else -1)
            pictures = len(np.unique(self.groups[members]))
            if not pictures:
                yield f"the class {name!r} has no readable image."
            elif pictures < MIN_PICTURES:
                wanted = f"{MIN_PICTURES} distinct pictures"
                yield f"the class {name!r} needs {wanted} and has {pictures}."
            elif self.parts[members].min() > 0:
                yield f"the class {name!r} has no image in the training part."


def prepare(config: DataConfig, masker: Masker | None = None) -> Labelled:
    """Labelled images at the config's size, from the cache unless the source has changed."""
    dataset = Labelled(scan(config.source, config.labels), config, masker)
    dataset.announce()
    _ = dataset.records
    return dataset


def infer_image_shape(index: Index, config: DataConfig) -> tuple[int, int, int]:
    """The shape that a `Dataset` would likely have, from a few samples and with nothing cached."""
    modality, shapes = _modality(index.samples, config), []
    for position in np.linspace(0, len(index) - 1, 9).astype(int):
        with contextlib.suppress(InputError):
            shapes.append([x.shape for x in _decoded(index, index.samples[position], modality)])
    return _preprocessing(np.array(shapes or [[(256, 256, 3)]]), config).shape


def default_size(height: float, width: float, max_side: int | str) -> tuple[int, int]:
    """A shape scaled down to fit `max_side`, in multiples of 8 and at least 16."""
    if isinstance(max_side, str):
        raise InputError("data.max_side = auto follows from boxes. For this task, give a number.")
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


def short_hash(*content: object) -> str:
    return hashlib.sha256(ascii(content).encode()).hexdigest()[:16]


def _bands(sample: Sample, modality: str | None) -> list[int]:
    """Which of a sample's files the modality reads."""
    bands = list(sample.files)
    return [bands.index(modality)] if modality in bands else list(range(len(bands)))


def _files(sample: Sample, modality: str | None) -> list[str]:
    files = list(sample.files.values())
    return [files[band] for band in _bands(sample, modality)]


def _decoded(
    index: Index, sample: Sample, modality: str | None, encoding: Encoding | None = None
) -> list[np.ndarray]:
    *visible, last = _files(sample, modality)
    bands = [*((file, None) for file in visible), (last, encoding)]
    return [read_band(index.read(file), how, file) for file, how in bands]


def _modality(samples: list[Sample], config: DataConfig) -> str | None:
    """Both bands, one band, or None for single images whose names do not tell their band."""
    bands = {band for sample in samples for band in sample.files}
    found = "both" if len(samples[0].files) == 2 else None if ONLY in bands else bands.pop()
    unknown_band = not found and config.modality != "both"
    if config.modality in (None, found) or found == "both" or unknown_band:
        return config.modality or found
    raise InputError(
        f'data.modality = "{config.modality}", and {config.source} has no pairs. Put the images in '
        "folders named visible and thermal, name theirs in data.bands, or leave the key out."
    )


def _preprocessing(shapes: np.ndarray, config: DataConfig) -> Preprocessing:
    """A pair takes the thermal image's size, and `data.channels` counts the thermal channels."""
    height, width = np.median(shapes[:, -1, :2], axis=0)
    rows, columns = config.size or default_size(height, width, config.max_side)
    channels = config.channels or (1 if config.temperatures else int(shapes[:, -1, 2].max()))
    shape = {"height": rows, "width": columns, "channels": channels + 3 * (shapes.shape[1] - 1)}
    return Preprocessing.model_validate(shape | {"temperatures": config.temperatures})
