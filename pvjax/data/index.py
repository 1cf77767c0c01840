"""What a source holds, found without decoding: one list of samples, whatever the task."""

import hashlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from pvjax.data.store import Prefetching, Store, read

ONLY = "image"
"""The band of an image whose name does not tell."""


@dataclass(slots=True)
class Sample:
    """`files` are names in the source by band, visible first. A lone name is `{ONLY: name}`.

    Samples of one `group` stay in one part of a split. `part` is the source's own choice of 0
    (training), 1 (validation) or 2 (test), or -1.
    """

    files: dict[str, str]
    target: Any = None
    group: str = ""
    part: int = -1

    def __post_init__(self) -> None:
        if isinstance(self.files, str):
            self.files = {ONLY: self.files}

    @property
    def name(self) -> str:
        return next(reversed(self.files.values()))


@dataclass(eq=False)
class Index:
    """The samples' files lie under `root` in the `store`.

    `skipped` names the images that lack a partner, and `problems` all else that is left out.
    `sequential` samples are frames of a flight or a rig, whose neighbours look alike by nature.
    `numbered` has the line of each class in a numbered `classes.txt`, such as `0 person`.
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

    def __len__(self) -> int:
        return len(self.samples)

    @property
    def labelled(self) -> bool:
        return any(sample.target is not None for sample in self.samples)

    def read(self, file: str) -> bytes:
        return read(self.store, self.root + file)

    def expect(self, files: Iterable[str]) -> None:
        """These will be read in this order."""
        if isinstance(self.store, Prefetching):
            self.store.expect(self.root + file for file in files)

    def stamp(self) -> str:
        """Differs once any sample's file has been rewritten."""
        files = (self.root + file for sample in self.samples for file in sample.files.values())
        return stamp_of(files, self.store.stamp)


def stamp_of(names: Iterable[str], stamp: Callable[[str], object]) -> str:
    digest = hashlib.sha256()
    for name in names:
        digest.update(ascii((name, stamp(name))).encode())
    return digest.hexdigest()[:32]
