"""A flight's frames: finding them, reading them, and what has become of each."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from pvjax.data.images import decode
from pvjax.data.sources.listing import find_images
from pvjax.data.sources.pairs import match_pairs
from pvjax.errors import InputError
from pvjax.field import geometry, gps, registration
from pvjax.field.lens import Lens, read_lens
from pvjax.field.pictures import is_mosaic


@dataclass
class Frame:
    """One exposure. Each step fills in its part; pixels are those of the undistorted images."""

    path: Path
    visible: Path | None = None
    status: Literal["placed", "unplaced", "blurred", "unreadable"] = "unplaced"
    problem: str = ""
    failed: bool = False
    """Whether the problem is a failure. Dropping a blurred frame is not one."""
    size: geometry.Size = (0, 0)
    position: gps.Position | None = None
    sharpness: float | None = None
    """As a share of its neighbours'."""
    to_mosaic: np.ndarray | None = None
    from_visible: np.ndarray | None = None
    """None if there is no visible image, or if it is of no use."""

    @property
    def usable(self) -> bool:
        return self.status in ("placed", "unplaced")

    def note(self, problem: str, failed: bool = False) -> None:
        self.problem = f"{self.problem} {problem}".lstrip()
        self.failed |= failed


@dataclass(frozen=True)
class Cameras:
    """Reads frames through their lenses. Nothing is kept: a flight need not fit in memory."""

    lens: Lens | None = None
    visible_lens: Lens | None = None

    @classmethod
    def calibrated(cls, thermal: Path | None, visible: Path | None) -> "Cameras":
        return cls(*(read_lens(path) if path else None for path in (thermal, visible)))

    def read(self, path: Path) -> np.ndarray:
        return self.lens.undistort(decode(path)) if self.lens else decode(path)

    def read_visible(self, path: Path) -> np.ndarray:
        return self.visible_lens.undistort(decode(path)) if self.visible_lens else decode(path)

    def registered(self, frame: Frame) -> np.ndarray | None:
        """The visible image on the frame's pixels."""
        if frame.visible is None or frame.from_visible is None:
            return None
        return registration.crop(self.read_visible(frame.visible), frame.from_visible, frame.size)


def find_frames(paths: Sequence[Path]) -> tuple[list[Frame], list[Path]]:
    """The thermal frames with their partners, and the images left over.

    Where no name says thermal, every image is a frame. A mosaic found in a folder is not one.
    """
    for path in paths:
        if not os.path.lexists(path):
            raise InputError(f"{path} does not exist. Give a folder of frames, or their files.")
    named = set(paths)
    images = [path for path in find_images(paths) if path in named or not is_mosaic(path)]
    if not images:
        raise InputError(f"{paths[0]} holds no images. Give a folder of frames.")
    root = os.path.commonpath([os.path.abspath(p if p.is_dir() else p.parent) for p in paths])
    files = {Path(os.path.relpath(image, root)).as_posix(): image for image in images}
    pairing = match_pairs(files)
    partners = {name: files[visible] for name, visible in pairing.pairs.items()}
    chosen = {*partners, *pairing.lone_thermal} or {*pairing.unmarked} or {*files}
    frames = [Frame(path, partners.get(name)) for name, path in files.items() if name in chosen]
    spare = pairing.lone_visible + pairing.unmarked
    return frames, [files[name] for name in spare if name not in chosen]


def problems(frames: Sequence[Frame], spare: Sequence[Path]) -> list[str]:
    """A sentence on every file that was left out of something."""
    unused = [f"{path} is neither a thermal frame nor the partner of one." for path in spare]
    return [frame.problem for frame in frames if frame.problem] + unused
