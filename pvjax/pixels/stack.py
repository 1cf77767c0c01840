"""Read TIFFs of many pages, which is how a DJI XT2 records thermal video."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from pvjax.pixels.pictures import TIFF_HEADS


def pages(path: Path) -> list[int]:
    """Return the numbers of the pages that are frames. Any other file has only page 0."""
    with suppress(Exception):  # The decoder will say what is wrong with a damaged file.
        if path.is_file():
            with path.open("rb") as file:
                if file.read(4).startswith(TIFF_HEADS):
                    from pvjax.pixels import tiff  # Other formats do without its libraries.

                    return tiff.stack_pages(file) or [0]
    return [0]


def skim(path: Path, numbers: list[int]) -> Iterator[np.ndarray | None]:
    """Read many pages in one pass, which is far quicker than decoding each on its own.

    Yields:
        For each of the page `numbers`, the float32 [H, W] mean of its bands, or None if it is
        damaged.
    """
    from pvjax.pixels import tiff

    with path.open("rb") as file:
        for bands in tiff.skim(file, numbers):
            yield None if bands is None else bands.mean(axis=2, dtype=np.float32)
