"""Rendered thermal frames with masks of their modules, for a segmenter that is given no data."""

import os

import numpy as np
from PIL import Image

from pvjax.data.survey import cached
from pvjax.data.synthetic.backgrounds import rendered
from pvjax.storage import cache

NAME = "synthetic_arrays"
VERSION = 1  # Raise it when the pictures change.
SIZE = (256, 320)
FRAMES = 160


def resolve(source: str) -> str:
    """For NAME, a folder in the cache, rendered first unless it is whole. Else the source."""
    if source != NAME or os.path.exists(source):
        return source
    folder, rng = cached(f"arrays-{VERSION}") / NAME, np.random.default_rng(0)

    def write() -> None:
        for number in range(FRAMES):
            _, thermal, modules = rendered(SIZE, rng)
            for name, pixels in (("thermal", thermal[..., 0]), ("masks", modules)):
                (folder / name).mkdir(parents=True, exist_ok=True)
                Image.fromarray(pixels).save(folder / name / f"{number}.png", compress_level=1)

    return str(cache.make_folder(folder, write))
