"""Renders thermal frames with masks of their modules, for a segmenter that is given no data."""

import os

import numpy as np
from PIL import Image

from pvjax.data.survey import cached
from pvjax.data.synthetic.backgrounds import rendered
from pvjax.storage import cache

NAME = "synthetic_arrays"
VERSION = 1  # Raise it when the images change, so that cached ones are not used.
SIZE = (256, 320)
FRAMES = 160


def resolve(source: str) -> str:
    """Return the folder behind `data.source`.

    For `synthetic_arrays`, that is a folder in the cache, which is rendered if it is not there.
    Any other source is returned as it is.
    """
    if source != NAME or os.path.exists(source):
        return source
    folder = cached(f"arrays-{VERSION}") / NAME

    def write() -> None:
        rng = np.random.default_rng(0)
        for number in range(FRAMES):
            _, thermal, modules = rendered(SIZE, rng)
            for name, pixels in (("thermal", thermal[..., 0]), ("masks", modules)):
                (folder / name).mkdir(parents=True, exist_ok=True)
                Image.fromarray(pixels).save(folder / name / f"{number}.png", compress_level=1)

    return str(cache.make_folder(folder, write))
