"""TIFFs of many pages, as an XT2 records thermal video."""

import os
from contextlib import suppress

from pvjax.data.formats.tags import TIFF_HEADS


def pages(path: str | os.PathLike[str]) -> list[int]:
    """The pages of the first one's shape: the others are previews. Any other file has one."""
    with suppress(Exception):  # The decoder will say what is wrong with it.
        if os.path.isfile(path):
            with open(path, "rb") as file:
                if file.read(4) in TIFF_HEADS:
                    import tifffile

                    with tifffile.TiffFile(file, offset=0) as tiff:
                        kinds = [(page.shape, page.dtype) for page in tiff.pages]
                    return [0, *(n for n, kind in enumerate(kinds) if n and kind == kinds[0])]
    return [0]
