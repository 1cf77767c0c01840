"""Work out which files belong to one exposure.

`group_duplicates` joins a thermal frame with its conversions, such as a JPEG and the TIFF made from
it. `pair` finds the visible photo that was taken with each thermal frame.
"""

import re
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache

import cv2
import numpy as np

from pvjax.data.sources.pairs import THERMAL, VISIBLE, folder_key, match_pairs
from pvjax.errors import InputError
from pvjax.field import gps
from pvjax.field.bands import File
from pvjax.thermal.frame import read_thermal

MAX_LAG = 1.05
"""Seconds between the two bands of one exposure. Many cameras record whole seconds only."""
MAX_DISTANCE = 15.0
"""Metres that a drone can cover in that time."""
MAX_BURST = 30
"""If more files than this share a second, it is the time of a conversion or of a stopped clock."""
DUPLICATE_CORRELATION = 0.8
"""The correlation of fine detail above which two files show one picture. Neighbouring frames reach
about 0.4, because of their rows of panels."""
ZOOM_NAME = re.compile(r"_z($|_)")
UNIT_PREFERENCE = ("celsius", "counts", "grey", "colour", None)

Pairs = dict[File, File]
"""The visible partner of each thermal file."""


@dataclass(frozen=True)
class _Signature:
    """A file's unit (None if it is unreadable), and its fine detail as a vector of length 1."""

    unit: str | None
    detail: np.ndarray


def group_duplicates(files: list[File]) -> list[list[File]]:
    """Group the thermal files that show the same picture.

    A shared name, time or position only makes two files candidates, since every memory card
    numbers its files from 1. Their pixels decide.

    Returns:
        Every file, in one group. A group starts with the file that has the best unit, and among
        equals with the camera's original.
    """
    candidates = defaultdict(list)
    for file in files:
        for key in _candidate_keys(file):
            candidates[key].append(file)

    signature = cache(_read_signature)
    group_of = {file: [file] for file in files}
    for members in candidates.values():
        for index, first in enumerate(members):
            for second in members[index + 1 : index + 1 + MAX_BURST]:
                if group_of[first] is group_of[second] or (_lag(first, second) or 0) >= 1:
                    continue
                if signature(first).detail @ signature(second).detail > DUPLICATE_CORRELATION:
                    merged = group_of[first] + group_of[second]
                    for file in merged:
                        group_of[file] = merged

    def preference(file: File) -> tuple[int, bool, int]:
        return UNIT_PREFERENCE.index(signature(file).unit), file.tags.make is None, len(file.name)

    # A lone file is not sorted, as that would decode it for nothing.
    groups = {id(group): group for group in group_of.values()}.values()
    return [sorted(group, key=preference) if len(group) > 1 else group for group in groups]


def _candidate_keys(file: File) -> Iterator[Hashable]:
    """Yield the keys under which a file could meet its duplicates."""
    # A conversion may add a word, with or without digits: DJI_0001_T_float32.tif.
    for digits in (r"\d+", r"\d{3,}"):
        yield digits, tuple(re.findall(digits, file.stem)) or file.stem.partition(".")[0]
    if file.tags.time is not None:
        yield "time", int(file.tags.time)
    if file.tags.position:
        yield "place", tuple(np.round(file.tags.position, 6))
    if file.path.is_file():
        yield "bytes", file.path.stat().st_size, file.stem[:8]


def _read_signature(file: File) -> _Signature:
    """Describe a file's picture by the ranks of its pixels, which no tone curve changes."""
    try:
        thermogram = read_thermal(file.path)
    except InputError:
        return _Signature(None, np.zeros(80 * 64, np.float32))
    small = cv2.resize(thermogram.values, (80, 64), interpolation=cv2.INTER_AREA)
    ranks = np.searchsorted(np.sort(small, axis=None), small).astype(np.float32)
    detail = ranks - cv2.GaussianBlur(ranks, (0, 0), 1.5)
    detail /= np.sqrt(cv2.GaussianBlur(detail**2, (0, 0), 1.5)) + 10
    return _Signature(thermogram.unit, detail.ravel() / (np.linalg.norm(detail) + 1e-6))


def pair(thermal: list[File], visible: list[File]) -> Pairs:
    """Find the visible partner of each thermal file that has one.

    A zoom lens may change its field of view during a flight. So its photos are used only if fewer
    than half of the thermal files have another partner.
    """
    zoom_photos = [file for file in visible if _is_zoom(file)]
    pairs = _pair(thermal, visible, avoided=set(zoom_photos))
    if 2 * len(pairs) < len(thermal):
        used = set(pairs.values())
        unpaired = [file for file in thermal if file not in pairs]
        pairs |= _pair(unpaired, [file for file in zoom_photos if file not in used], avoided=set())
    return pairs


