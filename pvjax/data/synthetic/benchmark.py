"""Write the synthetic benchmark as an ordinary YOLO folder of pairs, split 7:1:2 as MF-Net's."""

import hashlib
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image

from pvjax import console
from pvjax.data import survey
from pvjax.data.annotations import boxes_of
from pvjax.data.config import DataConfig
from pvjax.data.index import Index
from pvjax.data.splits import apportion
from pvjax.data.synthetic.backgrounds import Background, rendered, tiles
from pvjax.data.synthetic.defects import CLASSES, paint_scene
from pvjax.errors import InputError
from pvjax.storage import cache

NAME = "synthetic_pairs"
VERSION = 1  # Raise it when the pictures change.
SIZE = (256, 256)
LEAST_SIDE = 64
PAIRS = 1000
SHARES = {"train": 7, "val": 1, "test": 2}
GAP = 5
"""Frames left out after a stretch. At 80% overlap, the next stretch then starts on new ground."""


def is_rendered(source: str) -> bool:
    return source == NAME and not os.path.exists(source)


def cached(flight: Index | None, config: DataConfig) -> Path:
    """The benchmark in the cache, painted first unless it is there and whole."""
    size, pairs = config.size or SIZE, config.paint or PAIRS
    frames = flight.stamp() if flight else ""
    key = hashlib.sha256(ascii((VERSION, frames, size, pairs)).encode()).hexdigest()[:16]
    folder = survey.cached(f"painted-{key}") / (f"synthetic_on_{flight.name}" if flight else NAME)
    return cache.make_folder(folder, lambda: write(folder, flight, pairs, size, seed=0))


def write(folder: Path, flight: Index | None, pairs: int, size: tuple[int, int], seed: int) -> None:
    """Paint on a flight's unlabelled pairs, or with none on rendered arrays."""
    if min(size) < LEAST_SIDE:
        raise InputError(f"synthetic pairs need a side of {LEAST_SIDE} pixels. Raise the size.")
    if flight and len(flight.samples[0].files) < 2:
        raise InputError(f"{flight.name} has neither labels nor pairs to paint on. Add either.")
    if flight and len(flight.samples) < len(SHARES):
        raise InputError(f"{flight.name} has too few pairs to split. Give at least {len(SHARES)}.")
    console.say(f"Painting {pairs:,} synthetic pairs on {flight.name if flight else 'renderings'}.")
    rng = np.random.default_rng(seed)
    for number, (part, background) in enumerate(_backgrounds(flight, pairs, size, rng)):
        visible, thermal, shapes = paint_scene(*background, rng)
        for name in ("visible", "thermal", "labels"):
            (folder / part / name).mkdir(parents=True, exist_ok=True)
        for band, pixels in (("visible", visible), ("thermal", thermal[..., 0])):
            Image.fromarray(pixels).save(folder / part / band / f"{number}.jpg", quality=92)
        low, high = np.split(boxes_of(shapes) / np.tile(size[::-1], 2), 2, axis=1)
        lines = [
            f"{CLASSES.index(shape.label)} {' '.join(f'{value:.6f}' for value in row)}\n"
            for shape, row in zip(shapes, np.hstack([(low + high) / 2, high - low]), strict=True)
        ]
        (folder / part / "labels" / f"{number}.txt").write_text("".join(lines))
    (folder / "data.yaml").write_text(f"# Synthetic defects\nnames: [{', '.join(CLASSES)}]\n")


def _backgrounds(
    flight: Index | None, pairs: int, size: tuple[int, int], rng: np.random.Generator
) -> Iterator[tuple[str, Background]]:
    """Each part lies on a stretch of the flight of its own."""
    shares = np.array([*SHARES.values()])
    frames = flight.samples if flight else []
    ends = np.cumsum([0, *(1 + apportion(shares, max(0, len(frames) - len(shares))))])
    for i, (part, count) in enumerate(zip(SHARES, apportion(shares, pairs).tolist(), strict=True)):
        if flight:
            stretch = frames[ends[i] : ends[i + 1]]
            stretch = stretch[min(GAP, len(stretch) // 2) if i else 0 :]
            yield from ((part, tile) for tile in tiles(flight.store, stretch, count, size, rng))
        else:
            yield from ((part, rendered(size, rng)) for _ in range(count))
