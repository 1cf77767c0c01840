"""A flight's frames: finding them, reading them, and what has become of each."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import or_
from pathlib import Path
from typing import Literal

import numpy as np

from pvjax.data.encodings import encode
from pvjax.data.images import Encoding, decode
from pvjax.data.sources.listing import find_images, natural_key, walk
from pvjax.data.sources.pairs import THERMAL, VISIBLE
from pvjax.errors import InputError
from pvjax.field import clips, exposures, geometry, gps, registration
from pvjax.field.bands import File, tell_bands
from pvjax.field.lens import Lens, read_lens
from pvjax.field.pictures import is_mosaic
from pvjax.field.progress import track
from pvjax.pixels import stack, video
from pvjax.pixels.pictures import read_pixels
from pvjax.pixels.raster import VIDEO_SUFFIXES
from pvjax.thermal.frame import Radiometry, Thermogram, from_picture, read_thermal
from pvjax.thermal.tags import Tags, read_tags

FOREIGN = (".seq", ".csq", ".fff", ".tmc", ".tfc", ".irg", ".is2", ".dng", ".raw", ".wmv", ".mpg")
"""Recordings that pvjax cannot read, and so names."""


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
    """The camera's."""
    sharpness: float | None = None
    """As a share of its neighbours'."""
    to_mosaic: np.ndarray | None = None
    from_visible: np.ndarray | None = None
    """None if there is no visible image, or if it is of no use."""
    page: int | None = None
    """Its number in a video or a stack, from 0."""
    copies: list[Path] = field(default_factory=list)
    """Other files of this exposure, such as the original of a conversion."""
    tags: Tags | None = None
    """Its own, with the gaps filled from its copies and its partner."""
    unit: str | None = None
    """That of its `Thermogram`."""
    island: tuple[int, np.ndarray] | None = None
    """Off the mosaic: the number of its group of overlapping frames, and the matrix onto that."""

    @property
    def name(self) -> str:
        return str(self.path) if self.page is None else f"{self.path}#{self.page}"

    @property
    def to_plane(self) -> np.ndarray:
        """Onto the mosaic, or else onto its island. A lone frame is its own plane."""
        if self.to_mosaic is not None:
            return self.to_mosaic
        return self.island[1] if self.island else np.eye(3)

    @property
    def usable(self) -> bool:
        return self.status in ("placed", "unplaced")

    def note(self, problem: str, failed: bool = False) -> None:
        self.problem = f"{self.problem} {problem}".strip()
        self.failed |= failed


@dataclass(frozen=True)
class Cameras:
    """Reads frames through their lenses. Nothing is kept: a flight need not fit in memory."""

    lens: Lens | None = None
    visible_lens: Lens | None = None
    radiometry: Radiometry | None = None

    @classmethod
    def calibrated(
        cls, thermal: Path | None, visible: Path | None, radiometry: Radiometry | None = None
    ) -> "Cameras":
        lens, visible_lens = (read_lens(path) if path else None for path in (thermal, visible))
        return cls(lens, visible_lens, radiometry)

    def thermal(self, frame: Frame) -> Thermogram:
        """What the frame measured."""
        if video.is_video(frame.path):
            return from_picture(self.read(frame))
        found = read_thermal(frame.path, self.radiometry, frame.page or 0, frame.name)
        if self.lens:
            return replace(found, values=self.lens.undistort(found.values[..., None])[..., 0])
        return found

    def read(self, frame: Frame | Path, encoding: Encoding | None = None) -> np.ndarray:
        """As a model takes it: the picture that the file shows, or its encoded temperatures."""
        frame = frame if isinstance(frame, Frame) else Frame(frame)
        if encoding:
            return encode(self.thermal(frame).require_celsius("it"), encoding)
        if video.is_video(frame.path):
            pixels = video.read_frame(frame.path, frame.page or 0)
        else:
            pixels = read_pixels(frame.path, frame.name, frame.page or 0)
        picture = decode(pixels, frame.name)
        return self.lens.undistort(picture) if self.lens else picture

    def read_visible(self, path: Path) -> np.ndarray:
        return self.visible_lens.undistort(decode(path)) if self.visible_lens else decode(path)

    def registered(self, frame: Frame) -> np.ndarray | None:
        """The visible image on the frame's pixels."""
        if frame.visible is None or frame.from_visible is None:
            return None
        return registration.crop(self.read_visible(frame.visible), frame.from_visible, frame.size)


