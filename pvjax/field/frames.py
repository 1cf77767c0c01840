"""Find a flight's frames in a folder, read their pixels, and record what becomes of each one."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np

from pvjax.data.encodings import encode
from pvjax.data.images import Encoding, decode
from pvjax.data.sources.listing import find_images, natural_key, walk
from pvjax.data.sources.pairs import THERMAL, VISIBLE
from pvjax.errors import InputError
from pvjax.field import clips, exposures, geometry, gps, registration
from pvjax.field.bands import File, detect_bands
from pvjax.field.lens import Lens, read_lens
from pvjax.field.pictures import is_mosaic
from pvjax.field.progress import track
from pvjax.pixels import stack, video
from pvjax.pixels.pictures import read_pixels
from pvjax.pixels.raster import VIDEO_SUFFIXES
from pvjax.thermal.frame import Radiometry, Thermogram, from_picture, read_thermal
from pvjax.thermal.tags import Tags, read_tags

UNSUPPORTED_SUFFIXES = (
    *(".seq", ".csq", ".fff", ".tmc", ".tfc", ".irg", ".is2"),
    *(".dng", ".raw", ".wmv", ".mpg"),
)
"""Recordings that pvjax cannot read. The user is told that they were skipped."""


@dataclass
class Frame:
    """One thermal exposure. Each step of the pipeline fills in some of its fields.

    Pixel coordinates refer to the undistorted images.

    Attributes:
        path: The thermal file.
        visible: The visible photo that was taken with it, if any.
        status: Whether it is on the mosaic, or else why not.
        problem: What to tell the user about it, if anything.
        failed: Whether that problem is a failure. Dropping a blurred frame is not one.
        size: The thermal image's width and height.
        position: Where the camera was.
        sharpness: Its sharpness, as a fraction of its neighbours'.
        to_mosaic: The homography from its pixels to the mosaic's, if it was placed.
        from_visible: The homography from the visible photo to its pixels, if that photo is usable.
        page: Its number in a video or a stack, from 0.
        copies: Duplicate files of this exposure, such as the original of a conversion.
        tags: Its metadata, with missing tags taken from its duplicates and its visible photo.
        unit: The unit of its `Thermogram`.
        island: For a frame that overlaps others, but not the mosaic: the number of that group of
            frames, and the homography onto the group's plane.
    """

    path: Path
    visible: Path | None = None
    status: Literal["placed", "unplaced", "blurred", "unreadable"] = "unplaced"
    problem: str = ""
    failed: bool = False
    size: geometry.Size = (0, 0)
    position: gps.Position | None = None
    sharpness: float | None = None
    to_mosaic: np.ndarray | None = None
    from_visible: np.ndarray | None = None
    page: int | None = None
    copies: list[Path] = field(default_factory=list)
    tags: Tags | None = None
    unit: str | None = None
    island: tuple[int, np.ndarray] | None = None

    @property
    def name(self) -> str:
        """The path, followed by `#page` for a frame of a video or a stack."""
        return str(self.path) if self.page is None else f"{self.path}#{self.page}"

    @property
    def to_plane(self) -> np.ndarray:
        """The homography onto the mosaic, or else its island. A lone frame is its own plane."""
        if self.to_mosaic is not None:
            return self.to_mosaic
        return self.island[1] if self.island else np.eye(3)

    @property
    def usable(self) -> bool:
        """Whether it is readable and sharp."""
        return self.status in ("placed", "unplaced")

    def note(self, problem: str, failed: bool = False) -> None:
        """Add a sentence to `problem`, and mark the frame if that problem is a failure."""
        self.problem = f"{self.problem} {problem}".strip()
        self.failed |= failed


@dataclass(frozen=True)
class Cameras:
    """Reads frames and undistorts them. Nothing is cached, so a flight need not fit in memory.

    Attributes:
        lens: The thermal camera's calibration, if any.
        visible_lens: The visible camera's calibration, if any.
        radiometry: The user's overrides of the files' thermal settings.
    """

    lens: Lens | None = None
    visible_lens: Lens | None = None
    radiometry: Radiometry | None = None

    @classmethod
    def calibrated(
        cls, thermal: Path | None, visible: Path | None, radiometry: Radiometry | None = None
    ) -> "Cameras":
        """Load the calibration files of the thermal and the visible camera. Each is optional."""
        lens = read_lens(thermal) if thermal else None
        visible_lens = read_lens(visible) if visible else None
        return cls(lens, visible_lens, radiometry)

    def thermal(self, frame: Frame) -> Thermogram:
        """Read a frame's temperatures, or its intensity if it has none."""
        if video.is_video(frame.path):
            return from_picture(self.read(frame))
        thermogram = read_thermal(frame.path, self.radiometry, frame.page or 0, frame.name)
        if self.lens:
            undistorted = self.lens.undistort(thermogram.values[..., None])[..., 0]
            return replace(thermogram, values=undistorted)
        return thermogram

    def read(self, frame: Frame | Path, encoding: Encoding | None = None) -> np.ndarray:
        """Read a thermal frame as a model's input, uint8 [H, W, 1 or 3].

        Args:
            frame: A frame, or the path of an image.
            encoding: If given, return the temperatures in this encoding, not the file's picture.
        """
        if not isinstance(frame, Frame):
            frame = Frame(frame)
        if encoding:
            return encode(self.thermal(frame).require_celsius("it"), encoding)
        if video.is_video(frame.path):
            pixels = video.read_frame(frame.path, frame.page or 0)
        else:
            pixels = read_pixels(frame.path, frame.name, frame.page or 0)
        picture = decode(pixels, frame.name)
        return self.lens.undistort(picture) if self.lens else picture

    def read_visible(self, path: Path) -> np.ndarray:
        """Read a visible photo at its own resolution, uint8 [H, W, 1 or 3]."""
        picture = decode(path)
        return self.visible_lens.undistort(picture) if self.visible_lens else picture

    def registered(self, frame: Frame) -> np.ndarray | None:
        """Read a frame's visible photo, resampled to the thermal pixels. None if it is unusable."""
        if frame.visible is None or frame.from_visible is None:
            return None
        return registration.crop(self.read_visible(frame.visible), frame.from_visible, frame.size)


