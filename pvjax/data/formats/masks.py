"""Mask images as shapes: each level or colour is a class, under the name that its legend gives."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pvjax.data.annotations import Annotation, Shape
from pvjax.data.formats.fields import is_background
from pvjax.data.formats.legend import Legend
from pvjax.data.formats.levels import FAINTEST, MOST, NEAR, Level, read_levels
from pvjax.data.polygons import outlines
from pvjax.errors import InputError

DEFAULT_CLASS = "panel"
BLACK, VOID = (0, 0, 0), 255
VOC_VOID = (224, 224, 192)
UNNAMED = (
    "masks have several values and nothing names them, so each value is a class. Name them in a "
    "labelmap.txt, with lines such as `crack:85,85,85`"
)
IN_ORDER = "the mask values are taken to stand for the listed classes in rising order"
BLURRED = (
    "masks of several classes have soft edges, so thin shapes may be lost. Save them sharp, as PNG"
)

Namer = Callable[[Level], str | None]
"""A level's class: "" for background, and None if it is unknown."""


class MaskFile(NamedTuple):
    """`image` is its image's path as far as the name tells. `label` is a class that it states."""

    name: str
    image: str
    label: str = ""


class Traced(NamedTuple):
    file: MaskFile
    size: tuple[int, int]
    regions: dict[Level, list[np.ndarray]]
    soft: bool


def read_masks(
    files: Iterable[MaskFile], read: Callable[[str], bytes], legend_of: Callable[[str], Legend]
) -> list[Annotation]:
    """One annotation for each image, with the shapes of all its masks."""
    sets: dict[tuple[str, str], list[Traced]] = {}
    for file in files:
        legend = legend_of(file.name)
        sets.setdefault((file.label, legend.file), []).append(_trace(file, read(file.name), legend))
    shapes: dict[str, Annotation] = {}
    for (label, _), masks in sets.items():
        legend = legend_of(masks[0].file.name)
        name_of, note = _namer(masks, legend, label)
        for mask in masks:
            shapes[mask.file.name] = _named(mask, name_of, note, legend)
    found: dict[str, Annotation] = {}
    for name, new in sorted(shapes.items()):
        if (first := found.setdefault(new.image, new)) is not new:
            if first.size != new.size:
                raise InputError(f"{name} and {first.file} differ in size. Save them at one size.")
            first.shapes += new.shapes
            first.skipped += new.skipped
    return list(found.values())


def _trace(file: MaskFile, raw: bytes, legend: Legend) -> Traced:
    levels, which, soft = read_levels(raw, file.name)
    black_is_a_class = not is_background(legend.by_colour.get(BLACK, legend.by_number.get(0, "bg")))
    regions = {
        level: list(outlines(which == number)) if any(level.colour) or black_is_a_class else []
        for number, level in enumerate(levels)
    }
    return Traced(file, (which.shape[1], which.shape[0]), regions, soft)


def _named(mask: Traced, name_of: Namer, note: str, legend: Legend) -> Annotation:
    name = mask.file.name
    found = Annotation(name, mask.file.image, size=mask.size, notes=[note] * bool(note))
    found.notes += [BLURRED] * (mask.soft and len(mask.regions) > 2)
    for level, pieces in mask.regions.items():
        if label := name_of(level):
            found.shapes += [Shape(label, points, name) for points in pieces]
        elif label is None and pieces:
            found.skipped.append(
                f"{name}: the value {_shown(level)} is not in {legend.file}. Add it."
            )
    return found


