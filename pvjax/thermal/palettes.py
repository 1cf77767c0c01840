"""False colour back into intensity: each pixel's place on the palette that fits the picture."""

from functools import cache

import numpy as np

CAMERAS = {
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
"""Colours at even steps, from cold to hot."""
MATPLOTLIB = (
    *("jet", "turbo", "rainbow", "nipy_spectral", "hot", "afmhot"),
    *("inferno", "magma", "plasma", "viridis", "gnuplot", "gnuplot2"),
)
GREY = "grey"
YCBCR = np.array([[0.299, 0.587, 0.114], [-0.169, -0.331, 0.5], [0.5, -0.419, -0.081]], np.float32)
SAMPLE = 1500
SHARE = 75
"""The percentile of pixels that must lie near the palette. The rest may be text, or a logo."""
NEAR, NEAR_GREY = 18.0, 3.0
"""In 8-bit levels. JPEG keeps colour at half the resolution, which pulls edges off a palette."""
LEAST_SPAN = 64
"""Of 256 entries. A photograph of one hue lies near a short stretch of some palette."""


def identify(picture: np.ndarray) -> str | None:
    """The palette of a uint8 [H, W, 1 or 3] picture. None if it has the colours of no palette."""
    if picture.shape[2] == 1:
        return GREY
    pixels = picture.reshape(-1, 3)
    sample = pixels[np.random.default_rng(0).integers(len(pixels), size=SAMPLE)] @ YCBCR.T
    if np.percentile(np.hypot(sample[:, 1], sample[:, 2]), SHARE) <= NEAR_GREY:
        return GREY
    fits, errors = {}, {}
    for name, palette in _palettes().items():
        places = _nearest(sample, palette)
        distances = np.linalg.norm(sample - palette[places], axis=1)
        span = np.ptp(np.percentile(places, [0.5, 99.5]))
        errors[name] = np.percentile(distances, SHARE)
        if span >= LEAST_SPAN:
            fits[name] = np.minimum(distances, 2 * NEAR).mean()
    # Fine texture pulls more pixels off, so a palette may be further if no other comes close.
    limit = np.clip(sorted(errors.values())[1] / 2, NEAR, 1.5 * NEAR)
    return min((name for name in fits if errors[name] < limit), key=fits.__getitem__, default=None)


def invert(picture: np.ndarray, name: str) -> np.ndarray:
    """Each pixel's place on the palette, from 0 to 255, as float32 [H, W]."""
    if name == GREY:
        return brightness(picture)
    palette = _palettes()[name]
    if (np.diff(palette[:, 0]) > 0).all():  # Brightness says it all, and JPEG keeps it best.
        return np.interp(brightness(picture), palette[:, 0], np.arange(256)).astype(np.float32)
    codes = picture.astype(np.int32) @ np.array([1 << 16, 1 << 8, 1], np.int32)
    distinct, owners = np.unique(codes.ravel(), return_inverse=True)
    colours = (distinct[:, None] >> [16, 8, 0] & 255).astype(np.uint8) @ YCBCR.T
    batches = np.array_split(colours, len(colours) // 4096 + 1)
    places = np.concatenate([_nearest(batch, palette) for batch in batches])
    return places[owners].reshape(codes.shape).astype(np.float32)


def brightness(picture: np.ndarray) -> np.ndarray:
    return picture[..., 0].astype(np.float32) if picture.shape[2] == 1 else picture @ YCBCR[0]


def _nearest(colours: np.ndarray, palette: np.ndarray) -> np.ndarray:
    return (colours @ palette.T - (palette**2).sum(axis=1) / 2).argmax(axis=1)


@cache
def _palettes() -> dict[str, np.ndarray]:
    """256 colours each, in YCbCr."""
    from matplotlib import colormaps

    ramp = np.linspace(0, 1, 256)
    tables = {name: 255 * colormaps[name](ramp)[:, :3] for name in MATPLOTLIB}
    for name, text in CAMERAS.items():
        knots = np.frombuffer(bytes.fromhex(text), np.uint8).reshape(-1, 3)
        steps = np.linspace(0, 1, len(knots))
        tables[name] = np.column_stack([np.interp(ramp, steps, channel) for channel in knots.T])
    return {name: table.astype(np.float32) @ YCBCR.T for name, table in tables.items()}