def find_frames(paths: Sequence[Path]) -> tuple[list[Frame], list[Path]]:
    """Sort a flight's files into thermal frames with their visible partners.

    If no file is thermal, every image is a frame. A mosaic that pvjax wrote into one of the
    folders is ignored.

    Args:
        paths: Files and folders, such as a copy of the drone's memory card.

    Returns:
        The frames in the order of the flight, and the files that were not used.

    Raises:
        InputError: If a path does not exist, or there is no image that pvjax can read.
    """
    recordings = _list_recordings(paths)
    files = _read_file_tags(recordings, paths)
    bands = detect_bands(files)
    thermal = (
        [file for file in files if bands[file] == THERMAL]
        or [file for file in files if bands[file] != VISIBLE]
        or files
    )

    # A video or a stack gives many frames, and none has a visible partner.
    frames_of: dict[File, list[Frame]] = {}
    for file in thermal:
        if video.is_video(file.path):
            frames_of[file] = _clip_frames(file.path, clips.read_video(file.path))
            continue
        pages = stack.pages(file.path)
        if len(pages) > 1:
            frames_of[file] = _clip_frames(file.path, clips.read_stack(file.path, pages))

    # Each group of duplicate stills gives one frame.
    groups = exposures.group_duplicates([file for file in thermal if file not in frames_of])
    stills = [_with_merged_tags(group) for group in groups]
    thermal_set = set(thermal)
    photos = [file for file in files if file not in thermal_set and not video.is_video(file.path)]
    partners = exposures.pair(stills, photos)
    for (best, *duplicates), still in zip(groups, stills, strict=True):
        frame = Frame(still.path, copies=[file.path for file in duplicates], tags=still.tags)
        if partner := partners.get(still):
            frame.visible = partner.path
            frame.tags = still.tags.filled_from(partner.tags)
        frames_of[best] = [frame]

    # Order the frames by time if all have one, and otherwise by name.
    frames = []
    for file in thermal:
        frames += frames_of.get(file, [])
    if all(frame.tags and frame.tags.time is not None for frame in frames):
        frames.sort(key=lambda frame: (frame.tags and frame.tags.time) or 0)
    used = {file.path for file in (*thermal, *partners.values())}
    return frames, [path for path in recordings if path not in used]


