"""A data set with its labels drawn, as one HTML file. Most misreads are plain to see in it."""

import base64
import io
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import cv2
import numpy as np
from PIL import Image, ImageColor

from pvjax.data.annotations import Shape
from pvjax.data.check import conflicts, label_of
from pvjax.data.dataset import Labelled
from pvjax.data.polygons import inside
from pvjax.data.shapes import Annotated
from pvjax.report.templating import template

COLOURS = ("#ff3b30", "#00c2ff", "#ffd60a", "#34d058", "#e040fb", "#ff9500", "#7c83ff", "#00e5c0")
SIDE, CROP_SIDE, SATURATION = 400, 160, 0.2
IN_A_ROW, MOST_SAMPLES, MOST_CONFLICTS, MOST_PROBLEMS = 8, 400, 60, 500


class Card(NamedTuple):
    """`pictures` are base64 JPEGs, one for each band."""

    path: str
    caption: str
    pictures: list[str]


class Row(NamedTuple):
    title: str
    cards: list[Card]


def check_page(dataset: Annotated | Labelled, found: dict[str, Any]) -> str:
    """`found` is the result of `data.check.findings`."""
    colours = {name: COLOURS[k % len(COLOURS)] for k, name in enumerate(found["classes"])}

    def row(title: str, captions: Iterable[tuple[int, str]]) -> Row:
        cards = (Card(dataset.paths[i], x, _pictures(dataset, i, colours)) for i, x in captions)
        return Row(title, list(cards))

    disputes, groups = list(conflicts(dataset)), list(_groups(dataset))
    count = min(IN_A_ROW, max(1, MOST_SAMPLES // max(1, len(groups))))
    return template("check.html").render(
        found,
        name=dataset.name,
        drawn=isinstance(dataset, Annotated),
        colours=colours,
        most_problems=MOST_PROBLEMS,
        conflict_count=len(disputes),
        conflicts=[
            row(x.kind, list(x.sides.items())[:IN_A_ROW]) for x in disputes[:MOST_CONFLICTS]
        ],
        samples=[
            row(title, ((i, label_of(dataset, i)) for i in _spread(members, count)))
            for title, members in groups[:MOST_SAMPLES]
        ],
    )


def _groups(dataset: Annotated | Labelled) -> Iterator[tuple[str, list[int]]]:
    """The samples of each class, and those whose labels may be incomplete."""
    everything = range(len(dataset))
    if isinstance(dataset, Labelled):
        for number, name in enumerate(dataset.classes):
            yield name, np.flatnonzero(dataset.labels == number).tolist()
        return
    shown = [{shape.label for shape in shapes} for shapes in dataset.shapes]
    targets = [sample.target for sample in dataset.samples]
    yield from ((name, [i for i in everything if name in shown[i]]) for name in dataset.classes)
    if skipped := [i for i in everything if targets[i] and targets[i].skipped]:
        yield "With a skipped shape", skipped
    if bare := [i for i in everything if not shown[i]]:
        yield "With no shape", bare


def _spread(members: list[int], count: int) -> list[int]:
    """From the whole set, since neighbours look alike."""
    return [members[k] for k in np.unique(np.linspace(0, len(members) - 1, count).astype(int))]


def _pictures(dataset: Annotated | Labelled, index: int, colours: dict[str, str]) -> list[str]:
    encoded = []
    for band in dataset.original(index):
        scale = (SIDE if isinstance(dataset, Annotated) else CROP_SIDE) / max(band.shape[:2])
        size = [max(1, round(side * scale)) for side in band.shape[1::-1]]
        how = cv2.INTER_NEAREST if scale > 1 else cv2.INTER_AREA
        pixels = np.array(Image.fromarray(cv2.resize(band, size, interpolation=how)).convert("RGB"))
        if isinstance(dataset, Annotated):
            grey = pixels.mean(axis=2, keepdims=True)  # A thermal palette would hide the labels.
            pixels[...] = grey + SATURATION * (pixels - grey)
            stretch = np.divide(size, dataset.preprocessing.shape[1::-1])
            for shape in dataset.shapes[index]:
                _draw(pixels, shape._replace(points=shape.points * stretch), colours[shape.label])
        Image.fromarray(pixels).save(file := io.BytesIO(), "JPEG", quality=85, subsampling=0)
        encoded.append(base64.b64encode(file.getvalue()).decode())
    return encoded


def _draw(pixels: np.ndarray, shape: Shape, colour: str) -> None:
    """The very pixels that a segmenter learns, tinted and outlined. One too small is a dot."""
    mask, paint = inside(shape.points, *pixels.shape[:2]), ImageColor.getrgb(colour)
    pixels[mask] = 0.7 * pixels[mask] + 0.3 * np.array(paint)
    core = cv2.erode(mask.astype(np.uint8), np.ones((5, 5), np.uint8), borderValue=(0,))
    pixels[mask & (core == 0)] = paint
    if not mask.any():
        cv2.circle(pixels, shape.points.mean(0).astype(int).tolist(), 2, paint, cv2.FILLED)
