"""Writes the synthetic detection benchmark as a YOLO folder of pairs, split 7:1:2 as MF-Net's."""

import hashlib
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image

from pvjax import console
from pvjax.data import survey
from pvjax.data.annotations import Shape, boxes_of
from pvjax.data.config import DataConfig
from pvjax.data.index import Index
from pvjax.data.splits import apportion
from pvjax.data.synthetic.backgrounds import Background, rendered, tiles
from pvjax.data.synthetic.defects import CLASSES, paint_scene
from pvjax.errors import InputError
from pvjax.storage import cache

NAME = "synthetic_pairs"
VERSION = 1  # Raise it when the images change, so that cached ones are not used.
SIZE = (256, 256)
MIN_SIDE = 64
PAIRS = 1000
SPLIT_WEIGHTS = {"train": 7, "val": 1, "test": 2}
FRAMES_BETWEEN_SPLITS = 5
"""These frames of a flight are left out. At 80% overlap, the next split starts on new ground."""


def is_rendered(source: str) -> bool:
    """Return whether `data.source` names the benchmark on rendered arrays."""
    return source == NAME and not os.path.exists(source)


def cached(flight: Index | None, config: DataConfig) -> Path:
    """Return the benchmark's folder in the cache, and paint it first if it is not there.

    Args:
        flight: Unlabelled pairs to paint on, or None for rendered arrays.
        config: Its `paint` and `size` give the number and the size of the pairs.
    """
    size, pairs = config.size or SIZE, config.paint or PAIRS
    frames = flight.stamp() if flight else ""
    key = hashlib.sha256(ascii((VERSION, frames, size, pairs)).encode()).hexdigest()[:16]
    folder = survey.cached(f"painted-{key}") / (f"synthetic_on_{flight.name}" if flight else NAME)
    return cache.make_folder(folder, lambda: write(folder, flight, pairs, size, seed=0))


def write(folder: Path, flight: Index | None, pairs: int, size: tuple[int, int], seed: int) -> None:
    """Paint the benchmark into a folder.

    Args:
        folder: It gets a `data.yaml`, and `visible`, `thermal` and `labels` for each split.
        flight: Unlabelled pairs to paint on, or None for rendered arrays.
        pairs: The number of pairs, over all splits.
        size: Their height and width.
        seed: The seed of the backgrounds and the defects.

    Raises:
        InputError: If the size is too small, or the flight has too few pairs.
    """
    if min(size) < MIN_SIDE:
        raise InputError(f"synthetic pairs need a side of {MIN_SIDE} pixels. Raise the size.")
    if flight and len(flight.samples[0].files) < 2:
        raise InputError(f"{flight.name} has neither labels nor pairs to paint on. Add either.")
    if flight and len(flight.samples) < len(SPLIT_WEIGHTS):
        raise InputError(
            f"{flight.name} has too few pairs to split. Give at least {len(SPLIT_WEIGHTS)}."
        )
    canvas = flight.name if flight else "rendered arrays"
    console.say(f"Painting {console.count(pairs, 'synthetic pair')} on {canvas}.")

    rng = np.random.default_rng(seed)
    for number, (split, background) in enumerate(_backgrounds(flight, pairs, size, rng)):
        visible, thermal, shapes = paint_scene(*background, rng)
        for name in ("visible", "thermal", "labels"):
            (folder / split / name).mkdir(parents=True, exist_ok=True)
        for band, pixels in (("visible", visible), ("thermal", thermal[..., 0])):
            Image.fromarray(pixels).save(folder / split / band / f"{number}.jpg", quality=92)
        (folder / split / "labels" / f"{number}.txt").write_text(_yolo_text(shapes, size))
    (folder / "data.yaml").write_text(f"# Synthetic defects\nnames: [{', '.join(CLASSES)}]\n")


def _yolo_text(shapes: list[Shape], size: tuple[int, int]) -> str:
    """Write each shape as a line `class cx cy w h`, in fractions of the image."""
    low, high = np.split(boxes_of(shapes) / np.tile(size[::-1], 2), 2, axis=1)
    lines = []
    for shape, box in zip(shapes, np.hstack([(low + high) / 2, high - low]), strict=True):
        numbers = " ".join(f"{value:.6f}" for value in box)
        lines.append(f"{CLASSES.index(shape.label)} {numbers}\n")
    return "".join(lines)


def _backgrounds(
    flight: Index | None, pairs: int, size: tuple[int, int], rng: np.random.Generator
) -> Iterator[tuple[str, Background]]:
    """Yield each background with its split. Every split has its own stretch of a flight."""
    weights = np.array(list(SPLIT_WEIGHTS.values()))
    counts = dict(zip(SPLIT_WEIGHTS, apportion(weights, pairs).tolist(), strict=True))
    if not flight:
        for split, count in counts.items():
            for _ in range(count):
                yield split, rendered(size, rng)
        return

    lengths = 1 + apportion(weights, len(flight.samples) - len(weights))
    ends = np.cumsum([0, *lengths])
    for number, (split, count) in enumerate(counts.items()):
        stretch = flight.samples[ends[number] : ends[number + 1]]
        if number > 0:
            stretch = stretch[min(FRAMES_BETWEEN_SPLITS, len(stretch) // 2) :]
        for tile in tiles(flight.store, stretch, count, size, rng):
            yield split, tile
