"""The samples that a source holds, listed without decoding any image.

Every task uses the same `Index`. Its files are read through a `Store`, which `sources.stores`
implements for folders, zips and buckets.
"""

import hashlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import IO, Any, Protocol, runtime_checkable

from pvjax.data.split_names import NO_SPLIT
from pvjax.errors import InputError, TransientError
from pvjax.storage.retries import retried

UNKNOWN_BAND = "image"
"""The band of an image whose name says neither that it is visible nor that it is thermal."""


class Store(Protocol):
    """The place where a source keeps its files.

    Attributes:
        location: Its path or address.
        names: The path of each file within it, with forward slashes.
    """

    location: str
    names: list[str]

    def open(self, name: str) -> IO[bytes]:
        """Open one of `names` for reading."""

    def stamp(self, name: str) -> object:
        """Return a value that differs once the file has been rewritten."""


@runtime_checkable
class Prefetching(Protocol):
    """A store that can fetch files before they are opened."""

    def expect(self, names: Iterable[str]) -> None:
        """Announce that these files will be read, in this order."""


def read(store: Store, name: str, size: int = -1) -> bytes:
    """Read a file of a store, or its first `size` bytes.

    Raises:
        InputError: The file cannot be read.
        TransientError: The network keeps failing. That is not an `InputError`, because the file
            would then be skipped, and the split would change.
    """

    def read_once() -> bytes:
        with store.open(name) as file:
            return file.read(size)

    try:
        return retried(read_once, name) if "://" in store.location else read_once()
    except (InputError, TransientError, MemoryError):
        raise
    except Exception as error:  # Each compression and each remote store has errors of its own.
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{name} cannot be read ({reason}). Copy it again.") from error


@dataclass(slots=True)
class Sample:
    """One image, or one visible and thermal pair, with its target.

    Attributes:
        files: The name of each band's file in the source, visible first. A single name may be
            given as a plain string.
        target: What the model should predict: a class name, a frozenset of them, an annotation or
            numbers.
        group: Samples that share a group, such as the frames of one day, stay in one split.
        part: The split that the source gives the sample: 0 for training, 1 for validation, 2 for
            test, or -1 for none.
    """

    files: dict[str, str]
    target: Any = None
    group: str = ""
    part: int = NO_SPLIT

    def __post_init__(self) -> None:
        if isinstance(self.files, str):
            self.files = {UNKNOWN_BAND: self.files}

    @property
    def name(self) -> str:
        """The file that stands for the sample. Of a pair, it is the thermal one."""
        return next(reversed(self.files.values()))


@dataclass(eq=False)
class Index:
    """The samples of a source, and what was noticed while they were listed.

    Attributes:
        name: The data set's name in messages and reports.
        store: Where the files are.
        samples: The samples, in an order that is the same on every machine.
        root: The folder of the store from which the samples' file names count, "" or "wrapper/".
        classes: The class names that the source declares, in order.
        skipped: A message for each image that lacks its partner.
        problems: A message for everything else that is left out or doubtful.
        sequential: Whether the samples are frames of a flight or a rig. Their neighbours look alike
            by nature, so only identical files count as duplicates.
        skipped_shapes: A message for each invalid shape that belongs to no image.
        numbered: Maps each class to the text of its line in a numbered `classes.txt`, such as
            `person` to `0 person`. The data's fingerprint is made from that text.
        unfollowed_keys: The keys of a YAML that look like held-out splits and were not followed.
    """

    name: str
    store: Store
    samples: list[Sample]
    root: str = ""
    classes: tuple[str, ...] = ()
    skipped: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    sequential: bool = False
    skipped_shapes: list[str] = field(default_factory=list)
    numbered: dict[str, str] = field(default_factory=dict)
    unfollowed_keys: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.samples)

    @property
    def labelled(self) -> bool:
        """Whether any sample has a target."""
        return any(sample.target is not None for sample in self.samples)

    def files(self) -> list[str]:
        """List the files of all samples, in order."""
        files: list[str] = []
        for sample in self.samples:
            files.extend(sample.files.values())
        return files

    def read(self, file: str) -> bytes:
        """Read one of a sample's files."""
        return read(self.store, self.root + file)

    def expect(self, files: Iterable[str]) -> None:
        """Announce that these files will be read in this order, so that a bucket can read ahead."""
        if isinstance(self.store, Prefetching):
            self.store.expect(self.root + file for file in files)

    def stamp(self) -> str:
        """Return a hash that differs once any sample's file has been rewritten."""
        return stamp_of((self.root + file for file in self.files()), self.store.stamp)


def stamp_of(names: Iterable[str], stamp: Callable[[str], object]) -> str:
    """Hash the names of some files together with each one's `stamp`."""
    digest = hashlib.sha256()
    for name in names:
        digest.update(ascii((name, stamp(name))).encode())
    return digest.hexdigest()[:32]
