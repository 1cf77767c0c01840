"""Which files are one exposure: a frame and its conversions, and its visible partner."""

import re
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import cache

import cv2
import numpy as np

from pvjax.data.sources.pairs import THERMAL, VISIBLE, folder_key, match_pairs
from pvjax.errors import InputError
from pvjax.field import gps
from pvjax.field.bands import File
from pvjax.thermal.frame import read_thermal
from pvjax.thermal.tags import Tags

LAG = 1.05
"""Seconds between the two bands of one exposure. Clocks are often read to the second."""
NEAR = 15.0
"""Metres that a drone covers in that time."""
BURST = 30
"""More files than this in one second have the time of a conversion, or of a stopped clock."""
SAME_PICTURE = 0.8
"""The correlation of fine detail. Neighbouring frames reach about 0.4, from their rows."""
ZOOM = re.compile(r"_z($|_)")
WORTH = ("celsius", "counts", "grey", "colour", None)

Pairs = dict[File, File]


def group_copies(files: list[File]) -> list[list[File]]:
    """Files that show one picture, the one that measures best first, and else the original.

    A shared name, time or place only makes two files suspects: cards count from 1 again.
    """
    suspects = defaultdict(list)
    for file in files:
        for key in _keys(file):
            suspects[key].append(file)
    look, groups = cache(_look), {file: [file] for file in files}
    for members in suspects.values():
        for index, a in enumerate(members):
            for b in members[index + 1 : index + 1 + BURST]:
                apart = groups[a] is groups[b] or (_lag(a.tags, b.tags) or 0) >= 1
                if not apart and look(a)[1] @ look(b)[1] > SAME_PICTURE:
                    joined = groups[a] + groups[b]
                    groups.update(dict.fromkeys(joined, joined))

    def rank(file: File) -> tuple[int, bool, int]:
        return WORTH.index(look(file)[0]), file.tags.make is None, len(file.name)

    distinct = {id(group): group for group in groups.values()}.values()
    return [sorted(group, key=rank) if group[1:] else group for group in distinct]


def _keys(file: File) -> Iterator[Hashable]:
    # A conversion may add a word, with or without digits: DJI_0001_T_float32.tif.
    for digits in (r"\d+", r"\d{3,}"):
        yield digits, tuple(re.findall(digits, file.stem)) or file.stem.partition(".")[0]
    if file.tags.time is not None:
        yield "time", int(file.tags.time)
    if file.tags.position:
        yield "place", tuple(np.round(file.tags.position, 6))
    if file.path.is_file():
        yield "bytes", file.path.stat().st_size, file.stem[:8]


def _look(file: File) -> tuple[str | None, np.ndarray]:
    """The file's unit, and its detail as a unit vector that no tone curve changes much."""
    try:
        found = read_thermal(file.path)
    except InputError:
        return None, np.zeros(80 * 64, np.float32)
    small = cv2.resize(found.values, (80, 64), interpolation=cv2.INTER_AREA)
    ranks = np.searchsorted(np.sort(small, axis=None), small).astype(np.float32)
    detail = ranks - cv2.GaussianBlur(ranks, (0, 0), 1.5)
    detail /= np.sqrt(cv2.GaussianBlur(detail**2, (0, 0), 1.5)) + 10
    return found.unit, detail.ravel() / (np.linalg.norm(detail) + 1e-6)


def pair(thermal: list[File], visible: list[File]) -> Pairs:
    """A zoom's field may change, so its photos are partners only in a flight with few others."""
    pairs = _pair(thermal, visible, _is_zoom)
    if 2 * len(pairs) < len(thermal):
        left, taken = [t for t in thermal if t not in pairs], set(pairs.values())
        zooms = [v for v in visible if _is_zoom(v) and v not in taken]
        pairs |= _pair(left, zooms, lambda _: False)
    return pairs


