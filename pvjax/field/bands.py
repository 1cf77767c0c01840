"""Decide which of a flight's files are thermal and which are visible.

A file's metadata is asked first, and then its name. Its pixels decide if those two disagree, or
if neither says anything.
"""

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

SOURCE_PATTERNS = {
    THERMAL: re.compile(r"infrared|lwir|thermal|^ir$"),
    VISIBLE: re.compile(r"wide|zoom|visible|rgb"),
}
THERMAL_DESCRIPTION = re.compile(r"^(white ?hot|black ?hot|iron ?red)$|^dcim.*_[rt]\.\w+$")
"""DJI's description tag of a thermal frame is its palette, or its path on the memory card."""
NAME_PATTERNS = {
    THERMAL: re.compile(r"^irx?_\d|\d_(r|ir|thermal)$"),
    VISIBLE: re.compile(r"^(max|dc)_\d|\d_(z|rgb|visible)$"),
}
"""The file names of Autel, FLIR and XT2 cameras, which `name_bands` does not know."""
MAX_THERMAL_PIXELS = 1_600_000
"""Thermal cameras write up to 1280×1024."""
SENSOR_SIZES = {
    (160, 120),
    (320, 256),
    (336, 256),
    (384, 288),
    (640, 480),
    (640, 512),
    (1280, 1024),
}
SAMPLED_FILES = 24
"""How many files of one camera are decoded to see whether the camera is thermal."""


@dataclass(frozen=True)
class File:
    """An image or a video in a flight's folder.

    Attributes:
        name: Its path relative to that folder, with forward slashes.
        path: Where to open it.
        tags: Its metadata.
    """

    name: str
    path: Path
    tags: Tags

    @property
    def stem(self) -> str:
        """The name in lower case, without its folders and extension."""
        return PurePosixPath(self.name.casefold()).stem

    @property
    def is_large(self) -> bool:
        """Whether it has more pixels than a thermal camera writes."""
        width, height = self.tags.size or (0, 0)
        return width * height > MAX_THERMAL_PIXELS


def detect_bands(files: list[File]) -> dict[File, str | None]:
    """Return each file's band: `THERMAL`, `VISIBLE`, or None if nothing shows it."""
    # A whole memory card is often copied into a folder called `thermal`. So the names of folders
    # count only if they give both bands.
    by_path = name_bands([file.name for file in files])
    by_base_name = name_bands([PurePosixPath(file.name).name for file in files])
    paths_give_both = len(set(by_path.values()) - {None}) >= 2

    bands: dict[File, str | None] = {}
    for file in files:
        if paths_give_both:
            from_name = by_path[file.name]
        else:
            from_name = by_base_name[PurePosixPath(file.name).name]
        from_name = from_name or _matching_band(NAME_PATTERNS, file.stem)
        from_metadata = _band_from_metadata(file)
        if from_metadata and from_name and from_metadata != from_name:
            # Tags get copied and files get renamed, so either could be wrong.
            bands[file] = THERMAL if _looks_thermal(file) else VISIBLE
        else:
            bands[file] = from_metadata or from_name

    unknown = [file for file in files if bands[file] is None]
    for file in _guess_thermal(unknown, bands):
        bands[file] = THERMAL
    return bands


def _band_from_metadata(file: File) -> str | None:
    """Return the band that a file's tags, size or radiometric data show."""
    if band := _matching_band(SOURCE_PATTERNS, (file.tags.source or "").casefold()):
        return band
    if THERMAL_DESCRIPTION.search((file.tags.description or "").casefold()):
        return THERMAL
    # Only a FLIR camera puts counts into a large picture, so other large files need not be read.
    if file.is_large and not (file.tags.make or "").upper().startswith("FLIR"):
        return VISIBLE
    if is_radiometric(file.path):
        return THERMAL
    return VISIBLE if file.is_large else None


def _guess_thermal(unknown: list[File], bands: Mapping[File, str | None]) -> list[File]:
    """Pick, by their pixels, the thermal files among those whose band is unknown."""
    # Group the files by camera. Beside known thermal frames, a file of an odd size (such as a
    # logo) is not a candidate.
    thermal_sizes = {file.tags.size for file, band in bands.items() if band == THERMAL}
    by_camera = defaultdict(list)
    for file in unknown:
        tags = file.tags
        if not thermal_sizes or tags.size is None or tags.size in thermal_sizes | SENSOR_SIZES:
            by_camera[tags.make, tags.model, tags.focal_length, tags.size].append(file)

    # A sample decides for a whole camera, unless the sample is mixed.
    thermal: list[File] = []
    for files in by_camera.values():
        sample = random.Random(0).sample(files, min(len(files), SAMPLED_FILES))
        fraction = sum(_looks_thermal(file) for file in sample) / len(sample)
        if fraction >= 0.85:
            thermal += files
        elif fraction > 0.15:
            thermal += [file for file in files if _looks_thermal(file)]

    # Sensor-sized files beside large photos are probably thermal, in a palette that we do not know.
    if not thermal_sizes and not thermal and any(file.is_large for file in bands):
        thermal = [file for file in unknown if file.tags.size in SENSOR_SIZES]

    # A few grey pictures among many photographs do not make a thermal flight.
    has_video = any(video.is_video(file.path) for file in thermal)
    if thermal_sizes or has_video or 4 * len(thermal) >= len(bands):
        return thermal
    return []


def _looks_thermal(file: File) -> bool:
    """Return whether a file's pixels are measurements, grey, or in a known palette."""
    try:
        if video.is_video(file.path):
            middle_frame = video.describe(file.path)[2] // 2
            return from_picture(video.read_frame(file.path, middle_frame)).unit != "colour"
        return read_measurement(file.path).unit != "colour"
    except InputError:
        # Count a small unreadable file as thermal, so that it is reported as a lost frame.
        return not file.is_large


def _matching_band(patterns: Mapping[str, re.Pattern[str]], text: str) -> str | None:
    """Return the first band whose pattern occurs in the text."""
    for band, pattern in patterns.items():
        if pattern.search(text):
            return band
    return None
