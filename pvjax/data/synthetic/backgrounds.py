"""Pairs to paint on: rendered arrays, or tiles of real frames. Each has a mask of its modules."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import cv2
import numpy as np

from pvjax.data.images import Preprocessing, decode, fit_bands
from pvjax.data.index import Sample
from pvjax.data.sources import stores
from pvjax.errors import InputError

LEAST_MODULES = 0.15
BLUER_BY = 10
GRASS, SOIL = np.array([(85, 105, 50), (180, 165, 145)], np.float32)


class Background(NamedTuple):
    visible: np.ndarray
    thermal: np.ndarray
    modules: np.ndarray


def rendered(size: tuple[int, int], rng: np.random.Generator) -> Background:
    """Rows of framed modules over uneven ground, seen from above."""
    turn = rng.normal(0, 0.06)
    y, x = np.indices(size, np.float32)
    across = (x * np.cos(turn) + y * np.sin(turn)).astype("f") / rng.uniform(44, 60) + rng.random()
    down = (y * np.cos(turn) - x * np.sin(turn)).astype("f") / rng.uniform(22, 30) + rng.uniform(
        0, 6
    )
    modules = down % rng.uniform(5, 6.5) < 3
    frames = ((across % 1 < 0.04) | (down % 1 < 0.08))[..., None]
    wires = ((across * 10 % 1 < 0.2) | (down * 5 % 1 < 0.2))[..., None]
    own = rng.normal(size=(16, 16)).astype("f")[
        down.astype(int) % 16, across.astype(int) % 16, None
    ]

    def noise(grain: int) -> np.ndarray:
        coarse = rng.standard_normal((2 + size[0] // grain, 2 + size[1] // grain), np.float32)
        return cv2.resize(coarse, size[::-1], interpolation=cv2.INTER_CUBIC)[..., None]

    bare = (0.4 + 0.5 * noise(90) + 0.15 * noise(6)).clip(0, 1)
    ground = GRASS + bare * (SOIL - GRASS) + 14 * noise(2)
    cells = rng.normal([55, 70, 130], 8).astype("f") + 7 * own + 35 * wires
    visible = np.where(modules[..., None], np.where(frames, 205, cells), ground)
    warm = rng.uniform(140, 185) + 5 * own + 4 * noise(30) - 55 * frames
    thermal = np.where(modules[..., None], warm, 50 + 110 * bare + 16 * noise(4))
    visible, thermal = (
        cv2.GaussianBlur((band + 3 * noise(1)).clip(0, 255).astype(np.uint8), (3, 3), blur)
        for band, blur in ((visible * rng.uniform(0.8, 1.15), 0.6), (thermal, 0.9))
    )
    return Background(visible, thermal[..., None], modules)


def tiles(
    store: stores.Store,
    frames: Sequence[Sample],
    count: int,
    size: tuple[int, int],
    rng: np.random.Generator,
) -> Iterator[Background]:
    """`count` tiles that show modules, at the thermal camera's resolution, spread over `frames`."""
    made = 0
    while made < count:
        before = made
        for done, frame in enumerate(frames, 1):
            wanted = before + math.ceil((count - before) * done / len(frames)) - made
            if not wanted or not (whole := _frame(store, frame, size)):
                continue
            for _ in range(5 * wanted):
                y, x = rng.integers(np.subtract(whole.modules.shape, size) + 1)
                tile = Background(*(a[y : y + size[0], x : x + size[1]] for a in whole))
                if wanted and tile.modules.mean() >= LEAST_MODULES:
                    yield tile
                    made, wanted = made + 1, wanted - 1
        if made == before:
            raise InputError(
                f"a stretch of {store.location} shows no blue modules to paint on. Give a flight "
                "over a plant, or leave out --data to paint on rendered arrays."
            )


def find_modules(visible: np.ndarray) -> np.ndarray:
    """Silicon is bluer than soil or plants. Closing bridges frames, and opening drops specks."""
    smooth = cv2.blur(visible, (7, 7)).astype(np.int16)
    blue = (smooth[..., 2] - smooth[..., 1] > BLUER_BY) & (smooth[..., 0] < 170)
    closed = cv2.morphologyEx(blue.astype(np.uint8), cv2.MORPH_CLOSE, np.ones((7, 7)))
    return cv2.morphologyEx(closed, cv2.MORPH_OPEN, np.ones((21, 21))) > 0


def _frame(store: stores.Store, frame: Sample, least: tuple[int, int]) -> Background | None:
    try:
        bands = [decode(stores.read(store, file), file) for file in frame.files.values()]
    except InputError:
        return None
    scale = max(1, *np.divide(least, bands[1].shape[:2]))
    height, width = (round(side * scale) for side in bands[1].shape[:2])
    pair = fit_bands(bands, Preprocessing(height=height, width=width, channels=4))
    return Background(pair[..., :3], pair[..., 3:], find_modules(pair[..., :3].copy()))
