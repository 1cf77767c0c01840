"""Make an index ready for training: check its images, find duplicates, and resize them once."""

import contextlib
import fnmatch
import functools
import hashlib
import math
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar

import numpy as np

from pvjax import console
from pvjax.config.schema import parse
from pvjax.data import duplicates
from pvjax.data.config import DataConfig
from pvjax.data.encodings import read_band
from pvjax.data.images import Encoding, Preprocessing, fit_bands
from pvjax.data.index import UNKNOWN_BAND, Index, Sample
from pvjax.data.sources.labelled import scan
from pvjax.data.sources.listing import class_key
from pvjax.data.sources.rules import apply_rules, label_counts
from pvjax.data.split_names import TRAIN
from pvjax.data.splits import Splits, split
from pvjax.data.survey import cached, survey
from pvjax.errors import InputError

if TYPE_CHECKING:
    from pvjax.data.records import Records

MEMORY_BUDGET = 256 << 20  # A set of up to this many bytes is kept in memory.
READ_BYTES = 4 << 20
MAX_WARNINGS = 20
MIN_PICTURES = 3  # A class needs one each to train, validate and test on.

AnyDataset = TypeVar("AnyDataset", bound="Dataset")

_warned: set[tuple[str, str]] = set()


class Outline(NamedTuple):
    """An estimate of what a data set holds, made before it is prepared.

    Attributes:
        classes: The number of classes.
        image_shape: The height, width and channels of the images at their training size.
        images: The number of images.
    """

    classes: int
    image_shape: tuple[int, int, int]
    images: int


class Masker(Protocol):
    """A segmenter that blanks the background of each picture before it is resized."""

    @property
    def digest(self) -> str:
        """A hash of the segmenter, which names the masked images in the cache."""

    def cut_out(self, picture: np.ndarray) -> np.ndarray:
        """Mask a uint8 [H, W, C] picture."""


