"""Which of a flight's files are thermal: by what they hold, and by name where that is silent."""

import random
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from pvjax.data.sources.pairs import THERMAL, VISIBLE, name_bands
from pvjax.errors import InputError
from pvjax.pixels import video
from pvjax.thermal.frame import from_picture, is_radiometric, read_measurement
from pvjax.thermal.tags import Tags

SOURCES = {
    THERMAL: re.compile(r"infrared|lwir|thermal|^ir$"),
    VISIBLE: re.compile(r"wide|zoom|visible|rgb"),
}
DESCRIPTION = re.compile(r"^(white ?hot|black ?hot|iron ?red)$|^dcim.*_[rt]\.\w+$")
"""DJI describes a thermal frame by its palette, or by its first name on the card."""
NAMES = {
    THERMAL: re.compile(r"^irx?_\d|\d_(r|ir|thermal)$"),
    VISIBLE: re.compile(r"^(max|dc)_\d|\d_(z|rgb|visible)$"),
}
"""Autel's, FLIR's and the XT2's, beyond those that data sets use too."""
MOST_PIXELS = 1_600_000
"""Thermal cameras write up to 1280×1024."""
SENSORS = {(640, 512), (640, 480), (336, 256), (320, 256), (384, 288), (1280, 1024), (160, 120)}
SAMPLE = 24


@dataclass(frozen=True)
class File:
    """`name` is relative to the flight's folder, with forward slashes."""

    name: str
    path: Path
    tags: Tags

    @property
    def stem(self) -> str:
        return PurePosixPath(self.name.casefold()).stem

    @property
    def large(self) -> bool:
        width, height = self.tags.size or (0, 0)
        return width * height > MOST_PIXELS


def tell_bands(files: list[File]) -> dict[File, str | None]:
    """Each file's band, or None if nothing shows it."""
    named = name_bands([file.name for file in files])
    # A whole card is often copied into one folder called `thermal`.
    unplaced = name_bands([PurePosixPath(file.name).name for file in files])
    one_folder = len({*named.values()} - {None}) < 2
    bands: dict[File, str | None] = {}
    for file in files:
        by_name = unplaced[PurePosixPath(file.name).name] if one_folder else named[file.name]
        by_name, stated = by_name or _first(NAMES, file.stem), _stated(file)
        if stated and by_name and stated != by_name:  # Tags get copied, and files renamed.
            stated = THERMAL if _looks_thermal(file) else VISIBLE
        bands[file] = stated or by_name
    guessed = _guess_thermal([file for file in files if bands[file] is None], bands)
    return bands | dict.fromkeys(guessed, THERMAL)


def _stated(file: File) -> str | None:
    if band := _first(SOURCES, (file.tags.source or "").casefold()):
        return band
    if DESCRIPTION.search((file.tags.description or "").casefold()):
        return THERMAL
    if file.large and not (file.tags.make or "").upper().startswith("FLIR"):
        return VISIBLE
    return THERMAL if is_radiometric(file.path) else VISIBLE if file.large else None


def _guess_thermal(files: list[File], bands: Mapping[File, str | None]) -> list[File]:
    """Those whose pixels are a measurement, grey or on a palette. One camera's files go together.

    A few such pictures among many photographs are no flight, nor is a logo among thermal frames.
    """
    sizes = {file.tags.size for file, band in bands.items() if band == THERMAL}
    cameras = defaultdict(list)
    for file in files:
        tags = file.tags
        if not sizes or tags.size in sizes | SENSORS or tags.size is None:
            cameras[tags.make, tags.model, tags.focal_length, tags.size].append(file)
    thermal: list[File] = []
    for members in cameras.values():
        sample = random.Random(0).sample(members, min(len(members), SAMPLE))
        share = sum(map(_looks_thermal, sample)) / len(sample)
        if share > 0.15:
            thermal += members if share >= 0.85 else filter(_looks_thermal, members)
    if not (sizes or thermal) and any(file.large for file in bands):  # An unknown palette.
        thermal = [file for file in files if file.tags.size in SENSORS]
    clips = any(video.is_video(file.path) for file in thermal)
    return thermal if sizes or clips or 4 * len(thermal) >= len(bands) else []


def _looks_thermal(file: File) -> bool:
    """A file that cannot be read does too, so that it is reported as a frame that was lost."""
    try:
        if video.is_video(file.path):
            middle = video.describe(file.path)[2] // 2
            return from_picture(video.read_frame(file.path, middle)).unit != "colour"
        return read_measurement(file.path).unit != "colour"
    except InputError:
        return not file.large


def _first(patterns: Mapping[str, re.Pattern[str]], text: str) -> str | None:
    return next((band for band, pattern in patterns.items() if pattern.search(text)), None)
