"""Converts mask images to shapes, and decides which class each value in them stands for.

`levels` finds the values that were painted in one mask, and `legend` reads the file that names
them. This module traces the regions of each value, and names the values of all masks together.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pvjax.data.annotations import VOID, Annotation, Shape
from pvjax.data.formats.fields import is_background
from pvjax.data.formats.legend import Legend
from pvjax.data.formats.levels import CODEC_ERROR, MAX_LEVELS, MIN_SHADE, Level, read_levels
from pvjax.data.polygons import outlines
from pvjax.errors import InputError

DEFAULT_CLASS = "panel"
BLACK = (0, 0, 0)
VOID_NUMBER = 255
"""Among small class numbers, this value marks unlabelled pixels, as in Pascal VOC."""
VOC_VOID_COLOUR = (224, 224, 192)
UNNAMED_NOTE = (
    "masks have several values and nothing names them, so each value is a class. Name them in a "
    "labelmap.txt, with lines such as `crack:85,85,85`"
)
IN_ORDER_NOTE = "the mask values are taken to stand for the listed classes in rising order"
BLURRED_NOTE = (
    "masks of several classes have soft edges, so thin shapes may be lost. Save them sharp, as PNG"
)

LevelNames = dict[Level, str | None]
"""The class of each level: "" for background, `VOID`, or None if the legend lacks the level."""


class MaskFile(NamedTuple):
    """A mask image among a source's files.

    Attributes:
        name: The mask's file name.
        image: The path of its image, as far as that name tells.
        label: The class of the whole mask, if the name states one, as `masks_crack/a.png` does.
    """

    name: str
    image: str
    label: str = ""


@dataclass(frozen=True)
class _TracedMask:
    """A mask's (width, height), the outlines of each of its levels, and whether it is blurred."""

    file: MaskFile
    size: tuple[int, int]
    regions: dict[Level, list[np.ndarray]]
    soft: bool


def read_masks(
    files: Iterable[MaskFile], read: Callable[[str], bytes], legend_of: Callable[[str], Legend]
) -> list[Annotation]:
    """Read mask images as shapes.

    Args:
        files: The masks.
        read: Returns a file's content from its name.
        legend_of: Returns the legend that applies to a mask's file name.

    Returns:
        One annotation per image, with the shapes of all its masks.
    """
    # Masks with the same label and legend are named together, as each may show only some classes.
    groups: dict[tuple[str, str], list[_TracedMask]] = {}
    for file in files:
        legend = legend_of(file.name)
        mask = _trace(file, read(file.name), legend)
        groups.setdefault((file.label, legend.file), []).append(mask)
    by_mask: dict[str, Annotation] = {}
    for (label, _), masks in groups.items():
        legend = legend_of(masks[0].file.name)
        names, note = _name_levels(masks, legend, label)
        for mask in masks:
            by_mask[mask.file.name] = _annotation(mask, names, note, legend)

    # An image may have a mask for each class.
    by_image: dict[str, Annotation] = {}
    for name, annotation in sorted(by_mask.items()):
        first = by_image.setdefault(annotation.image, annotation)
        if first is annotation:
            continue
        if first.size != annotation.size:
            raise InputError(f"{name} and {first.file} differ in size. Save them at one size.")
        first.shapes += annotation.shapes
        first.skipped += annotation.skipped
    return list(by_image.values())


def _trace(file: MaskFile, raw: bytes, legend: Legend) -> _TracedMask:
    """Outline the regions of each level. Black is left out unless the legend makes it a class."""
    decoded = read_levels(raw, file.name)
    name_of_black = legend.by_colour.get(BLACK, legend.by_number.get(0, "background"))
    regions = {}
    for number, level in enumerate(decoded.levels):
        is_traced = any(level.colour) or not is_background(name_of_black)
        regions[level] = list(outlines(decoded.indices == number)) if is_traced else []
    height, width = decoded.indices.shape
    return _TracedMask(file, (width, height), regions, decoded.soft)


def _annotation(mask: _TracedMask, names: LevelNames, note: str, legend: Legend) -> Annotation:
    """Turn a mask's regions into labelled shapes."""
    file = mask.file.name
    annotation = Annotation(file, mask.file.image, size=mask.size)
    if note:
        annotation.notes.append(note)
    if mask.soft and len(mask.regions) > 2:
        annotation.notes.append(BLURRED_NOTE)
    for level, pieces in mask.regions.items():
        label = names[level]
        if label:
            annotation.shapes += [Shape(label, points, file, label == VOID) for points in pieces]
        elif label is None and pieces:
            annotation.skipped.append(
                f"{file}: the value {_format_level(level)} is not in {legend.file}. Add it."
            )
    return annotation


def _name_levels(
    masks: Sequence[_TracedMask], legend: Legend, label: str
) -> tuple[LevelNames, str]:
    """Name every level of these masks, and return a note on any guess that this took.

    `label` is their `MaskFile.label`. If there is one, it is used in place of the legend.
    """
    representative = _merge_levels(masks)
    levels = sorted(set(representative.values()), key=lambda x: (sum(x.colour), x.colour))
    names, note = None, ""
    if not label:
        names = _names_from_legend(levels, legend, any(mask.soft for mask in masks))
    if names is None:
        names, note = _guess_names(levels, legend, label)
    return {level: names[merged] for level, merged in representative.items()}, note