def group_by_plane(frames: Sequence[Frame]) -> list[list[Frame]]:
    """Group the usable frames by the plane that their `to_plane` leads to, the mosaic's first."""
    groups: dict[int | str, list[Frame]] = {0: []}
    for frame in frames:
        if not frame.usable:
            continue
        if frame.to_mosaic is not None:
            groups[0].append(frame)
        else:
            groups.setdefault(frame.island[0] if frame.island else frame.name, []).append(frame)
    return [group for group in groups.values() if group]


def input_files(frames: Sequence[Frame], unused: Sequence[Path]) -> list[Path]:
    """List every file behind the result of `find_frames`, so that no output replaces one."""
    paths = list(unused)
    for frame in frames:
        paths += [frame.path, *frame.copies]
        if frame.visible:
            paths.append(frame.visible)
    return paths


def problems(frames: Sequence[Frame], unused: Sequence[Path]) -> list[str]:
    """Return a message for each frame that had a problem, and for each unused file."""
    messages = [frame.problem for frame in frames if frame.problem]
    return messages + [_why_unused(path) for path in unused]


def _list_recordings(paths: Sequence[Path]) -> list[Path]:
    """List the given files, and each folder's images and other recordings in natural order."""
    recordings = []
    for path in paths:
        if not os.path.lexists(path):
            raise InputError(f"{path} does not exist. Give a folder of frames, or their files.")
        if not path.is_dir():
            recordings.append(path)
            continue
        contents = {image for image in find_images([path]) if not is_mosaic(image)}
        suffixes = VIDEO_SUFFIXES + UNSUPPORTED_SUFFIXES
        contents |= {path / name for name in walk(path) if name.lower().endswith(suffixes)}
        recordings += sorted(contents, key=lambda each: natural_key(each.as_posix()))
    return [path for path in dict.fromkeys(recordings) if path.suffix.lower() != ".srt"]


def _read_file_tags(recordings: Sequence[Path], given: Sequence[Path]) -> list[File]:
    """Read the tags of the supported recordings, naming each from the given paths' common root."""
    supported = [path for path in recordings if path.suffix.lower() not in UNSUPPORTED_SUFFIXES]
    if not supported:
        reason = f" that pvjax can read. {_why_unused(recordings[0])}" if recordings else "."
        raise InputError(f"{given[0]} holds no images{reason} Give a folder of frames.")
    folders = [path if path.is_dir() else path.parent for path in given]
    root = os.path.commonpath([os.path.abspath(folder) for folder in folders])
    files = []
    for path in track(supported, "Reading tags"):
        try:
            tags = Tags(size=video.describe(path)[0]) if video.is_video(path) else read_tags(path)
        except InputError:
            tags = Tags()
        files.append(File(Path(os.path.relpath(path, root)).as_posix(), path, tags))
    return files


def _with_merged_tags(duplicates: list[File]) -> File:
    """Return the first file, with its missing tags taken from the others."""
    tags = duplicates[0].tags
    for file in duplicates[1:]:
        tags = tags.filled_from(file.tags)
    return replace(duplicates[0], tags=tags)


def _clip_frames(path: Path, clip: clips.Clip) -> list[Frame]:
    """Make a frame of each chosen page. The first one carries the clip's problem."""
    frames = [Frame(path, page=page, tags=tags) for page, tags in clip.pages.items()]
    frames[0].note(clip.problem, clip.failed)
    return frames


def _why_unused(path: Path) -> str:
    """Explain why a file gave no frame."""
    if video.is_video(path):
        return f"{path} is a video of the visible camera, and is not used."
    if path.suffix.lower() in UNSUPPORTED_SUFFIXES:
        return f"{path} is in a format that is not read: export it as TIFF, JPEG or MP4."
    return f"{path} is neither a thermal frame nor the partner of one."