def find_frames(paths: Sequence[Path]) -> tuple[list[Frame], list[Path]]:
    """The thermal frames with their partners, in the order of the flight, and the files left over.

    Where no file is thermal, every image is a frame. A mosaic found in a folder is not one.
    """
    found = _recordings(paths)
    root = os.path.commonpath([os.path.abspath(p if p.is_dir() else p.parent) for p in paths])
    files = [
        File(Path(os.path.relpath(path, root)).as_posix(), path, _tags(path))
        for path in track([p for p in found if p.suffix.lower() not in FOREIGN], "Reading tags")
    ]
    if not files:
        reason = f" that pvjax can read. {_left_out(found[0])}" if found else "."
        raise InputError(f"{paths[0]} holds no images{reason} Give a folder of frames.")
    bands = tell_bands(files)
    chosen = [file for file in files if bands[file] == THERMAL]
    chosen = chosen or [file for file in files if bands[file] != VISIBLE] or files

    frames: dict[File, list[Frame]] = {}
    for file in chosen:
        if video.is_video(file.path):
            frames[file] = _frames_of(file.path, clips.read_video(file.path))
        elif len(pages := stack.pages(file.path)) > 1:
            frames[file] = _frames_of(file.path, clips.read_stack(file.path, pages))
    groups = exposures.group_copies([file for file in chosen if file not in frames])
    merged = [replace(group[0], tags=reduce(or_, (f.tags for f in group))) for group in groups]
    taken = set(chosen)
    others = [file for file in files if file not in taken and not video.is_video(file.path)]
    partners = exposures.pair(merged, others)
    for (first, *copies), file in zip(groups, merged, strict=True):
        partner = partners.get(file)
        visible = partner.path if partner else None
        frame = Frame(file.path, visible, copies=[each.path for each in copies])
        frame.tags = file.tags | partner.tags if partner else file.tags
        frames[first] = [frame]

    ordered = [frame for file in chosen for frame in frames.get(file, [])]
    if all(frame.tags and frame.tags.time is not None for frame in ordered):
        ordered.sort(key=lambda frame: (frame.tags and frame.tags.time) or 0)
    used = {file.path for file in (*chosen, *partners.values())}
    return ordered, [path for path in found if path not in used]


def planes(frames: Sequence[Frame]) -> list[list[Frame]]:
    """The groups of usable frames whose `to_plane` agree, the mosaic's first."""
    groups: dict[int | str, list[Frame]] = {0: []}
    for frame in frames:
        key = 0 if frame.to_mosaic is not None else frame.island[0] if frame.island else frame.name
        groups.setdefault(key, []).extend([frame] * frame.usable)
    return [group for group in groups.values() if group]


def problems(frames: Sequence[Frame], spare: Sequence[Path]) -> list[str]:
    """A sentence on every file that was left out of something."""
    return [frame.problem for frame in frames if frame.problem] + [*map(_left_out, spare)]


def _recordings(paths: Sequence[Path]) -> list[Path]:
    """The files that are named, and each folder's images and other recordings, in order."""
    found = []
    for path in paths:
        if not os.path.lexists(path):
            raise InputError(f"{path} does not exist. Give a folder of frames, or their files.")
        if not path.is_dir():
            found.append(path)
            continue
        inside = {image for image in find_images([path]) if not is_mosaic(image)}
        endings = VIDEO_SUFFIXES + FOREIGN
        inside |= {path / name for name in walk(path) if name.lower().endswith(endings)}
        found += sorted(inside, key=lambda each: natural_key(each.as_posix()))
    return [path for path in dict.fromkeys(found) if path.suffix.lower() != ".srt"]


def _tags(path: Path) -> Tags:
    try:
        return Tags(size=video.describe(path)[0]) if video.is_video(path) else read_tags(path)
    except InputError:
        return Tags()


def _frames_of(path: Path, clip: clips.Clip) -> list[Frame]:
    frames = [Frame(path, page=page, tags=tags) for page, tags in clip.pages.items()]
    frames[0].note(clip.problem, clip.failed)
    return frames


def _left_out(path: Path) -> str:
    if video.is_video(path):
        return f"{path} is a video of the visible camera, and is not used."
    if path.suffix.lower() in FOREIGN:
        return f"{path} is in a format that is not read: export it as TIFF, JPEG or MP4."
    return f"{path} is neither a thermal frame nor the partner of one."
