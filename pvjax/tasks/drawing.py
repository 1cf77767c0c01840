"""Draws heat maps and feature maps as sheets of captioned panels, for `predict --explain`."""

import io
from collections.abc import Sequence

import cv2
import numpy as np
from PIL import Image, ImageDraw, ImageFont

SIDE = 240
"""The longer side of a panel, in pixels."""
GAP = 6
LINE_HEIGHT = 16
CHANNELS_SHOWN = 7

Captioned = tuple[str, Image.Image]
"""A caption, which may have several lines, and the panel below it."""


def panel(picture: np.ndarray) -> Image.Image:
    """Resize a uint8 image [H, W, 1 or 3] to an RGB panel. A small one keeps its square pixels."""
    scale = SIDE / max(picture.shape[:2])
    height, width = (max(1, round(length * scale)) for length in picture.shape[:2])
    image = Image.fromarray(picture[..., 0] if picture.shape[2] == 1 else picture)
    resampling = Image.Resampling.NEAREST if scale >= 3 else Image.Resampling.BILINEAR
    return image.resize((width, height), resampling).convert("RGB")


def overlay(under: Image.Image, heat: np.ndarray) -> Image.Image:
    """Lay a heat map [h, w] over a panel, in blue for 0 and in red for 1.

    The panel is turned grey, so that its own colours do not mislead.
    """
    colours = _colourise(heat, under.size, Image.Resampling.BILINEAR, cv2.COLORMAP_TURBO)
    return Image.blend(under.convert("L").convert("RGB"), colours, 0.45)


def feature_row(name: str, features: np.ndarray, size: tuple[int, int]) -> list[Captioned]:
    """Draw a feature map's mean over channels, and the channels that vary most.

    Args:
        name: The layer's name, for the first caption.
        features: The map, [h, w, C]. Each panel is stretched to its own range.
        size: The width and height of a panel.
    """
    planes = {f"{name}, mean": features.mean(2)}
    for channel in np.argsort(-features.std((0, 1)), kind="stable")[:CHANNELS_SHOWN]:
        planes[f"channel {channel}"] = features[..., channel]
    row = []
    for caption, plane in planes.items():
        stretched = (plane - plane.min()) / (np.ptp(plane) or 1)
        image = _colourise(stretched, size, Image.Resampling.NEAREST, cv2.COLORMAP_VIRIDIS)
        row.append((caption, image))
    return row


def sheet(rows: Sequence[Sequence[Captioned]]) -> Image.Image:
    """Lay out rows of equally large panels on a white page, each below its caption."""
    font = ImageFont.load_default(12)

    # Size a cell for the tallest and the widest caption.
    caption_height = caption_width = 0
    for row in rows:
        for caption, _ in row:
            lines = caption.split("\n")
            caption_height = max(caption_height, LINE_HEIGHT * len(lines))
            caption_width = max(caption_width, int(max(map(font.getlength, lines))))
    _, first_panel = rows[0][0]
    cell_width = GAP + max(first_panel.width, caption_width + GAP)
    cell_height = GAP + caption_height + first_panel.height

    page_size = GAP + cell_width * max(map(len, rows)), GAP + cell_height * len(rows)
    page = Image.new("RGB", page_size, "white")
    pen = ImageDraw.Draw(page)
    for y, row in enumerate(rows):
        for x, (caption, image) in enumerate(row):
            left, top = GAP + x * cell_width, GAP + y * cell_height
            pen.text((left, top), caption, "black", font)
            page.paste(image, (left, top + caption_height))
    return page


def png(image: Image.Image) -> bytes:
    """Encode an image as PNG, with light and quick compression."""
    buffer = io.BytesIO()
    image.save(buffer, "PNG", compress_level=3)
    return buffer.getvalue()


def _colourise(
    values: np.ndarray, size: tuple[int, int], resampling: Image.Resampling, colour_map: int
) -> Image.Image:
    """Resize values in [0, 1], and colour them with one of OpenCV's colour maps."""
    levels = Image.fromarray(np.rint(255 * values).astype(np.uint8)).resize(size, resampling)
    bgr = cv2.applyColorMap(np.asarray(levels), colour_map)
    return Image.fromarray(bgr[..., ::-1])
