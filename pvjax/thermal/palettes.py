"""Turn a false-colour thermal picture back into intensity.

`identify` finds the palette that fits the picture, and `invert` gives each pixel's position on it.
Colours are compared in YCbCr, the space in which JPEG stores them.
"""

from functools import cache

import numpy as np

CAMERA_PALETTES = {
    "FLIR iron": "001f25 1d1167 480b8e 6e0aa0 8f11a1 ab1d95 c12e7f d24162 e05745 ea6d2b f18516 "
    "f39d0a f5b40c f3c821 efda49 e8e78d e1efef",
    "ironbow": "000000 0c042b 140e3e 250d6e 450d7f 650d88 81108d a0148a b41e7f c12d69 cd3f48 "
    "d75225 de6317 e37414 e68417 e9941e eba325 eeb12f f1bf40 f5cb58 f9d673 fbe198 fbebbc fff8cd "
    "ffffff",
    "DJI iron red": "000010 0c003a 210259 3e0169 5b0379 780586 960690 b10b8c c71967 d82843 e8381f "
    "f34805 f85803 fa6b01 fb7d00 fb9000 fca100 feb300 ffc401 ffd603 ffe708 fff713 ffff49 ffffa1 "
    "ffffff",
    "FLIR rainbow HC": "101010 791079 d20fd7 6a0fb4 0f1e9b 0e86bb 0dc8c1 0d8558 2b670f 83a10b "
    "d0c907 a36a0b 7d1111 a52524 cd3d3d db9190 e9e5e4",
    "OpenCV hot": "000000 800000 ff0000 ff8000 ffff00 ffffff",
    "blue to red": "0000ff 00ffff 00ff00 ffff00 ff0000",
}
"""Each palette's RGB colours at even steps, from cold to hot."""
MATPLOTLIB_PALETTES = (
    *("jet", "turbo", "rainbow", "nipy_spectral", "hot", "afmhot"),
    *("inferno", "magma", "plasma", "viridis", "gnuplot", "gnuplot2"),
)
GREY = "grey"
YCBCR = np.array([[0.299, 0.587, 0.114], [-0.169, -0.331, 0.5], [0.5, -0.419, -0.081]], np.float32)
SAMPLED_PIXELS = 1500
FITTING_PERCENT = 75
"""The percentage of pixels that must lie near the palette. The others may be text or a logo."""
MAX_DISTANCE, MAX_GREY_DISTANCE = 18.0, 3.0
"""What counts as near, in 8-bit levels. JPEG halves the resolution of colour, which pulls the
pixels at edges away from a palette."""
MIN_SPAN = 64
"""How many of a palette's 256 entries a picture must span. A photograph with one hue lies near a
short stretch of some palette."""


def identify(picture: np.ndarray) -> str | None:
    """Return the name of the palette of a uint8 [H, W, 1 or 3] picture, or None if none fits."""
    if picture.shape[2] == 1:
        return GREY
    pixels = picture.reshape(-1, 3)
    sample = pixels[np.random.default_rng(0).integers(len(pixels), size=SAMPLED_PIXELS)] @ YCBCR.T
    chroma = np.hypot(sample[:, 1], sample[:, 2])
    if np.percentile(chroma, FITTING_PERCENT) <= MAX_GREY_DISTANCE:
        return GREY

    # A percentile of the distances says whether a palette fits, and their mean says how well.
    percentile_distance, mean_distance = {}, {}
    for name, palette in _palettes().items():
        entries = _nearest_entries(sample, palette)
        distances = np.linalg.norm(sample - palette[entries], axis=1)
        percentile_distance[name] = np.percentile(distances, FITTING_PERCENT)
        if np.ptp(np.percentile(entries, [0.5, 99.5])) >= MIN_SPAN:
            mean_distance[name] = np.minimum(distances, 2 * MAX_DISTANCE).mean()

    # Fine texture pulls more pixels away, so allow more distance if no other palette comes close.
    runner_up = sorted(percentile_distance.values())[1]
    limit = np.clip(runner_up / 2, MAX_DISTANCE, 1.5 * MAX_DISTANCE)
    fitting = [name for name in mean_distance if percentile_distance[name] < limit]
    return min(fitting, key=lambda name: mean_distance[name], default=None)


def invert(picture: np.ndarray, name: str) -> np.ndarray:
    """Find each pixel's position on a palette.

    Args:
        picture: uint8 [H, W, 1 or 3].
        name: The palette, as `identify` names it.

    Returns:
        float32 [H, W], from 0 (cold) to 255 (hot).
    """
    if name == GREY:
        return brightness(picture)
    palette = _palettes()[name]

    # If the palette gets steadily brighter, use brightness alone, which JPEG preserves best.
    palette_brightness = palette[:, 0]
    if (np.diff(palette_brightness) > 0).all():
        return np.interp(brightness(picture), palette_brightness, np.arange(256)).astype(np.float32)

    # Otherwise look up each distinct colour once, in batches that bound the memory.
    packed = picture.astype(np.int32) @ np.array([1 << 16, 1 << 8, 1], np.int32)
    distinct, colour_of_pixel = np.unique(packed.ravel(), return_inverse=True)
    colours = ((distinct[:, None] >> [16, 8, 0]) & 255).astype(np.uint8) @ YCBCR.T
    batches = np.array_split(colours, len(colours) // 4096 + 1)
    entries = np.concatenate([_nearest_entries(batch, palette) for batch in batches])
    return entries[colour_of_pixel].reshape(packed.shape).astype(np.float32)


def brightness(picture: np.ndarray) -> np.ndarray:
    """Return the luma of a uint8 [H, W, 1 or 3] picture, as float32 [H, W]."""
    if picture.shape[2] == 1:
        return picture[..., 0].astype(np.float32)
    return picture @ YCBCR[0]


def _nearest_entries(colours: np.ndarray, palette: np.ndarray) -> np.ndarray:
    """Return the index of the palette entry nearest to each colour of [N, 3]."""
    return (colours @ palette.T - (palette**2).sum(axis=1) / 2).argmax(axis=1)


@cache
def _palettes() -> dict[str, np.ndarray]:
    """Build every known palette as a [256, 3] table in YCbCr."""
    from matplotlib import colormaps

    ramp = np.linspace(0, 1, 256)
    tables = {name: 255 * colormaps[name](ramp)[:, :3] for name in MATPLOTLIB_PALETTES}
    for name, hex_colours in CAMERA_PALETTES.items():
        knots = np.frombuffer(bytes.fromhex(hex_colours), np.uint8).reshape(-1, 3)
        steps = np.linspace(0, 1, len(knots))
        tables[name] = np.column_stack([np.interp(ramp, steps, channel) for channel in knots.T])
    return {name: table.astype(np.float32) @ YCBCR.T for name, table in tables.items()}
