"""A data set with its labels drawn, as one HTML page in which misread labels are plain to see."""

import base64
import io
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np
from PIL import Image, ImageColor

from pvjax.data.check import conflicts, label_of
from pvjax.data.dataset import Labelled
from pvjax.data.polygons import inside
from pvjax.data.shapes import Annotated
from pvjax.report.templating import template

COLOURS = ("#ff3b30", "#00c2ff", "#ffd60a", "#34d058", "#e040fb", "#ff9500", "#7c83ff", "#00e5c0")
FRAME_SIDE = 400
"""The longer side, in pixels, of an image with shapes."""
CROP_SIDE = 160
"""The longer side, in pixels, of an image with one class."""
SATURATION = 0.2
"""How much colour an image keeps behind its shapes, which a thermal palette would hide."""
MAX_PER_ROW = 8
MAX_SAMPLES = 400
MAX_CONFLICTS = 60
MAX_PROBLEMS = 500


@dataclass(frozen=True)
class Card:
    """One sample on the page. `pictures` holds a base64 JPEG for each of its bands."""

    path: str
    caption: str
    pictures: list[str]


@dataclass(frozen=True)
class Row:
    """Samples that are shown together, such as those of one class."""

    title: str
    cards: list[Card]


def check_page(dataset: Annotated | Labelled, found: dict[str, Any]) -> str:
    """Write the page of `pvjax data check`.

    Args:
        dataset: The data, with a class per image or with shapes.
        found: Its counts and problems, from `pvjax.data.check.findings`.

    Returns:
        HTML that holds its own pictures.
    """
    colours = {name: COLOURS[k % len(COLOURS)] for k, name in enumerate(found["classes"])}

    def row(title: str, captions: Mapping[int, str]) -> Row:
        cards = []
        for index, caption in list(captions.items())[:MAX_PER_ROW]:
            cards.append(Card(dataset.paths[index], caption, _pictures(dataset, index, colours)))
        return Row(title, cards)

    groups = _sample_groups(dataset)
    per_row = min(MAX_PER_ROW, max(1, MAX_SAMPLES // max(1, len(groups))))
    sample_rows = []
    for title, members in groups[:MAX_SAMPLES]:
        shown = _evenly_spaced(members, per_row)
        sample_rows.append(row(title, {index: label_of(dataset, index) for index in shown}))

    all_conflicts = list(conflicts(dataset))
    return template("check.html").render(
        found,
        name=dataset.name,
        drawn=isinstance(dataset, Annotated),
        colours=colours,
        max_problems=MAX_PROBLEMS,
        conflict_count=len(all_conflicts),
        conflicts=[row(each.kind, each.sides) for each in all_conflicts[:MAX_CONFLICTS]],
        samples=sample_rows,
    )


def _sample_groups(dataset: Annotated | Labelled) -> list[tuple[str, list[int]]]:
    """List the samples of each class, and then those whose labels may be incomplete."""
    groups = []
    if isinstance(dataset, Labelled):
        for name in dataset.classes:
            groups.append((name, np.flatnonzero(dataset.members(name)).tolist()))
    else:
        by_class: dict[str, list[int]] = {name: [] for name in dataset.classes}
        with_skipped, without_shapes = [], []
        for index, (sample, shapes) in enumerate(zip(dataset.samples, dataset.shapes, strict=True)):
            for name in {shape.label for shape in shapes} & by_class.keys():
                by_class[name].append(index)
            if sample.target and sample.target.skipped:
                with_skipped.append(index)
            if not shapes:
                without_shapes.append(index)
        groups += by_class.items()
        groups += [("With a skipped shape", with_skipped), ("With no shape", without_shapes)]
    return [(title, members) for title, members in groups if members]


def _evenly_spaced(members: list[int], count: int) -> list[int]:
    """Pick samples from the whole of a list, since neighbours look alike."""
    positions = np.unique(np.linspace(0, len(members) - 1, count).astype(int))
    return [members[position] for position in positions]


def _pictures(dataset: Annotated | Labelled, index: int, colours: dict[str, str]) -> list[str]:
    """Render each band of a sample, with any shapes drawn on it, as a base64 JPEG."""
    side = FRAME_SIDE if isinstance(dataset, Annotated) else CROP_SIDE
    pictures = []
    for band in dataset.original(index):
        scale = side / max(band.shape[:2])
        size = [max(1, round(length * scale)) for length in band.shape[1::-1]]  # Width, height.
        interpolation = cv2.INTER_NEAREST if scale > 1 else cv2.INTER_AREA
        resized = cv2.resize(band, size, interpolation=interpolation)
        pixels = np.array(Image.fromarray(resized).convert("RGB"))
        if isinstance(dataset, Annotated):
            grey = pixels.mean(axis=2, keepdims=True)
            pixels[...] = grey + SATURATION * (pixels - grey)
            stretch = np.divide(size, dataset.preprocessing.shape[1::-1])
            for shape in dataset.shapes[index]:
                _draw_shape(pixels, shape.points * stretch, colours[shape.label])
        jpeg = io.BytesIO()
        Image.fromarray(pixels).save(jpeg, "JPEG", quality=85, subsampling=0)
        pictures.append(base64.b64encode(jpeg.getvalue()).decode())
    return pictures


def _draw_shape(pixels: np.ndarray, points: np.ndarray, colour: str) -> None:
    """Tint and outline the pixels that a segmenter would learn. A tiny shape becomes a dot."""
    mask = inside(points, *pixels.shape[:2])
    paint = ImageColor.getrgb(colour)
    pixels[mask] = 0.7 * pixels[mask] + 0.3 * np.array(paint)
    interior = cv2.erode(mask.astype(np.uint8), np.ones((5, 5), np.uint8), borderValue=(0,))
    pixels[mask & (interior == 0)] = paint
    if not mask.any():
        cv2.circle(pixels, points.mean(0).astype(int).tolist(), 2, paint, cv2.FILLED)
