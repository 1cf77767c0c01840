"""Boxes, drawn on each image of a scene."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

SMALLEST_SIDE, LARGEST_SIDE, GAP = 512, 1600, 4
FOUND, TRUE = "#ff3b30", "#00e676"


class Box(NamedTuple):
    """`box` is (x0, y0, x1, y1) in pixels: those of the thermal image, for a pair."""

    label: str
    score: float
    box: tuple[float, float, float, float]


def side_by_side(
    bands: Sequence[np.ndarray], found: Sequence[Box], true: Sequence[Box] = ()
) -> Image.Image:
    """Found boxes in red, named above; true ones in green, named below."""
    rows, columns = bands[-1].shape[:2]
    scale = float(np.clip(max(rows, columns), SMALLEST_SIDE, LARGEST_SIDE) / max(rows, columns))
    width, height = max(1, round(columns * scale)), max(1, round(rows * scale))
    page = Image.new("RGB", (len(bands) * (width + GAP) - GAP, height), "white")
    font = ImageFont.load_default(13)
    for i, band in enumerate(bands):
        panel = Image.fromarray(band[..., 0] if band.shape[2] == 1 else band).convert("RGB")
        pen = ImageDraw.Draw(panel := panel.resize((width, height), Image.Resampling.BILINEAR))
        for colour, boxes in ((TRUE, true), (FOUND, found)):
            for label, score, box in boxes:
                x0, y0, x1, y1 = (scale * value for value in box)
                pen.rectangle((x0, y0, x1, y1), outline=colour, width=1 if colour == TRUE else 2)
                text, y = (label, y1 + 1) if colour == TRUE else (f"{label} {score:.2f}", y0 - 17)
                place = max(0, min(x0, width - font.getlength(text))), min(max(y, 0), height - 16)
                pen.text(place, text, colour, font, stroke_width=1, stroke_fill="black")
        page.paste(panel, (i * (width + GAP), 0))
    return page


def named(
    found: dict[str, np.ndarray],
    classes: Sequence[str],
    confidence: float,
    scale: Sequence[float] = (1, 1),
) -> list[Box]:
    """The network's boxes that score at least `confidence`, stretched by `scale` along x and y."""
    boxes = (found["boxes"].astype(float) * np.tile(scale, 2)).round(2).tolist()
    rows = zip(found["labels"], found["scores"].tolist(), boxes, strict=True)
    return [Box(classes[c], score, tuple(box)) for c, score, box in rows if score >= confidence]
