"""A mask image as the few values that were painted in it, whatever resizing or JPEG added."""

import io
from typing import NamedTuple

import numpy as np

from pvjax.data.formats.legend import Colour
from pvjax.errors import InputError
from pvjax.pixels.pictures import TIFF_HEADS, open_image, orientation, read_pixels
from pvjax.pixels.raster import upright

FAINTEST = 64
"""A mask with no value this high holds class numbers, and no shades of a soft edge."""
NEAR = 24
"""How far a lossy codec moves a value."""
FEW, MOST = 8, 256
KERNEL = np.ones((3, 3), np.uint8)


class Level(NamedTuple):
    """Grey is a colour of three equal values. `number` is that value, or the palette's index."""

    colour: Colour
    number: int | None


class Levels(NamedTuple):
    """`which` holds each pixel's position in `levels`. Soft levels are only near the true ones."""

    levels: list[Level]
    which: np.ndarray
    soft: bool = False


def read_levels(raw: bytes, name: str) -> Levels:
    pixels, numbers = _pixels(raw, name)
    colours, which = _distinct(pixels)
    is_jpeg, highest = raw.startswith(b"\xff\xd8"), pixels.max()
    if is_jpeg and 1 < highest < FAINTEST:
        raise InputError(f"{name} holds class numbers, which JPEG blurs. Save the masks as PNG.")
    if highest >= FAINTEST and not numbers and _is_soft(pixels, which, len(colours), is_jpeg):
        return _hardened(pixels.astype(np.float32), is_jpeg)
    if len(colours) > MOST:
        raise InputError(f"{name} has over {MOST} values. Give one value to each class.")
    return Levels([_level(colour, numbers) for colour in colours], which)


def is_flat(raw: bytes) -> bool:
    """Whether a picture is painted in a few values, as a mask is and no photograph."""
    try:
        pixels, _ = _pixels(raw, "")
    except InputError:
        return False
    commonest = np.sort(np.bincount(_distinct(pixels)[1].ravel()))[-FEW:].sum()
    black = (pixels.mean(axis=2) < NEAR).sum()
    return bool(max(commonest, 2 * black) > 0.6 * pixels[..., 0].size)


def _level(colour: Colour, numbers: dict[Colour, int]) -> Level:
    return Level(colour, numbers.get(colour, colour[0] if len(set(colour)) == 1 else None))