class Dataset:
    """The readable samples of an index, in its order, with their images at the training size.

    A pair counts as one image, with three visible channels followed by the thermal ones.

    Args:
        index: A freshly scanned source. `data.lists` and `data.rename` are applied to it in place.
        config: The settings that say how it is read.
        masker: Masks each picture, if it is given.

    Attributes:
        samples: The readable samples. Each array below has one entry for each of them.
        paths: The samples' names.
        parts: The split that the source or `data.lists` gives each sample, as in `Sample.part`.
        labels: The class numbers, by which splits are stratified. They are 0 without classes.
        duplicate_ids: A number that the duplicates of one picture share.
        groups: A number shared by duplicates and by the samples of one `Sample.group`. A split
            keeps each group on one side.
        duplicate_groups: How many pictures occur more than once.
        skipped: A message for each image that is unreadable or lacks its partner.
        skipped_shapes: A message for each invalid shape.
        problems: A message for everything else that is left out or doubtful.
        modality: The bands that are read, or None for single images of an unknown band.
        subsets: For each name in `data.subsets`, a boolean mask of the samples.
        use_records: Whether images come from the cache. If not, each is decoded when it is asked
            for, which suits a look at a few.
    """

    classes: tuple[str, ...] = ()
    use_records = True

    def __init__(self, index: Index, config: DataConfig, masker: Masker | None = None) -> None:
        apply_rules(index, config)
        self.index, self.config, self.masker, self.name = index, config, masker, index.name
        self.survey = survey(index)
        self.samples = [index.samples[position] for position in self.survey.readable]
        self.paths = [sample.name for sample in self.samples]
        self.parts = np.array([sample.part for sample in self.samples], np.int8)
        self.labels = np.zeros(len(self), np.int32)

        self.duplicate_ids = self.survey.copies
        self.groups = duplicates.merged(self.duplicate_ids, [x.group for x in self.samples])
        self.duplicate_groups = int((np.bincount(self.duplicate_ids) > 1).sum())

        self.skipped: list[str] = [*self.survey.skipped.tolist(), *index.skipped]
        self.skipped_shapes = list(index.skipped_shapes)
        self.problems = list(index.problems)
        self.modality = _modality(index.samples, config)
        self.subsets = {name: self._subset(name, pattern) for name, pattern in config.subsets}
        self._in_memory: np.ndarray | None = None
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self.samples)

    @functools.cached_property
    def preprocessing(self) -> Preprocessing:
        """The shape of the images at their training size."""
        if not self.samples:
            raise InputError(
                f"{self.config.source} has no readable image. For example, {self.skipped[0]}"
            )
        bands = _bands_read(self.samples[0], self.modality)
        return _preprocessing(self.survey.shapes[:, bands], self.config)

    @functools.cached_property
    def fingerprint(self) -> str:
        """A hash of the files' bytes, names and targets, but not of the source's path.

        It also covers the groups and the given splits. The training size does not change it.
        """
        targets = [(np.asarray(s.target).tolist(), s.group, s.part) for s in self.samples]
        return short_hash(self.survey.digests.tobytes(), self.paths, targets)

    @functools.cached_property
    def records(self) -> "Records":
        """The images at their training size. They are written to the cache on first use."""
        from pvjax.data.records import Contents, Records  # TFDS is slow to import.

        shape = self.preprocessing.shape
        files, labels = self.survey.digests.tobytes(), self.labels.tobytes()
        masker_digest = self.masker.digest if self.masker else None
        key = short_hash(files, labels, self.modality, masker_digest)
        if self.config.temperatures:
            key += f"-{self.config.temperatures}"
        contents = Contents(shape, int(self.labels.max()) + 1, len(self), self._example)
        return Records(cached(f"{key}-{'x'.join(map(str, shape))}"), contents)

    def split(self, config: DataConfig) -> Splits:
        """Divide the samples into training, validation and test, as the config's keys say."""
        return split(self, config)

    def images(self, indices: Sequence[int] | np.ndarray) -> np.ndarray:
        """Return these samples' images at the training size, as uint8 [N, H, W, C].

        They come from memory if the whole set fits `MEMORY_BUDGET`, and otherwise from disk.
        """
        indices = np.asarray(indices, np.int64)
        if len(indices) and not 0 <= indices.min() <= indices.max() < len(self):
            raise IndexError(f"{self.name} has images 0 to {len(self) - 1}")
        if not self.use_records:
            return np.stack([self._resized(index) for index in indices])
        with self._lock:
            records, size = self.records, len(self) * math.prod(self.preprocessing.shape)
            if self._in_memory is None and size <= MEMORY_BUDGET:
                self._in_memory = self._read_all()
        if self._in_memory is None:
            return records.read(indices.tolist())
        return self._in_memory[indices]

    def image(self, index: int) -> np.ndarray:
        """Return one sample's image at the training size, as uint8 [H, W, C]."""
        return self.images([index])[0]

    def original(self, index: int) -> list[np.ndarray]:
        """Decode the bands that are read of a sample, each as uint8 [H, W, C], visible first.

        They come from the source, at full size and never masked.
        """
        return _decode(self.index, self.samples[index], self.modality, self.config.temperatures)

    def hashes(self, indices: np.ndarray) -> np.ndarray:
        """Return the perceptual hashes of the bands that are read, as uint8 [N, bands, 32]."""
        return self.survey.hashes[indices][:, _bands_read(self.samples[0], self.modality)]

    def announce(self) -> None:
        """Warn of everything that is left out or doubtful.

        Raises:
            InputError: No image is readable, or temperatures are wanted of plain pictures.
        """
        if self.preprocessing.temperatures:
            self.original(0)  # This refuses plain pictures before any work is done on them.
        skipped = [f"skipped: {line}" for line in (*self.skipped, *self.skipped_shapes)]
        warn_once([*self.problems, *skipped], self.config)

    def _subset(self, name: str, pattern: str) -> np.ndarray:
        """Return a mask of the samples whose paths match one pattern of `data.subsets`."""
        mask = np.array([fnmatch.fnmatchcase(path, pattern) for path in self.paths], bool)
        if self.paths and not mask.any():
            raise InputError(
                f"data.subsets.{name} = {pattern!r} matches no image. Give a pattern for whole "
                f"paths, such as {self.paths[0]!r}."
            )
        return mask

    def _resized(self, index: int) -> np.ndarray:
        """Decode a sample from the source, mask it and resize it."""
        bands = self.original(index)
        if self.masker:
            bands = [self.masker.cut_out(band) for band in bands]
        return fit_bands(bands, self.preprocessing)

    def _example(self, index: int) -> tuple[np.ndarray, int]:
        """Make one record's image and label. The records ask for them in order."""
        if index == 0:  # Let a bucket read ahead.
            files = []
            for sample in self.samples:
                files += _files_read(sample, self.modality)
            self.index.expect(files)
        image = self._resized(index)
        # New pixels must never be filed under the old digests.
        if index == len(self) - 1 and self.index.stamp() != self.survey.stamp:
            raise InputError(f"{self.name} changed while it was being read. Run this again.")
        return image, int(self.labels[index])

    def _read_all(self) -> np.ndarray:
        """Read all records into one array, a few megabytes at a time."""
        images = np.empty((len(self), *self.preprocessing.shape), np.uint8)
        step = max(1, READ_BYTES // images[0].size)
        for start in range(0, len(self), step):
            stop = min(start + step, len(self))
            images[start:stop] = self.records.read(list(range(start, stop)))
        return images


class Labelled(Dataset):
    """A dataset whose targets are class names. A class with no readable image is left out."""

    def __init__(self, index: Index, config: DataConfig, masker: Masker | None = None) -> None:
        super().__init__(index, config, masker)
        present = {sample.target for sample in self.samples}
        self.classes = tuple(name for name in index.classes if name in present)
        numbers = {name: number for number, name in enumerate(self.classes)}
        self.labels = np.array([numbers[sample.target] for sample in self.samples], np.int32)

    @functools.cached_property
    def fingerprint(self) -> str:
        """A hash of the files' bytes and names, the classes and the source's own split.

        Stored workdirs and models know their data by it, so the formula must not change.
        """
        content = hashlib.sha256(self.survey.digests.tobytes()).digest()
        digest = hashlib.sha256(content + ascii(self.classes).encode())
        digest.update(self.labels.astype("<i4").tobytes() + self.parts.tobytes())
        digest.update("".join(map(ascii, self.paths)).encode())
        return digest.hexdigest()[:16]

    def members(self, name: str) -> np.ndarray:
        """Return a mask of the images of one of the `classes`."""
        return self.labels == self.classes.index(name)

    def counts(self) -> dict[str, int]:
        """Count the readable images of each class of the source."""
        found = {name: int(self.members(name).sum()) for name in self.classes}
        return {name: found.get(name, 0) for name in self.index.classes}

    def class_problems(self) -> Iterator[str]:
        """Yield a message for each class that cannot be trained, validated and tested."""
        if len(self.index.classes) < 2:
            yield f"{self.index.classes[0]!r} is the only class. Training needs two."
        for name in self.index.classes:
            yield from self._problems_of(name)

    def _problems_of(self, name: str) -> Iterator[str]:
        """Yield a message if one class has too few images."""
        if name not in self.classes:
            yield f"the class {name!r} has no readable image."
            return
        members = self.members(name)
        pictures = len(np.unique(self.groups[members]))
        if pictures < MIN_PICTURES:
            yield f"the class {name!r} needs {MIN_PICTURES} distinct pictures and has {pictures}."
        elif self.parts[members].min() > TRAIN:
            yield f"the class {name!r} has no image in the training split."


def prepare(config: DataConfig, masker: Masker | None = None) -> Labelled:
    """Open a source of labelled images, warn of its problems, and cache it at the config's size."""
    dataset = Labelled(scan(config.source, config.labels), config, masker)
    dataset.announce()
    _ = dataset.records
    return dataset


def open_as_trained(
    open_dataset: Callable[[DataConfig], AnyDataset], config: DataConfig, trained: Mapping[str, Any]
) -> AnyDataset:
    """Open data for evaluation with the `data.rename` and `data.lists` of a model's training.

    The classes are renamed in any source that has them. The lists are applied only if that gives
    the very data of the training, because another source may happen to use the same file names.

    Args:
        open_dataset: Opens the source with given settings.
        config: The settings for the source, without those two keys.
        trained: The `data` of the model's description.
    """

    def with_keys(**keys: object) -> DataConfig:
        return parse(DataConfig, config.model_dump() | keys, "the model's description")

    rename, lists = trained.get("rename", {}), trained.get("lists")
    if lists:
        with contextlib.suppress(InputError):
            dataset = open_dataset(with_keys(rename=rename, lists=lists))
            if dataset.fingerprint == trained.get("fingerprint"):
                return dataset
        console.warn(
            f"the model's data.lists are not applied: {config.source} and those lists do not give "
            "the data that it was trained on."
        )
    dataset = open_dataset(config)
    present = set(map(class_key, label_counts(dataset.index)))
    rename = {old: new for old, new in rename.items() if class_key(old) in present}
    return open_dataset(with_keys(rename=rename)) if rename else dataset


def infer_image_shape(index: Index, config: DataConfig) -> tuple[int, int, int]:
    """Estimate a `Dataset`'s height, width and channels from nine samples, and cache nothing."""
    modality, shapes = _modality(index.samples, config), []
    for position in np.linspace(0, len(index) - 1, 9).astype(int):
        with contextlib.suppress(InputError):
            bands = _decode(index, index.samples[position], modality)
            shapes.append([band.shape for band in bands])
    return _preprocessing(np.array(shapes or [[(256, 256, 3)]]), config).shape


def default_size(height: float, width: float, max_side: int | str) -> tuple[int, int]:
    """Scale a height and width down to fit `max_side`, in multiples of 8 and to at least 16."""
    if isinstance(max_side, str):
        raise InputError("data.max_side = auto follows from boxes. For this task, give a number.")
    scale = min(1, max_side / max(height, width))

    def scaled(side: float) -> int:
        nearest_multiple = 8 * int(side * scale / 8 + 0.5)
        return max(16, min(nearest_multiple, max_side // 8 * 8))

    return scaled(height), scaled(width)


def warn_once(messages: list[str], config: DataConfig) -> None:
    """Print those warnings about a source that are new, since a sweep opens it many times."""
    new = [message for message in messages if (config.source, message) not in _warned]
    _warned.update((config.source, message) for message in new)
    for message in new[:MAX_WARNINGS]:
        console.warn(message)
    if len(new) > MAX_WARNINGS:
        console.warn(f"and {len(new) - MAX_WARNINGS:,} more: `pvjax data check` lists them all.")


def short_hash(*content: object) -> str:
    """Hash the ASCII representation of some values to 16 hexadecimal digits."""
    return hashlib.sha256(ascii(content).encode()).hexdigest()[:16]


def _bands_read(sample: Sample, modality: str | None) -> list[int]:
    """Return the positions of the files that a modality reads among a sample's files."""
    bands = list(sample.files)
    return [bands.index(modality)] if modality in bands else list(range(len(bands)))


def _files_read(sample: Sample, modality: str | None) -> list[str]:
    files = list(sample.files.values())
    return [files[band] for band in _bands_read(sample, modality)]


def _decode(
    index: Index, sample: Sample, modality: str | None, encoding: Encoding | None = None
) -> list[np.ndarray]:
    """Decode the bands that a modality reads. With an `encoding`, the last is temperatures."""
    *visible, last = _files_read(sample, modality)
    bands = [read_band(index.read(file), None, file) for file in visible]
    return [*bands, read_band(index.read(last), encoding, last)]


def _modality(samples: list[Sample], config: DataConfig) -> str | None:
    """Return the bands that are read: "both", "visible", "thermal", or None if it is unknown."""
    if len(samples[0].files) == 2:
        return config.modality or "both"
    bands = {next(iter(sample.files)) for sample in samples}
    band = None if UNKNOWN_BAND in bands else bands.pop()
    if config.modality in (None, band):
        return band
    if band is None and config.modality != "both":  # Take the user's word for what they show.
        return config.modality
    raise InputError(
        f'data.modality = "{config.modality}", and {config.source} has no pairs. Put the images in '
        "folders named visible and thermal, name theirs in data.bands, or leave the key out."
    )


def _preprocessing(shapes: np.ndarray, config: DataConfig) -> Preprocessing:
    """Choose the training shape from the images' shapes, which are [N, bands, 3].

    A pair takes the thermal image's size, and `data.channels` counts the thermal channels.
    """
    median_height, median_width = np.median(shapes[:, -1, :2], axis=0)
    height, width = config.size or default_size(median_height, median_width, config.max_side)
    channels = config.channels or (1 if config.temperatures else int(shapes[:, -1, 2].max()))
    if shapes.shape[1] == 2:
        channels += 3
    shape = {"height": height, "width": width, "channels": channels}
    return Preprocessing.model_validate(shape | {"temperatures": config.temperatures})
