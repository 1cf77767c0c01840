"""Draws boxes on the images of a scene, for `predict --explain` and for the report."""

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

SAMPLES_FILE = "samples.json"
SAMPLE_COUNT = 6
MIN_SIDE, MAX_SIDE = 512, 1600
"""The range of a drawn image's longer side, in pixels."""
GAP = 4
RED, GREEN = "#ff3b30", "#00e676"

_Samples = TypeAdapter(list[dict[str, str]])


class Box(NamedTuple):
    """One detected object.

    Attributes:
        label: The name of its class.
        score: The model's confidence, from 0 to 1.
        box: (x0, y0, x1, y1) in pixels. For a pair, these are the thermal image's pixels.
    """

    label: str
    score: float
    box: tuple[float, float, float, float]


def confident_boxes(
    found: dict[str, np.ndarray],
    classes: Sequence[str],
    confidence: float,
    scale: Sequence[float] = (1, 1),
) -> list[Box]:
    """Convert the network's arrays for one image to a list of boxes.

    Args:
        found: `boxes` [K, 4], `scores` [K] and `labels` [K].
        classes: The class names, by number.
        confidence: The lowest score that is kept.
        scale: The factors along x and y from the network's pixels to those wanted.
    """
    corners = (found["boxes"].astype(float) * np.tile(scale, 2)).round(2).tolist()
    boxes = []
    for label, score, box in zip(found["labels"], found["scores"].tolist(), corners, strict=True):
        if score >= confidence:
            boxes.append(Box(classes[label], score, tuple(box)))
    return boxes


def side_by_side(
    bands: Sequence[np.ndarray], found: Sequence[Box], true: Sequence[Box] = ()
) -> Image.Image:
    """Draw the boxes on each image of a scene, and put the images next to each other.

    Args:
        bands: One image or a pair, each uint8 [H, W, 1 or 3]. Boxes are in pixels of the last.
        found: The predicted boxes, which are red and named above.
        true: The labelled boxes, which are green and named below.
    """
    rows, columns = bands[-1].shape[:2]
    scale = float(np.clip(max(rows, columns), MIN_SIDE, MAX_SIDE) / max(rows, columns))
    width, height = max(1, round(columns * scale)), max(1, round(rows * scale))
    page = Image.new("RGB", (len(bands) * (width + GAP) - GAP, height), "white")
    for number, band in enumerate(bands):
        panel = Image.fromarray(band[..., 0] if band.shape[2] == 1 else band).convert("RGB")
        panel = panel.resize((width, height), Image.Resampling.BILINEAR)
        _draw_boxes(panel, true, scale, is_predicted=False)
        _draw_boxes(panel, found, scale, is_predicted=True)
        page.paste(panel, (number * (width + GAP), 0))
    return page


def save_samples(
    folder: epath.Path,
    dataset: "Annotated",
    indices: np.ndarray,
    found: dict[str, np.ndarray],
    confidence: float,
) -> None:
    """Save pictures of a few test scenes for the report.

    The scenes are taken at even steps, so that they are not picked for their looks.

    Args:
        folder: The trial's folder.
        dataset: The labelled scenes.
        indices: The test split.
        found: The predicted `boxes`, `scores` and `labels`, with a row for each of `indices`.
        confidence: The lowest score of a box that is drawn.
    """
    classes = dataset.classes
    samples = []
    for row in np.unique(np.linspace(0, len(indices) - 1, SAMPLE_COUNT).astype(int)):
        index = indices[row]
        boxes, labels = dataset.boxes(index)
        true = [Box(classes[c], 1, box) for c, box in zip(labels, boxes.tolist(), strict=True)]
        predicted = confident_boxes({key: x[row] for key, x in found.items()}, classes, confidence)

        image = dataset.image(index)
        bands = np.split(image, band_channels(image.shape[-1])[:-1], axis=-1)
        jpeg = io.BytesIO()
        side_by_side(bands, predicted, true).save(jpeg, "JPEG", quality=85)
        encoded = base64.b64encode(jpeg.getvalue()).decode()
        samples.append({"path": one_line(dataset.paths[index]), "image": encoded})
    write_atomic(folder / SAMPLES_FILE, _Samples.dump_json(samples))


def gallery(folder: epath.Path) -> Gallery | None:
    """Load what `save_samples` wrote to a trial's folder, or return None if it wrote nothing."""
    if not (folder / SAMPLES_FILE).exists():
        return None
    samples = _Samples.validate_json((folder / SAMPLES_FILE).read_bytes())
    pictures = [Picture([f"data:image/jpeg;base64,{s['image']}"], s["path"]) for s in samples]
    note = f"True boxes are green, and those found by {folder.name} are red."
    return Gallery("Boxes on test images", note, pictures, wide=True)


def _draw_boxes(panel: Image.Image, boxes: Sequence[Box], scale: float, is_predicted: bool) -> None:
    """Draw boxes on an image, each with a caption that stays inside the image."""
    pen, font = ImageDraw.Draw(panel), ImageFont.load_default(13)
    colour = RED if is_predicted else GREEN
    for label, score, box in boxes:
        x0, y0, x1, y1 = (scale * value for value in box)
        pen.rectangle((x0, y0, x1, y1), outline=colour, width=2 if is_predicted else 1)
        caption = f"{label} {score:.2f}" if is_predicted else label
        left = max(0, min(x0, panel.width - font.getlength(caption)))
        top = min(max(y0 - 17 if is_predicted else y1 + 1, 0), panel.height - 16)
        pen.text((left, top), caption, colour, font, stroke_width=1, stroke_fill="black")
