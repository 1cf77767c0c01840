"""TIFFs of many pages, as an XT2 records thermal video."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from pvjax.pixels.pictures import TIFF_HEADS


def pages(path: Path) -> list[int]:
    """The numbers of the pages that are frames. Any other file has the one page 0."""
    with suppress(Exception):  # The decoder will say what is wrong with it.
        if path.is_file():
            with path.open("rb") as file:
                if file.read(4).startswith(TIFF_HEADS):
                    from pvjax.pixels import tiff

                    return tiff.stack_pages(file) or [0]
    return [0]


def skim(path: Path, numbers: list[int]) -> Iterator[np.ndarray | None]:
    """The mean of each page's bands, or None if it is damaged. Far quicker than page by page."""
    from pvjax.pixels import tiff

    with path.open("rb") as file:
        for bands in tiff.skim(file, numbers):
            yield None if bands is None else bands.mean(axis=2, dtype=np.float32)
