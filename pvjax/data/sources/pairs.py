"""Tell from their names which visible file and which thermal file show the same moment."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import PurePosixPath

from pvjax.data.sources.listing import natural_key

VISIBLE, THERMAL = "visible", "thermal"
FOLDERS = {
    **dict.fromkeys(("visible", "vis", "vi", "rgb"), VISIBLE),
    **dict.fromkeys(("thermal", "infrared", "ir", "lwir"), THERMAL),
}
"""The band of each known folder name."""
DJI_SUFFIXES = {"v": VISIBLE, "w": VISIBLE, "t": THERMAL}
"""DJI's letters, which come at the end of a name or before the name of a waypoint."""
SUFFIXES = FOLDERS | {"co": VISIBLE, "previewdata": THERMAL}
"""The words that may follow a frame's number. The last two are VEDAI's and FLIR's."""
DRONE_VEHICLE = re.compile(r"(?:^|(?<=/))(train|val|test)(?:img|label)(r?)/")
TIMESTAMP = re.compile(r"(?<!\d)\d{14}(?!\d)")


class Marks:
    """The words that mark a file's band, as a folder or at the end of its name.

    Args:
        named: The user's words for the visible and the thermal band, besides the known ones.
    """

    def __init__(self, named: Sequence[str] = ()) -> None:
        user_words = dict(zip(map(str.casefold, named), (VISIBLE, THERMAL), strict=False))
        self._folders = FOLDERS | user_words
        self._suffixes = DJI_SUFFIXES | SUFFIXES | user_words
        endings = [r"_([vwt])$", r"(?<=_\d{4})_([vwt])(?=_)", rf"(?<=\d)_({_any_of(SUFFIXES)})$"]
        if user_words:
            endings.insert(0, rf"[_.-]({_any_of(user_words)})$")
        self._suffix = re.compile("|".join(endings))
        self._word = re.compile(rf"(?<![a-z])({_any_of(self._folders | DJI_SUFFIXES)})(?![a-z])")

    def folder_band(self, name: str) -> str | None:
        """Return the band that the innermost such folder of a file names, if any does."""
        for folder in reversed(_folders(name)):
            if folder in self._folders:
                return self._folders[folder]
        return None

    def suffix_band(self, name: str) -> str | None:
        """Return the band that a file's suffix names, such as `_T`, if it has one."""
        found = self._suffix.search(PurePosixPath(name.casefold()).stem)
        return self._suffixes[found[found.lastindex or 0]] if found else None

    def folders(self, name: str) -> list[str]:
        """Return a file's folders in lower case, with their words for a band removed."""
        return [self._word.sub("", folder) for folder in _folders(name)]

    def unmarked(self, stem: str) -> str:
        """Remove the suffix for a band from a lower-case stem."""
        return self._suffix.sub("", stem)


def _any_of(words: Iterable[str]) -> str:
    """Make a pattern that matches any of the words, the longest first."""
    return "|".join(map(re.escape, sorted(words, key=len, reverse=True)))


def _folders(name: str) -> list[str]:
    """List a file's folders. DroneVehicle's `trainimgr` counts as `train/thermal`."""

    def as_two_folders(found: re.Match[str]) -> str:
        return f"{found[1]}/{THERMAL if found[2] else VISIBLE}/"

    return DRONE_VEHICLE.sub(as_two_folders, name.casefold()).split("/")[:-1]


KNOWN_MARKS = Marks()


@dataclass(frozen=True)
class Pairing:
    """File names sorted into pairs and leftovers. Each is in one field, in natural order.

    Attributes:
        pairs: The visible partner of each thermal file that has one.
        lone_thermal: The thermal files without a partner.
        lone_visible: The visible files without a partner.
        unmarked: The files whose band is unknown.
    """

    pairs: dict[str, str]
    lone_thermal: list[str]
    lone_visible: list[str]
    unmarked: list[str]


def name_bands(names: Collection[str], marks: Marks = KNOWN_MARKS) -> dict[str, str | None]:
    """Return each file's band, by its suffix or its folder, or None if neither tells."""
    # A memory card's files, of both bands, are often copied into one folder called `thermal`.
    # So folders overrule suffixes only if there are folders for both bands.
    if set(map(marks.folder_band, names)) >= {VISIBLE, THERMAL}:
        return {name: marks.folder_band(name) or marks.suffix_band(name) for name in names}
    return {name: marks.suffix_band(name) or marks.folder_band(name) for name in names}


def match_pairs(
    names: Iterable[str], bands: Mapping[str, str | None] | None = None, marks: Marks = KNOWN_MARKS
) -> Pairing:
    """Pair the files whose names differ only in their band.

    Case and file type do not count, and timestamps may differ by a second.

    Args:
        names: Paths relative to one folder, with forward slashes.
        bands: Each file's band, if that is known. By default the names tell.
        marks: The words for the bands.
    """
    names = sorted(names, key=natural_key)
    bands = bands or name_bands(names, marks)
    visible = [name for name in names if bands[name] == VISIBLE]
    thermal = [name for name in names if bands[name] == THERMAL]

    unpaired = defaultdict(list)
    for name in visible:
        unpaired[_scene_and_time(name, marks)].append(name)
    partners: dict[str, str] = {}
    for offset in (0, -1, 1):  # Files of the same second are paired first.
        for name in thermal:
            if name in partners:
                continue
            scene, seconds = _scene_and_time(name, marks)
            candidates = unpaired[scene, seconds + offset]
            if candidates:
                partners[name] = candidates.pop(0)

    paired_visible = set(partners.values())
    return Pairing(
        pairs={name: partners[name] for name in thermal if name in partners},
        lone_thermal=[name for name in thermal if name not in partners],
        lone_visible=[name for name in visible if name not in paired_visible],
        unmarked=[name for name in names if bands[name] is None],
    )


def folder_key(name: str, marks: Marks = KNOWN_MARKS) -> str:
    """Return a file's folder without its words for a band, so that partners have the same key."""
    return str(PurePosixPath(*marks.folders(name)))


def _scene_and_time(name: str, marks: Marks) -> tuple[str, int]:
    """Return a name without its band, type and timestamp, and that timestamp in seconds."""
    stem, seconds = marks.unmarked(PurePosixPath(name.casefold()).stem), 0
    if timestamp := TIMESTAMP.search(stem):
        try:
            time = datetime.strptime(timestamp[0], "%Y%m%d%H%M%S")
        except ValueError:  # The digits are a long serial number.
            pass
        else:
            stem = stem.replace(timestamp[0], "")
            seconds = int((time - datetime.min).total_seconds())
    return str(PurePosixPath(folder_key(name, marks), stem)), seconds
