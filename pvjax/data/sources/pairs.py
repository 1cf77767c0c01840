"""Which visible file and which thermal file show the same moment."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime
from pathlib import PurePosixPath

from pvjax.data.sources.listing import natural_key

VISIBLE, THERMAL = "visible", "thermal"
FOLDERS = {"visible": VISIBLE, "rgb": VISIBLE, "vi": VISIBLE, "thermal": THERMAL, "ir": THERMAL}
SUFFIXES = {"v": VISIBLE, "w": VISIBLE, "t": THERMAL}
SUFFIX = re.compile(r"_([vwt])$|(?<=_\d{4})_([vwt])(?=_)")
"""At the end of a name, or before the name of a waypoint."""
BAND_WORD = re.compile(rf"(?<![a-z])({'|'.join([*FOLDERS, *SUFFIXES])})(?![a-z])")
STAMP = re.compile(r"(?<!\d)\d{14}(?!\d)")


@dataclass(frozen=True)
class Pairing:
    """Every name is in one of the four, in natural order. `pairs` maps thermal to visible."""

    pairs: dict[str, str]
    lone_thermal: list[str]
    lone_visible: list[str]
    unmarked: list[str]


def name_bands(names: Collection[str]) -> dict[str, str | None]:
    """By a folder (`visible`, `rgb`, `vi`; `thermal`, `ir`) or DJI's suffix (`_V`, `_W`; `_T`)."""
    # A card's files, of both bands, are often copied into one folder called `thermal`.
    by_folder = {_folder_band(name) for name in names} >= {VISIBLE, THERMAL}
    rules = (_folder_band, _suffix_band) if by_folder else (_suffix_band, _folder_band)
    return {name: rules[0](name) or rules[1](name) for name in names}


def match_pairs(names: Iterable[str], bands: Mapping[str, str | None] | None = None) -> Pairing:
    """Pairs names, relative to one folder and with forward slashes, that differ only in band.

    The names give the bands, unless those are known. Case and file type do not count, and
    timestamps may differ by a second.
    """
    names = sorted(names, key=natural_key)
    bands = bands or name_bands(names)
    waiting = defaultdict(list)
    for name in names:
        if bands[name] == VISIBLE:
            waiting[_key(name)].append(name)
    thermal = [name for name in names if bands[name] == THERMAL]
    partners: dict[str, str] = {}
    for seconds in (0, -1, 1):
        for name in thermal:
            place, time = _key(name)
            if name not in partners and (candidates := waiting[place, time + seconds]):
                partners[name] = candidates.pop(0)
    taken = set(partners.values())
    return Pairing(
        pairs={name: partners[name] for name in thermal if name in partners},
        lone_thermal=[name for name in thermal if name not in partners],
        lone_visible=[name for name in names if bands[name] == VISIBLE and name not in taken],
        unmarked=[name for name in names if bands[name] is None],
    )


def folder_key(name: str) -> str:
    """The name's folders, without their words for a band."""
    folders = PurePosixPath(name.casefold()).parts[:-1]
    return str(PurePosixPath(*(BAND_WORD.sub("", folder) for folder in folders)))


def _folder_band(name: str) -> str | None:
    folders = reversed(name.casefold().split("/")[:-1])
    return next((FOLDERS[folder] for folder in folders if folder in FOLDERS), None)


def _suffix_band(name: str) -> str | None:
    found = SUFFIX.search(PurePosixPath(name.casefold()).stem)
    return SUFFIXES[found[1] or found[2]] if found else None


def _key(name: str) -> tuple[str, int]:
    """The name without its band, type and timestamp, and that timestamp in seconds."""
    path = PurePosixPath(name.casefold())
    stem, seconds = SUFFIX.sub("", path.stem), 0
    if stamp := STAMP.search(stem):
        try:
            time = datetime.strptime(stamp[0], "%Y%m%d%H%M%S")
            stem, seconds = stem.replace(stamp[0], ""), int((time - datetime.min).total_seconds())
        except ValueError:  # A long serial number.
            pass
    return str(PurePosixPath(folder_key(name), stem)), seconds