def _namer(masks: Sequence[Traced], legend: Legend, label: str) -> tuple[Namer, str]:
    """Decided for all masks together, since one mask may show a single class of several."""
    same = _merged(masks)
    levels = sorted(set(same.values()), key=lambda level: (sum(level.colour), level.colour))
    if not label and (by_legend := _by_legend(levels, legend, any(m.soft for m in masks))):
        return lambda level: by_legend(same[level]), ""
    painted = [level for level in levels if any(level.colour)]
    if len(painted) == len(levels) > 1:  # With no black anywhere, the darkest is the ground.
        painted = painted[1:]
    if any(0 < max(x.colour) < FAINTEST or x.colour == VOC_VOID for x in painted) and painted[1:]:
        painted = [level for level in painted if level.number != VOID]
    listed = [x for x in legend.listed or legend.by_number.values() if not is_background(x)]
    if label or len(painted) == 1:
        names, note = (
            [label or (listed[0] if len(listed) == 1 else DEFAULT_CLASS)] * len(painted),
            "",
        )
    elif len(listed) == len(painted) and all(len(set(x.colour)) == 1 for x in painted):
        names, note = listed, IN_ORDER
    else:
        names, note = list(map(_shown, painted)), UNNAMED * bool(painted)
    by_level = dict(zip(painted, names, strict=True))
    return lambda level: by_level.get(same[level], ""), note


def _merged(masks: Sequence[Traced]) -> dict[Level, Level]:
    """Levels that never meet in a mask are one class if they are close, or are 1 and 255."""
    seen: dict[Level, set[int]] = {}
    for number, mask in enumerate(masks):
        for level in mask.regions:
            seen.setdefault(level, set()).add(number)
    if sum(not masks[min(numbers)].soft for numbers in seen.values()) > MOST:
        raise InputError(
            f"{masks[0].file.name} and the other masks have over {MOST} values between them. Give "
            "one value to each class."
        )
    is_binary = {level.colour for level in seen} <= {BLACK, (1, 1, 1), (255, 255, 255)}

    def match(a: Level, b: Level) -> bool:
        gap = max(abs(x - y) for x, y in zip(a.colour, b.colour, strict=True))
        is_soft = any(masks[min(seen[level])].soft for level in (a, b))
        is_close = gap <= (NEAR if is_soft else 1) and min(max(a.colour), max(b.colour)) >= FAINTEST
        is_on = is_binary and any(a.colour) and any(b.colour)
        return not gap or ((is_close or is_on) and not seen[a] & seen[b])

    same: dict[Level, Level] = {}
    kept: list[Level] = []
    for level in sorted(seen, key=lambda level: -len(seen[level])):
        same[level] = next((other for other in kept if match(level, other)), level)
        kept += [level] * (same[level] == level)
    return same


def _by_legend(levels: list[Level], legend: Legend, soft: bool) -> Namer | None:
    """By colour or by number, whichever explains more of the levels. None if neither does."""
    numbers = legend.by_number or _numbered(levels, legend)

    def by_colour(level: Level) -> str | None:
        gaps = {c: np.abs(np.subtract(c, level.colour)).max() for c in legend.by_colour}
        nearest = min(gaps, key=gaps.__getitem__, default=None)
        return legend.by_colour[nearest] if nearest and gaps[nearest] <= NEAR * soft else None

    def by_number(level: Level) -> str | None:
        return None if level.number is None else numbers.get(level.number)

    painted = [level for level in levels if any(level.colour)]
    lookup = max(by_colour, by_number, key=lambda f: sum(f(x) is not None for x in painted))
    names = {level: lookup(level) for level in levels}
    if not any(names[level] for level in painted):
        return None

    def name_of(level: Level) -> str | None:
        if (name := names[level]) is None:
            return "" if level.number in (0, VOID) or level.colour == BLACK else None
        return "" if is_background(name) else name

    return name_of


def _numbered(levels: list[Level], legend: Legend) -> dict[int, str]:
    """A list counts from 0 if it starts with the background, or if no mask needs one more."""
    names, used = legend.listed, {level.number or 0 for level in levels} - {VOID}
    if not names or is_background(names[0]):
        return dict(enumerate(names))
    if 0 < max(used, default=0) < len(names):
        raise InputError(
            f"{legend.file} does not say whether {names[0]!r} is 0 or 1 in the masks. Start it "
            f"with a line `background`, or put each number before its name, as in `1 {names[0]}`."
        )
    return dict(enumerate(names, 1))


def _shown(level: Level) -> str:
    is_grey = len(set(level.colour)) == 1
    return str(level.colour[0]) if is_grey else "#{:02x}{:02x}{:02x}".format(*level.colour)