def _pixels(raw: bytes, name: str) -> tuple[np.ndarray, dict[Colour, int]]:
    """[H, W, 1 or 3] whole numbers, black where transparent, and each palette colour's index."""
    pixels = np.atleast_3d(np.ma.filled(read_pixels(raw, name), 0))
    if pixels.dtype.kind == "f":
        pixels = np.nan_to_num(pixels).clip(0, 65535)
        pixels = np.rint(pixels * 255 if pixels.max() <= 1 else pixels)
    pixels = pixels if pixels.dtype == np.uint8 else pixels.clip(0, 65535).astype(np.uint16)
    count = 1 if pixels.shape[2] < 3 else 3
    pixels, alpha = pixels[..., :count], pixels[..., count:]
    if alpha.size and alpha.min() <= alpha.max() // 2 < alpha.max():
        shown = pixels * (alpha > alpha.max() // 2)
        pixels = shown if shown.any() else alpha
    if raw.startswith(TIFF_HEADS) or (image := open_image(io.BytesIO(raw))).mode != "P":
        return pixels, {}
    indices = upright(np.asarray(image), orientation(raw))
    used, first = np.unique(indices, return_index=True)
    colours = np.broadcast_to(pixels.reshape(indices.size, -1)[first], (len(used), 3))
    numbers = dict(zip(map(tuple, colours.tolist()), used.tolist(), strict=True))
    if len(numbers) < len(used) and not pixels.any():  # A palette that was never filled in.
        return indices[..., None], {}
    return pixels, numbers if len(used) <= 4 * FEW else {}


def _distinct(pixels: np.ndarray) -> tuple[list[Colour], np.ndarray]:
    """Only the first pixel of each run is sorted, which in a mask is next to nothing."""
    flat = pixels.reshape(-1, pixels.shape[2])
    starts = np.flatnonzero(np.concatenate([[True], (flat[1:] != flat[:-1]).any(axis=1)]))
    codes = np.broadcast_to(flat[starts], (len(starts), 3)) @ np.array([1 << 32, 1 << 16, 1])
    codes, runs = np.unique(codes, return_inverse=True)
    which = np.repeat(runs.astype(np.int32), np.diff([*starts, len(flat)]))
    colours = [(code >> 32, code >> 16 & 65535, code & 65535) for code in codes.tolist()]
    return list(colours), which.reshape(pixels.shape[:2])


def _is_soft(pixels: np.ndarray, which: np.ndarray, count: int, is_jpeg: bool) -> bool:
    """A painted value fills patches. One of a soft edge lies between a darker and a lighter."""
    import cv2

    if count <= 2 or is_jpeg or count > MOST:
        return count > 2
    block = which[:-1, :-1]
    in_patch = (block == which[1:, :-1]) & (block == which[:-1, 1:]) & (block == which[1:, 1:])
    light = pixels.sum(axis=2, dtype=np.float32)
    between = (cv2.erode(light, KERNEL) < light) & (light < cv2.dilate(light, KERNEL))
    totals, patched, edged = (
        np.bincount(x.ravel(), minlength=count) for x in (which, block[in_patch], which[between])
    )
    thin = 4 * patched < totals
    return bool(thin.sum() > FEW / 2 or (thin & (2 * edged > totals)).any())


def _hardened(pixels: np.ndarray, is_jpeg: bool) -> Levels:
    """One value is cut at half its height. Of several, edges go to the nearest flat patch."""
    import cv2

    pixels = pixels * (scale := 255 / max(255, pixels.max()))
    smooth = np.atleast_3d(cv2.medianBlur(pixels, 5))
    spread = np.atleast_3d(cv2.morphologyEx(smooth, cv2.MORPH_GRADIENT, KERNEL)).max(axis=2)
    is_even = cv2.erode((spread <= NEAR).astype(np.uint8), KERNEL) > 0
    peaks = _peaks(smooth[is_even], NEAR / (2 if is_jpeg else 6))
    painted = [peak for peak in peaks if peak.max() > NEAR]
    if len(painted) < 2:
        marked = (pixels > pixels.max() // 2).any(axis=2)
        peak = painted[0] if painted else pixels.max(axis=(0, 1))
        peaks, which = [0 * peak, peak], marked.astype(np.int32)
    else:
        peaks = [0 * peaks[0]] * (len(peaks) > len(painted)) + painted
        which = np.full(spread.shape, -1, np.int32)
        for number, peak in enumerate(peaks):
            near = (abs(smooth - peak).max(axis=2) <= NEAR).astype(np.uint8)
            which[cv2.morphologyEx(near, cv2.MORPH_OPEN, KERNEL) > 0] = number
        _, labels = cv2.distanceTransformWithLabels(
            (which < 0).astype(np.uint8), cv2.DIST_L2, 3, labelType=cv2.DIST_LABEL_PIXEL
        )
        nearest = np.asarray(labels, np.int32)
        by_label = np.zeros(nearest.max() + 1, np.int32)
        by_label[nearest[which >= 0]] = which[which >= 0]
        which = by_label[nearest]
    colours = (np.broadcast_to(np.rint(peak / scale).astype(int), 3).tolist() for peak in peaks)
    return Levels([_level(tuple(colour), {}) for colour in colours], which, soft=True)


def _peaks(values: np.ndarray, noise: float) -> list[np.ndarray]:
    """The values round which many others crowd. Those of a slope are spread evenly."""
    values, counts = np.unique(values[:: 1 + len(values) // 200_000], axis=0, return_counts=True)
    peaks = []
    for _ in range(4 * FEW):
        if not counts.any():
            break
        peak = values[counts.argmax()]
        distance = abs(values - peak).max(axis=1)
        close, near = counts[distance <= noise].sum(), counts[distance <= NEAR].sum()
        peaks += [peak] * bool(close >= max(KERNEL.size, 0.6 * near))
        counts[distance <= 1.5 * NEAR] = 0
    return peaks