def _guess_names(levels: list[Level], legend: Legend, label: str) -> tuple[LevelNames, str]:
    """Name levels, darkest first, that no legend explains. Also return a note for the user."""
    names: LevelNames = dict.fromkeys(levels, "")
    painted = [level for level in levels if any(level.colour)]
    if len(painted) == len(levels) > 1:  # With no black anywhere, the darkest is the background.
        painted = painted[1:]
    are_class_numbers = any(
        0 < max(level.colour) < MIN_SHADE or level.colour == VOC_VOID_COLOUR for level in painted
    )
    if are_class_numbers and len(painted) > 1:
        names |= {level: VOID for level in painted if level.number == VOID_NUMBER}
        painted = [level for level in painted if level.number != VOID_NUMBER]

    listed = [x for x in legend.listed or legend.by_number.values() if not is_background(x)]
    if label or len(painted) == 1:
        only_class = label or (listed[0] if len(listed) == 1 else DEFAULT_CLASS)
        return names | dict.fromkeys(painted, only_class), ""
    if len(listed) == len(painted) and all(map(_is_grey, painted)):
        return names | dict(zip(painted, listed, strict=True)), IN_ORDER_NOTE
    by_value = {level: _format_level(level) for level in painted}
    return names | by_value, UNNAMED_NOTE if painted else ""


def _merge_levels(masks: Sequence[_TracedMask]) -> dict[Level, Level]:
    """Map each level to the most common level of the same class.

    Two levels are one class if no mask has both, and they are nearly equal or are 1 and 255.
    """
    masks_with: dict[Level, set[int]] = {}
    for number, mask in enumerate(masks):
        for level in mask.regions:
            masks_with.setdefault(level, set()).add(number)
    soft_levels = {level for level, numbers in masks_with.items() if masks[min(numbers)].soft}
    if len(masks_with) - len(soft_levels) > MAX_LEVELS:
        raise InputError(
            f"{masks[0].file.name} and the other masks have over {MAX_LEVELS} values between "
            "them. Give one value to each class."
        )
    is_binary = {level.colour for level in masks_with} <= {BLACK, (1, 1, 1), (255, 255, 255)}

    def are_one_class(a: Level, b: Level) -> bool:
        gap = max(abs(x - y) for x, y in zip(a.colour, b.colour, strict=True))
        if gap == 0:
            return True
        tolerance = CODEC_ERROR if a in soft_levels or b in soft_levels else 1
        are_close = gap <= tolerance and min(max(a.colour), max(b.colour)) >= MIN_SHADE
        are_both_on = is_binary and any(a.colour) and any(b.colour)
        return (are_close or are_both_on) and masks_with[a].isdisjoint(masks_with[b])

    representative: dict[Level, Level] = {}
    distinct: list[Level] = []
    for level in sorted(masks_with, key=lambda level: -len(masks_with[level])):
        match = next((other for other in distinct if are_one_class(level, other)), None)
        if match is None:
            distinct.append(level)
        representative[level] = match or level
    return representative


def _names_from_legend(levels: list[Level], legend: Legend, soft: bool) -> LevelNames | None:
    """Name the levels by the legend's colours or its numbers, whichever names more of them.

    Return None if neither names a level other than black. `soft` allows for inexact colours.
    """
    names_by_number = legend.by_number or _number_listed_names(levels, legend)
    tolerance = CODEC_ERROR if soft else 0

    def by_colour(level: Level) -> str | None:
        gaps = {c: np.abs(np.subtract(c, level.colour)).max() for c in legend.by_colour}
        nearest = min(gaps, key=gaps.__getitem__, default=None)
        return legend.by_colour[nearest] if nearest and gaps[nearest] <= tolerance else None

    def by_number(level: Level) -> str | None:
        return None if level.number is None else names_by_number.get(level.number)

    painted = [level for level in levels if any(level.colour)]
    look_up = max(by_colour, by_number, key=lambda f: sum(f(x) is not None for x in painted))
    if not any(map(look_up, painted)):
        return None

    # A 255 that the legend lacks is void among class numbers, and else a white background.
    has_void_number = look_up is by_number and any(level.number == 0 for level in levels)
    names = {level: _class_of(level, look_up(level), has_void_number) for level in levels}
    if len(set(names.values()) - {VOID, None}) < 2:  # Beside one lone class, void is background.
        return {level: "" if name == VOID else name for level, name in names.items()}
    return names


def _class_of(level: Level, name_in_legend: str | None, has_void_number: bool) -> str | None:
    """Return a level's entry in `LevelNames`, given the legend's name for it, if any.

    `has_void_number` says that an unnamed 255 is `VOID`. The value 0 is never `VOID`.
    """
    is_zero = level.number == 0 or level.colour == BLACK
    if name_in_legend is None:
        if level.number == VOID_NUMBER and has_void_number and not is_zero:
            return VOID
        return "" if is_zero or level.number == VOID_NUMBER else None
    if name_in_legend.strip("_").casefold() in ("void", "ignore") and not is_zero:
        return VOID
    return "" if is_background(name_in_legend) else name_in_legend


def _number_listed_names(levels: list[Level], legend: Legend) -> dict[int, str]:
    """Number a plain list of names from 0 if it starts with the background, and else from 1."""
    names = legend.listed
    if not names or is_background(names[0]):
        return dict(enumerate(names))
    used = {level.number or 0 for level in levels} - {VOID_NUMBER}
    if 0 < max(used, default=0) < len(names):
        raise InputError(
            f"{legend.file} does not say whether {names[0]!r} is 0 or 1 in the masks. Start it "
            f"with a line `background`, or put each number before its name, as in `1 {names[0]}`."
        )
    return dict(enumerate(names, 1))


def _is_grey(level: Level) -> bool:
    return len(set(level.colour)) == 1


def _format_level(level: Level) -> str:
    """Write a grey level as its number, and a colour as #rrggbb."""
    return str(level.colour[0]) if _is_grey(level) else "#{:02x}{:02x}{:02x}".format(*level.colour)
