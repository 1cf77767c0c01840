"""Boxes, drawn on each image of a scene: for `predict --explain`, and for the report."""

import base64
import io
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from etils import epath
from PIL import Image, ImageDraw, ImageFont
from pydantic import TypeAdapter

from pvjax.console import one_line
from pvjax.data.images import band_channels
from pvjax.storage.files import write_atomic
from pvjax.tasks.scores import Gallery, Picture

if TYPE_CHECKING:
    from pvjax.data.shapes import Annotated

SAMPLES = "samples.json"
SHOWN = 6
SMALLEST_SIDE, LARGEST_SIDE, GAP = 512, 1600, 4
FOUND, TRUE = "#ff3b30", "#00e676"


_Samples = TypeAdapter(list[dict[str, str]])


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


def keep_samples(
    folder: epath.Path,
    dataset: "Annotated",
    test: np.ndarray,
    found: dict[str, np.ndarray],
    confidence: float,
) -> None:
    """Scenes at even steps through the test part, so that they are not picked for their looks."""
    classes, samples = dataset.classes, []
    for row in np.unique(np.linspace(0, len(test) - 1, SHOWN).astype(int)):
        image, (boxes, labels) = dataset.image(test[row]), dataset.boxes(test[row])
        true = [Box(classes[c], 1, box) for c, box in zip(labels, boxes.tolist(), strict=True)]
        ours = named({k: v[row] for k, v in found.items()}, classes, confidence)
        bands = np.split(image, band_channels(image.shape[-1])[:-1], axis=-1)
        side_by_side(bands, ours, true).save(file := io.BytesIO(), "JPEG", quality=85)
        jpeg = base64.b64encode(file.getvalue()).decode()
        samples.append({"path": one_line(dataset.paths[test[row]]), "image": jpeg})
    write_atomic(folder / SAMPLES, _Samples.dump_json(samples))


def gallery(folder: epath.Path) -> Gallery | None:
    if not (folder / SAMPLES).exists():
        return None
    samples = _Samples.validate_json((folder / SAMPLES).read_bytes())
    pictures = [Picture([f"data:image/jpeg;base64,{s['image']}"], s["path"]) for s in samples]
    note = f"True boxes are green, and those found by {folder.name} are red."
    return Gallery("Boxes on test images", note, pictures, wide=True)
