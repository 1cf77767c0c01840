"""Heat maps and feature maps, drawn for people."""

import io
from collections.abc import Sequence

import cv2
import numpy as np
from PIL import Image, ImageDraw, ImageFont

SIDE = 240
GAP, LINE = 6, 16
CHANNELS_SHOWN = 7

Captioned = tuple[str, Image.Image]


def panel(picture: np.ndarray) -> Image.Image:
    """A decoded picture with a longer side of SIDE. Small ones keep their square pixels."""
    scale = SIDE / max(picture.shape[:2])
    height, width = (max(1, round(length * scale)) for length in picture.shape[:2])
    image = Image.fromarray(picture[..., 0] if picture.shape[2] == 1 else picture)
    resampling = Image.Resampling.NEAREST if scale >= 3 else Image.Resampling.BILINEAR
    return image.resize((width, height), resampling).convert("RGB")


def overlay(under: Image.Image, heat: np.ndarray) -> Image.Image:
    """Blue at 0 and red at 1, over the picture in grey so that its own colours do not mislead."""
    colours = _coloured(heat, under.size, Image.Resampling.BILINEAR, cv2.COLORMAP_TURBO)
    return Image.blend(under.convert("L").convert("RGB"), colours, 0.45)


def feature_row(name: str, features: np.ndarray, size: tuple[int, int]) -> list[Captioned]:
    """A map's mean over channels, then the channels that vary most, each on its own scale."""
    liveliest = np.argsort(-features.std((0, 1)), kind="stable")[:CHANNELS_SHOWN]
    planes = {f"{name}, mean": features.mean(2)}
    planes |= {f"channel {channel}": features[..., channel] for channel in liveliest}
    return [
        (caption, _coloured(_stretched(x), size, Image.Resampling.NEAREST, cv2.COLORMAP_VIRIDIS))
        for caption, x in planes.items()
    ]


def sheet(rows: Sequence[Sequence[Captioned]]) -> Image.Image:
    """A grid of panels of one size, each under its caption."""
    font, cells = ImageFont.load_default(12), [cell for row in rows for cell in row]
    lines = [caption.split("\n") for caption, _ in cells]
    header = LINE * max(map(len, lines))
    longest = max(font.getlength(line) for caption in lines for line in caption)
    width = GAP + max(cells[0][1].width, int(longest) + GAP)
    height = GAP + header + cells[0][1].height
    page = Image.new("RGB", (GAP + width * max(map(len, rows)), GAP + height * len(rows)), "white")
    pen = ImageDraw.Draw(page)
    for y, row in enumerate(rows):
        for x, (caption, image) in enumerate(row):
            pen.text((GAP + x * width, GAP + y * height), caption, "black", font)
            page.paste(image, (GAP + x * width, GAP + y * height + header))
    return page


def png(image: Image.Image) -> bytes:
    image.save(buffer := io.BytesIO(), "PNG", compress_level=3)
    return buffer.getvalue()


def _stretched(values: np.ndarray) -> np.ndarray:
    return (values - values.min()) / (np.ptp(values) or 1)


def _coloured(
    values: np.ndarray, size: tuple[int, int], resampling: Image.Resampling, colours: int
) -> Image.Image:
    levels = Image.fromarray(np.rint(255 * values).astype(np.uint8)).resize(size, resampling)
    return Image.fromarray(cv2.applyColorMap(np.asarray(levels), colours)[..., ::-1])
