"""Which visible file and which thermal file show the same moment."""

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
DJI_SUFFIXES = {"v": VISIBLE, "w": VISIBLE, "t": THERMAL}
"""At the end of a name, or before the name of a waypoint."""
SUFFIXES = FOLDERS | {"co": VISIBLE, "previewdata": THERMAL}
"""After a frame's number. The last two are VEDAI's and FLIR's."""
DRONE_VEHICLE = re.compile(r"(?:^|(?<=/))(train|val|test)(?:img|label)(r?)/")
STAMP = re.compile(r"(?<!\d)\d{14}(?!\d)")


class Marks:
    """The words for a band in folders and at the end of names: known ones, and two `named` ones."""

    def __init__(self, named: Sequence[str] = ()) -> None:
        own = dict(zip(map(str.casefold, named), (VISIBLE, THERMAL), strict=False))
        self._folders, self._suffixes = FOLDERS | own, DJI_SUFFIXES | SUFFIXES | own
        endings = [r"_([vwt])$", r"(?<=_\d{4})_([vwt])(?=_)", rf"(?<=\d)_({_any_of(SUFFIXES)})$"]
        self._suffix = re.compile("|".join([rf"[_.-]({_any_of(own)})$"] * bool(own) + endings))
        self._word = re.compile(rf"(?<![a-z])({_any_of(self._folders | DJI_SUFFIXES)})(?![a-z])")

    def folder_band(self, name: str) -> str | None:
        return next(filter(None, map(self._folders.get, reversed(_folders(name)))), None)

    def suffix_band(self, name: str) -> str | None:
        found = self._suffix.search(PurePosixPath(name.casefold()).stem)
        return self._suffixes[found[found.lastindex or 0]] if found else None

    def folders(self, name: str) -> list[str]:
        """The name's folders, without their words for a band."""
        return [self._word.sub("", folder) for folder in _folders(name)]

    def unmarked(self, stem: str) -> str:
        return self._suffix.sub("", stem)


def _any_of(words: Iterable[str]) -> str:
    return "|".join(map(re.escape, sorted(words, key=len, reverse=True)))


def _folders(name: str) -> list[str]:
    """DroneVehicle's `trainimg` and `trainimgr` name a split and a band at once."""
    name = DRONE_VEHICLE.sub(lambda x: f"{x[1]}/{THERMAL if x[2] else VISIBLE}/", name.casefold())
    return name.split("/")[:-1]


KNOWN = Marks()


@dataclass(frozen=True)
class Pairing:
    """Every name is in one of the four, in natural order. `pairs` maps thermal to visible."""

    pairs: dict[str, str]
    lone_thermal: list[str]
    lone_visible: list[str]
    unmarked: list[str]


def name_bands(names: Collection[str], marks: Marks = KNOWN) -> dict[str, str | None]:
    """By a folder, or by a suffix."""
    # A memory card's files, of both bands, are often copied into one folder called `thermal`.
    rules = [marks.suffix_band, marks.folder_band]
    if set(map(marks.folder_band, names)) >= {VISIBLE, THERMAL}:
        rules.reverse()
    return {name: rules[0](name) or rules[1](name) for name in names}


def match_pairs(
    names: Iterable[str], bands: Mapping[str, str | None] | None = None, marks: Marks = KNOWN
) -> Pairing:
    """Pairs names, relative to one folder and with forward slashes, that differ only in band.

    The names give the bands, unless those are known. Case and file type do not count, and
    timestamps may differ by a second.
    """
    names = sorted(names, key=natural_key)
    bands = bands or name_bands(names, marks)
    waiting = defaultdict(list)
    for name in names:
        if bands[name] == VISIBLE:
            waiting[_key(name, marks)].append(name)
    thermal = [name for name in names if bands[name] == THERMAL]
    partners: dict[str, str] = {}
    for seconds in (0, -1, 1):
        for name in thermal:
            place, time = _key(name, marks)
            if name not in partners and (candidates := waiting[place, time + seconds]):
                partners[name] = candidates.pop(0)
    taken = set(partners.values())
    return Pairing(
        pairs={name: partners[name] for name in thermal if name in partners},
        lone_thermal=[name for name in thermal if name not in partners],
        lone_visible=[name for name in names if bands[name] == VISIBLE and name not in taken],
        unmarked=[name for name in names if bands[name] is None],
    )


def folder_key(name: str, marks: Marks = KNOWN) -> str:
    return str(PurePosixPath(*marks.folders(name)))


def _key(name: str, marks: Marks) -> tuple[str, int]:
    """The name without its band, type and timestamp, and that timestamp in seconds."""
    stem, seconds = marks.unmarked(PurePosixPath(name.casefold()).stem), 0
    if stamp := STAMP.search(stem):
        try:
            time = datetime.strptime(stamp[0], "%Y%m%d%H%M%S")
            stem, seconds = stem.replace(stamp[0], ""), int((time - datetime.min).total_seconds())
        except ValueError:  # A long serial number.
            pass
    return str(PurePosixPath(folder_key(name, marks), stem)), seconds
