"""Makes the pairs that defects are painted on: rendered arrays, or tiles of real drone frames."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import cv2
import numpy as np

from pvjax.data.images import Preprocessing, decode, fit_bands
from pvjax.data.index import Sample
from pvjax.data.sources import stores
from pvjax.errors import InputError

MIN_MODULE_FRACTION = 0.15
"""Modules must cover this much of a tile."""
ATTEMPTS_PER_TILE = 5
MIN_BLUE_OVER_GREEN = 10
GRASS, SOIL = np.array([(85, 105, 50), (180, 165, 145)], np.float32)


class Background(NamedTuple):
    """A pair without defects.

    Attributes:
        visible: uint8 [H, W, 3].
        thermal: uint8 [H, W, 1].
        modules: The pixels that show a module, bool [H, W].
    """

    visible: np.ndarray
    thermal: np.ndarray
    modules: np.ndarray


def rendered(size: tuple[int, int], rng: np.random.Generator) -> Background:
    """Render rows of framed modules over uneven ground, seen from above, at (height, width)."""

    def noise(grain: int) -> np.ndarray:
        """Return smooth noise [H, W, 1] whose features are about `grain` pixels wide."""
        coarse = rng.standard_normal((2 + size[0] // grain, 2 + size[1] // grain), np.float32)
        return cv2.resize(coarse, size[::-1], interpolation=cv2.INTER_CUBIC)[..., None]

    def through_camera(image: np.ndarray, blur: float) -> np.ndarray:
        noisy = (image + 3 * noise(1)).clip(0, 255).astype(np.uint8)
        return cv2.GaussianBlur(noisy, (3, 3), blur)

    # Give each pixel its place on a slightly turned grid, in units of one module.
    angle = rng.normal(0, 0.06)
    y, x = np.indices(size, np.float32)
    across = (x * np.cos(angle) + y * np.sin(angle)).astype(np.float32)
    down = (y * np.cos(angle) - x * np.sin(angle)).astype(np.float32)
    across = across / rng.uniform(44, 60) + rng.random()
    down = down / rng.uniform(22, 30) + rng.uniform(0, 6)

    # Tables are three modules deep. Each module has its own tone.
    modules = down % rng.uniform(5, 6.5) < 3
    frames = ((across % 1 < 0.04) | (down % 1 < 0.08))[..., None]
    wires = ((across * 10 % 1 < 0.2) | (down * 5 % 1 < 0.2))[..., None]
    tones = rng.normal(size=(16, 16)).astype(np.float32)
    tone = tones[down.astype(int) % 16, across.astype(int) % 16, None]

    # Bare soil is lighter and warmer than grass.
    bare = (0.4 + 0.5 * noise(90) + 0.15 * noise(6)).clip(0, 1)
    ground = GRASS + bare * (SOIL - GRASS) + 14 * noise(2)
    cells = rng.normal([55, 70, 130], 8).astype(np.float32) + 7 * tone + 35 * wires
    visible = np.where(modules[..., None], np.where(frames, 205, cells), ground)
    module_heat = rng.uniform(140, 185) + 5 * tone + 4 * noise(30) - 55 * frames
    thermal = np.where(modules[..., None], module_heat, 50 + 110 * bare + 16 * noise(4))

    exposure = rng.uniform(0.8, 1.15)
    visible = through_camera(visible * exposure, blur=0.6)
    thermal = through_camera(thermal, blur=0.9)
    return Background(visible, thermal[..., None], modules)


def tiles(
    store: stores.Store,
    frames: Sequence[Sample],
    count: int,
    size: tuple[int, int],
    rng: np.random.Generator,
) -> Iterator[Background]:
    """Cut random tiles that show modules from real pairs, at the thermal camera's resolution.

    Args:
        store: The flight's files.
        frames: The registered pairs, over which the tiles are spread evenly.
        count: The number of tiles.
        size: A tile's height and width.
        rng: The source of randomness.

    Raises:
        InputError: If a whole pass over the frames finds no tile with modules.
    """
    made = 0
    while made < count:
        made_before_pass = made
        for number, frame in enumerate(frames, 1):
            # Later frames make up for those that gave too few tiles.
            quota = made_before_pass + math.ceil((count - made_before_pass) * number / len(frames))
            whole = _read_frame(store, frame, size) if made < quota else None
            if whole is None:
                continue
            for _ in range(ATTEMPTS_PER_TILE * (quota - made)):
                y, x = rng.integers(np.subtract(whole.modules.shape, size) + 1)
                tile = Background(*(array[y : y + size[0], x : x + size[1]] for array in whole))
                if made < quota and tile.modules.mean() >= MIN_MODULE_FRACTION:
                    yield tile
                    made += 1
        if made == made_before_pass:
            raise InputError(
                f"a stretch of {store.location} shows no blue modules to paint on. Give a flight "
                "over a plant, or leave out --data to paint on rendered arrays."
            )


def find_modules(visible: np.ndarray) -> np.ndarray:
    """Mark the modules in an RGB image, as bool [H, W]: silicon is bluer than soil or plants."""
    red, green, blue = np.moveaxis(cv2.blur(visible, (7, 7)).astype(np.int16), -1, 0)
    is_silicon = (blue - green > MIN_BLUE_OVER_GREEN) & (red < 170)
    # Closing bridges the modules' frames, and opening removes specks.
    closed = cv2.morphologyEx(is_silicon.astype(np.uint8), cv2.MORPH_CLOSE, np.ones((7, 7)))
    return cv2.morphologyEx(closed, cv2.MORPH_OPEN, np.ones((21, 21))) > 0


def _read_frame(store: stores.Store, frame: Sample, min_size: tuple[int, int]) -> Background | None:
    """Decode a pair at the thermal image's size, or at least `min_size`. None if it is damaged."""
    try:
        bands = [decode(stores.read(store, file), file) for file in frame.files.values()]
    except InputError:
        return None
    thermal_size = bands[1].shape[:2]
    scale = max(1, *np.divide(min_size, thermal_size))
    height, width = (round(side * scale) for side in thermal_size)
    pair = fit_bands(bands, Preprocessing(height=height, width=width, channels=4))
    return Background(pair[..., :3], pair[..., 3:], find_modules(pair[..., :3].copy()))
