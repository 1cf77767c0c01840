"""Recovers the few values, or levels, that were painted in a mask image.

Resizing and JPEG compression add shades along the edges of a mask. Such a mask is called soft,
and its pixels are assigned to the nearest painted level, so that the shades do not become classes.
"""

import io
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pvjax.data.formats.legend import Colour
from pvjax.errors import InputError
from pvjax.pixels.pictures import TIFF_HEADS, open_image, orientation, read_pixels
from pvjax.pixels.raster import upright

MIN_SHADE = 64
"""A mask with no value this high holds class numbers, and none of its values is a blurred edge."""
CODEC_ERROR = 24
"""How far a lossy codec may move a value."""
MAX_LEVELS = 256
USUAL_LEVELS = 8
"""Most pixels of a mask have one of this many values."""
MAX_PALETTE_CLASSES = 32
"""A palette with more colours in use comes from quantising, so its indices mean nothing."""
MAX_SOFT_LEVELS = 32
MAX_THIN_LEVELS = 4
"""A sharp mask has at most this many levels that only form thin lines, such as cracks."""
NEIGHBOURS = np.ones((3, 3), np.uint8)


class Level(NamedTuple):
    """One value in a mask.

    Attributes:
        colour: Its red, green and blue. Grey has three equal values.
        number: Its index in the palette, or its grey value. None for any other colour.
    """

    colour: Colour
    number: int | None


@dataclass(frozen=True)
class DecodedMask:
    """A mask as its levels.

    Attributes:
        levels: The values that were painted.
        indices: Each pixel's position in `levels`, [H, W].
        soft: Whether the mask was blurred, so that the levels are only close to the true ones.
    """

    levels: list[Level]
    indices: np.ndarray
    soft: bool = False


def read_levels(raw: bytes, name: str) -> DecodedMask:
    """Decode the mask image `name` from its content.

    Raises:
        InputError: If it has too many values, or holds class numbers in a JPEG.
    """
    pixels, palette = _decode(raw, name)
    colours, indices = _distinct_colours(pixels)
    is_jpeg = raw.startswith(b"\xff\xd8")
    highest = pixels.max()
    if is_jpeg and 1 < highest < MIN_SHADE:
        raise InputError(f"{name} holds class numbers, which JPEG blurs. Save the masks as PNG.")
    if highest >= MIN_SHADE and not palette and _is_soft(pixels, indices, len(colours), is_jpeg):
        return _sharpen(pixels.astype(np.float32), is_jpeg)
    if len(colours) > MAX_LEVELS:
        raise InputError(f"{name} has over {MAX_LEVELS} values. Give one value to each class.")
    return DecodedMask([_level(colour, palette) for colour in colours], indices)


def is_flat(raw: bytes) -> bool:
    """Return whether an image is mostly black or a few values, as a mask is and a photo is not."""
    try:
        pixels, _ = _decode(raw, "")
    except InputError:
        return False
    _, indices = _distinct_colours(pixels)
    in_common_colours = np.sort(np.bincount(indices.ravel()))[-USUAL_LEVELS:].sum()
    nearly_black = (pixels.mean(axis=2) < CODEC_ERROR).sum()
    return bool(max(in_common_colours, 2 * nearly_black) > 0.6 * indices.size)


def _level(colour: Colour, palette: dict[Colour, int]) -> Level:
    """Give a colour its number: its index in the palette, or else its grey value."""
    grey = colour[0] if len(set(colour)) == 1 else None
    return Level(colour, palette.get(colour, grey))