def _pair(thermal: list[File], visible: list[File], unfit: Callable[[File], bool]) -> Pairs:
    """By time and place. By name where those say nothing, or the cameras have two clocks."""
    named = _by_name(thermal, visible, unfit)
    namesakes = set(named.values())
    wide = [file for file in visible if file in namesakes or not unfit(file)]
    timed = _by_time(thermal, wide, named)
    pairs = {t: v for t, v in timed.items() if _one_clock(t, v)}
    # A few chance meetings of two clocks that differ are no reason to doubt the names.
    if 2 * len(pairs) < len(named):
        pairs = {}
    trusted = bool(pairs)
    possible = (
        (t, v)
        for t, v in named.items()
        if not (trusted and _one_clock(t, v) and (_lag(t.tags, v.tags) or 0) > 2 * LAG)
    )
    return _first_come([*pairs.items(), *possible, *timed.items(), *_by_place(thermal, wide)])


def _by_time(thermal: list[File], visible: list[File], named: Pairs) -> Pairs:
    """The closest in time and place first. Names, and then the files' order, break ties."""
    timed = sorted((v.tags.time, j) for j, v in enumerate(visible) if v.tags.time is not None)
    times, costs = [time for time, _ in timed], []
    for i, t in enumerate(thermal):
        if (time := t.tags.time) is None:
            continue
        close = timed[bisect_left(times, time - LAG) : bisect_right(times, time + LAG)]
        for other, j in close if len(close) <= BURST else ():
            if (metres := _metres(t.tags, visible[j].tags)) < NEAR:
                cost = abs(other - time) + metres / 2 - 1.1 * (named.get(t) is visible[j])
                costs.append((cost, time, other, i, j))
    return _first_come((thermal[i], visible[j]) for *_, i, j in sorted(costs))


def _by_name(thermal: list[File], visible: list[File], unfit: Callable[[File], bool]) -> Pairs:
    """Names that differ only in band, or else have one number. An XT2's photo has the next."""
    files = {file.name: file for file in thermal + visible}
    wide = [file for file in visible if not (unfit(file) and ZOOM.search(file.stem))]
    bands = {t.name: THERMAL for t in thermal} | {v.name: VISIBLE for v in wide}
    found = [(files[t], files[v]) for t, v in match_pairs(bands, bands).pairs.items()]
    numbered = {key: v for v in reversed(wide) if not unfit(v) and (key := _numbers(v))}
    for step in (0, 1):
        found = found or [
            (t, numbered[key]) for t in thermal if (key := _numbers(t, step)) and key in numbered
        ]
    return _first_come(found)


def _by_place(thermal: list[File], visible: list[File]) -> Iterator[tuple[File, File]]:
    """For files with no time: the one file of each band that was tagged at a place."""
    places: dict[object, tuple[list[File], list[File]]] = defaultdict(lambda: ([], []))
    for side, files in enumerate((thermal, visible)):
        for file in files:
            if file.tags.position:
                places[tuple(np.round(file.tags.position, 6))][side].append(file)
    for ts, vs in places.values():
        if len(ts) == len(vs) == 1 and _lag(ts[0].tags, vs[0].tags) is None:
            yield ts[0], vs[0]


def _first_come(candidates: Iterable[tuple[File, File]]) -> Pairs:
    pairs: Pairs = {}
    taken = set()
    for t, v in candidates:
        if t not in pairs and v not in taken:
            pairs[t] = v
            taken.add(v)
    return pairs


def _numbers(file: File, step: int = 0) -> tuple[str, tuple[int, ...]] | None:
    numbers = [int(digits) for digits in re.findall(r"[0-9]+", file.stem)]
    return (folder_key(file.name), (*numbers[:-1], numbers[-1] + step)) if numbers else None


def _is_zoom(file: File) -> bool:
    return "zoom" in (file.tags.source or "").casefold() or bool(ZOOM.search(file.stem))


def _one_clock(a: File, b: File) -> bool:
    return a.tags.make == b.tags.make or None in (a.tags.make, b.tags.make)


def _lag(a: Tags, b: Tags) -> float | None:
    return None if a.time is None or b.time is None else abs(a.time - b.time)


def _metres(a: Tags, b: Tags) -> float:
    """Zero if a position is missing."""
    if a.position and b.position:
        return float(np.linalg.norm(gps.to_metres([a.position], b.position)))
    return 0.0