def _pair(thermal: list[File], visible: list[File], avoided: set[File]) -> Pairs:
    """Pair by time if the two cameras share a clock, then by name, and last by position.

    A file in `avoided` is used only if it has a thermal file's name, and that name has no `_Z`.
    """
    by_name = _pair_by_name(thermal, visible, avoided)
    named_partners = set(by_name.values())
    eligible = [file for file in visible if file in named_partners or file not in avoided]
    by_time = _pair_by_time(thermal, eligible, by_name)

    # Two clocks that differ will agree on a few pairs by chance. Those do not overrule the names.
    candidates = [files for files in by_time.items() if _share_clock(*files)]
    if 2 * len(candidates) < len(by_name):
        candidates = []
    clock_is_trusted = bool(candidates)

    for files in by_name.items():
        times_disagree = _share_clock(*files) and (_lag(*files) or 0) > 2 * MAX_LAG
        if not (clock_is_trusted and times_disagree):
            candidates.append(files)
    candidates += by_time.items()
    candidates += _pair_by_position(thermal, eligible)
    return _assign_greedily(candidates)


def _pair_by_time(thermal: list[File], visible: list[File], by_name: Pairs) -> Pairs:
    """Pair the files closest in time and position. Names, and then file order, break ties."""
    timeline = sorted(
        (file.tags.time, index) for index, file in enumerate(visible) if file.tags.time is not None
    )
    times = [time for time, _ in timeline]

    candidates = []
    for thermal_index, file in enumerate(thermal):
        time = file.tags.time
        if time is None:
            continue
        nearby = timeline[bisect_left(times, time - MAX_LAG) : bisect_right(times, time + MAX_LAG)]
        if len(nearby) > MAX_BURST:
            continue
        for visible_time, visible_index in nearby:
            metres = _distance(file, visible[visible_index])
            if metres < MAX_DISTANCE:
                name_bonus = 1.1 if by_name.get(file) is visible[visible_index] else 0
                cost = abs(visible_time - time) + metres / 2 - name_bonus
                candidates.append((cost, time, visible_time, thermal_index, visible_index))
    return _assign_greedily((thermal[i], visible[j]) for *_, i, j in sorted(candidates))


def _pair_by_name(thermal: list[File], visible: list[File], avoided: set[File]) -> Pairs:
    """Pair names that differ only in their band or, if there are none, in all but their numbers."""
    eligible = [file for file in visible if not (file in avoided and ZOOM_NAME.search(file.stem))]
    files = {file.name: file for file in thermal + visible}
    bands = {file.name: THERMAL for file in thermal} | {file.name: VISIBLE for file in eligible}
    names = match_pairs(bands, bands).pairs
    candidates = [(files[name], files[partner]) for name, partner in names.items()]

    by_number: dict[Hashable, File] = {}
    for file in eligible:
        key = _number_key(file)
        if key and file not in avoided:
            by_number.setdefault(key, file)
    for offset in (0, 1):  # A DJI XT2 gives the visible photo the next number.
        if candidates:
            break
        for file in thermal:
            if partner := by_number.get(_number_key(file, offset)):
                candidates.append((file, partner))
    return _assign_greedily(candidates)


def _pair_by_position(thermal: list[File], visible: list[File]) -> Iterator[tuple[File, File]]:
    """Pair files that lack a time, where exactly one of each band was tagged at a position."""
    visible_at = _group_by_position(visible)
    for position, thermal_files in _group_by_position(thermal).items():
        visible_files = visible_at.get(position, [])
        is_unique = len(thermal_files) == len(visible_files) == 1
        if is_unique and _lag(thermal_files[0], visible_files[0]) is None:
            yield thermal_files[0], visible_files[0]


def _group_by_position(files: list[File]) -> dict[Hashable, list[File]]:
    """Group the files that have a GPS tag by that tag, rounded to about 10 cm."""
    groups: dict[Hashable, list[File]] = defaultdict(list)
    for file in files:
        if file.tags.position:
            groups[tuple(np.round(file.tags.position, 6))].append(file)
    return groups


def _assign_greedily(candidates: Iterable[tuple[File, File]]) -> Pairs:
    """Accept candidate pairs in order, skipping those with a file that is already paired."""
    pairs: Pairs = {}
    used = set()
    for thermal, visible in candidates:
        if thermal not in pairs and visible not in used:
            pairs[thermal] = visible
            used.add(visible)
    return pairs


def _number_key(file: File, offset: int = 0) -> tuple[str, tuple[int, ...]] | None:
    """Return a file's folder and the numbers in its name, with `offset` added to the last."""
    numbers = [int(digits) for digits in re.findall(r"[0-9]+", file.stem)]
    if not numbers:
        return None
    return folder_key(file.name), (*numbers[:-1], numbers[-1] + offset)


def _is_zoom(file: File) -> bool:
    """Return whether a photo's tags or name say that it is from a zoom lens."""
    return "zoom" in (file.tags.source or "").casefold() or bool(ZOOM_NAME.search(file.stem))


def _share_clock(first: File, second: File) -> bool:
    """Assume that two files were timed by one clock, unless their cameras' makers differ."""
    return first.tags.make == second.tags.make or None in (first.tags.make, second.tags.make)


def _lag(first: File, second: File) -> float | None:
    """Return the seconds between two files, or None if one has no time."""
    if first.tags.time is None or second.tags.time is None:
        return None
    return abs(first.tags.time - second.tags.time)


def _distance(first: File, second: File) -> float:
    """Return the metres between two files, or zero if one has no position."""
    if first.tags.position and second.tags.position:
        return float(np.linalg.norm(gps.to_metres([first.tags.position], second.tags.position)))
    return 0.0