def _decode(raw: bytes, name: str) -> tuple[np.ndarray, dict[Colour, int]]:
    """Return the pixels as integers [H, W, 1 or 3], and the palette index of each colour if any."""
    pixels = np.atleast_3d(np.ma.filled(read_pixels(raw, name), 0))
    if pixels.dtype.kind == "f":
        pixels = np.nan_to_num(pixels).clip(0, 65535)
        pixels = np.rint(pixels * 255 if pixels.max() <= 1 else pixels)
    if pixels.dtype != np.uint8:
        pixels = pixels.clip(0, 65535).astype(np.uint16)

    # Transparent pixels become black. If that leaves nothing, the mask is the alpha channel.
    channels = 1 if pixels.shape[2] < 3 else 3
    pixels, alpha = pixels[..., :channels], pixels[..., channels:]
    if alpha.size and alpha.min() <= alpha.max() // 2 < alpha.max():
        opaque = pixels * (alpha > alpha.max() // 2)
        pixels = opaque if opaque.any() else alpha

    if raw.startswith(TIFF_HEADS):
        return pixels, {}
    image = open_image(io.BytesIO(raw))
    if image.mode != "P":
        return pixels, {}
    indices = upright(np.asarray(image), orientation(raw))
    used, first_pixel = np.unique(indices, return_index=True)
    colours = np.broadcast_to(pixels.reshape(indices.size, -1)[first_pixel], (len(used), 3))
    palette = dict(zip(map(tuple, colours.tolist()), used.tolist(), strict=True))
    if len(palette) < len(used) and not pixels.any():  # The palette was never filled in.
        return indices[..., None], {}
    return pixels, palette if len(used) <= MAX_PALETTE_CLASSES else {}


def _distinct_colours(pixels: np.ndarray) -> tuple[list[Colour], np.ndarray]:
    """Return the colours, and each pixel's position among them, [H, W].

    Only the first pixel of each run is sorted, which for a mask is far quicker than sorting all.
    """
    flat = pixels.reshape(-1, pixels.shape[2])
    differs_from_previous = (flat[1:] != flat[:-1]).any(axis=1)
    starts = np.flatnonzero(np.concatenate([[True], differs_from_previous]))
    codes = np.broadcast_to(flat[starts], (len(starts), 3)) @ np.array([1 << 32, 1 << 16, 1])
    codes, index_of_run = np.unique(codes, return_inverse=True)
    indices = np.repeat(index_of_run.astype(np.int32), np.diff([*starts, len(flat)]))
    colours: list[Colour] = [(x >> 32, x >> 16 & 0xFFFF, x & 0xFFFF) for x in codes.tolist()]
    return colours, indices.reshape(pixels.shape[:2])


def _is_soft(pixels: np.ndarray, indices: np.ndarray, colour_count: int, is_jpeg: bool) -> bool:
    """Return whether some of a mask's colours come from blurred edges.

    A painted colour fills 2×2 blocks. A colour from a blurred edge forms thin lines that have a
    darker and a lighter neighbour.
    """
    import cv2

    if colour_count <= 2:
        return False
    if is_jpeg or colour_count > MAX_LEVELS:
        return True
    corner = indices[:-1, :-1]
    fills_block = (
        (corner == indices[1:, :-1]) & (corner == indices[:-1, 1:]) & (corner == indices[1:, 1:])
    )
    light = pixels.sum(axis=2, dtype=np.float32)
    is_between = (cv2.erode(light, NEIGHBOURS) < light) & (light < cv2.dilate(light, NEIGHBOURS))

    totals = np.bincount(indices.ravel(), minlength=colour_count)
    in_blocks = np.bincount(corner[fills_block], minlength=colour_count)
    on_slopes = np.bincount(indices[is_between], minlength=colour_count)
    is_thin = 4 * in_blocks < totals
    return bool(is_thin.sum() > MAX_THIN_LEVELS or (is_thin & (2 * on_slopes > totals)).any())


def _sharpen(pixels: np.ndarray, is_jpeg: bool) -> DecodedMask:
    """Find the painted levels of a soft mask in its flat areas, and assign each pixel to one."""
    import cv2

    scale = 255 / max(255, pixels.max())
    pixels = pixels * scale
    smooth = np.atleast_3d(cv2.medianBlur(pixels, 5))
    gradient = np.atleast_3d(cv2.morphologyEx(smooth, cv2.MORPH_GRADIENT, NEIGHBOURS)).max(axis=2)
    is_even = cv2.erode((gradient <= CODEC_ERROR).astype(np.uint8), NEIGHBOURS) > 0
    peaks = _peaks(smooth[is_even], noise=CODEC_ERROR / (2 if is_jpeg else 6))
    painted = [peak for peak in peaks if peak.max() > CODEC_ERROR]

    if len(painted) < 2:  # One class on black is cut at half of its value.
        value = painted[0] if painted else pixels.max(axis=(0, 1))
        values = [np.zeros_like(value), value]
        indices = (pixels > pixels.max() // 2).any(axis=2).astype(np.int32)
    else:
        has_black = len(peaks) > len(painted)
        values = [np.zeros_like(peaks[0]), *painted] if has_black else painted
        indices = _nearest_patch(smooth, values)

    levels = []
    for value in values:
        colour = np.broadcast_to(np.rint(value / scale).astype(int), 3)
        levels.append(_level(tuple(colour.tolist()), {}))
    return DecodedMask(levels, indices, soft=True)


def _nearest_patch(pixels: np.ndarray, values: list[np.ndarray]) -> np.ndarray:
    """Give each pixel the index of the value that fills the nearest flat patch, [H, W]."""
    import cv2

    indices = np.full(pixels.shape[:2], -1, np.int32)
    for number, value in enumerate(values):
        is_close = (abs(pixels - value).max(axis=2) <= CODEC_ERROR).astype(np.uint8)
        indices[cv2.morphologyEx(is_close, cv2.MORPH_OPEN, NEIGHBOURS) > 0] = number

    # OpenCV gives each assigned pixel an id, and every other pixel the id of the nearest one.
    is_assigned = indices >= 0
    _, ids = cv2.distanceTransformWithLabels(
        (~is_assigned).astype(np.uint8), cv2.DIST_L2, 3, labelType=cv2.DIST_LABEL_PIXEL
    )
    nearest = np.asarray(ids, np.int32)
    index_by_id = np.zeros(nearest.max() + 1, np.int32)
    index_by_id[nearest[is_assigned]] = indices[is_assigned]
    return index_by_id[nearest]


def _peaks(values: np.ndarray, noise: float) -> list[np.ndarray]:
    """Find the values that many others lie within `noise` of. A slope's values spread evenly."""
    sample = values[:: 1 + len(values) // 200_000]
    values, counts = np.unique(sample, axis=0, return_counts=True)
    peaks = []
    for _ in range(MAX_SOFT_LEVELS):
        if not counts.any():
            break
        candidate = values[counts.argmax()]
        distance = abs(values - candidate).max(axis=1)
        at_peak = counts[distance <= noise].sum()
        nearby = counts[distance <= CODEC_ERROR].sum()
        if at_peak >= max(NEIGHBOURS.size, 0.6 * nearby):
            peaks.append(candidate)
        counts[distance <= 1.5 * CODEC_ERROR] = 0
    return peaks
