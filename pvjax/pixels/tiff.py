"""Read the values in a TIFF, as cameras, GIS and photogrammetry tools write them.

The messages of errors lack their subject, and a damaged file can raise any type of error. Callers
put both right with `pictures.naming_errors`.
"""

import contextlib
import logging
import math
from collections.abc import Iterator
from typing import BinaryIO

import imagecodecs
import numpy as np
import tifffile

from pvjax.errors import InputError
from pvjax.pixels import lzw
from pvjax.pixels.raster import check_size, upright

GDAL_NODATA, ORIENTATION = 42113, 274
MAX_BANDS = 4
MAX_PAGES = 100_000

logging.getLogger("tifffile").addHandler(logging.NullHandler())  # Odd tags are no fault.


def stack_pages(file: BinaryIO) -> list[int]:
    """List the pages with the first picture's shape and type, without overviews and masks."""
    with _open(file) as tiff:
        kinds = {page.index: (page.shape, page.dtype) for page in _pictures(tiff)}
    return [index for index, kind in kinds.items() if kind == kinds[min(kinds)]]


def skim(file: BinaryIO, pages: list[int]) -> Iterator[np.ndarray | None]:
    """Yield each page's [H, W, bands] values as they are stored, or None if it is damaged."""
    with _open(file) as tiff:
        for index in pages:
            try:
                yield _bands(tiff.pages[index].aspage())
            except Exception:
                yield None


def read_picture(file: BinaryIO, number: int = 0) -> np.ma.MaskedArray:
    """Read the first picture, or page `number`, as upright [H, W, 1 or 3] in its stored type.

    Pixels are masked where an alpha band, GDAL's mask or its no-data value says they are missing.
    """
    with _open(file) as tiff:
        page = tiff.pages[number].aspage() if number else next(_pictures(tiff), None)
        if page is None:
            raise OSError("its picture is missing")
        values, missing = _without_alpha(page, _bands(page))
        missing |= _is_no_data(page, values) | _is_masked_out(tiff, page)
        mask = np.repeat(missing[..., None], values.shape[2], axis=2)
        turn = page.tags.valueof(ORIENTATION, 1)
        return np.ma.MaskedArray(upright(values, turn), upright(mask, turn))


def _open(file: BinaryIO) -> tifffile.TiffFile:
    """Open a file as a plain TIFF, since each microscope's dialect would read other headers."""
    file.seek(0)
    return tifffile.TiffFile(file, name="", is_lsm=False, is_ndpi=False, is_scanimage=False)


def _pictures(tiff: tifffile.TiffFile) -> Iterator[tifffile.TiffPage]:
    """Yield the pages that are neither overviews nor masks, and stop if they run in a circle."""
    seen: set[int] = set()
    for entry in tiff.pages:
        page = entry.aspage()
        if page.offset in seen:
            break
        if len(seen) == MAX_PAGES:
            raise InputError(f"has over {MAX_PAGES:,} pages. Cut it into several files.")
        seen.add(page.offset)
        if not (page.is_reduced or page.is_mask) or len(tiff.pages) == 1:
            yield page


def _bands(page: tifffile.TiffPage) -> np.ndarray:
    """Read a page as [H, W, bands], whether the bands are interleaved or stored as planes."""
    planes, depth, height, width, samples = page.shaped
    # Many bands, or one huge tile, would take as much memory as too many pixels.
    check_size(width * math.ceil(planes * samples / (MAX_BANDS + 1)), height * depth)
    check_size(math.prod(page.chunks) / samples, 1)
    _check_segments(page)
    values = page.asarray(squeeze=False, maxworkers=1)[:, 0]
    return np.moveaxis(values, 0, 2).reshape(height, width, -1)


def _check_segments(page: tifffile.TiffPage) -> None:
    """Refuse missing strips or tiles, which tifffile would take for empty ones, and bad LZW."""
    file = page.parent.filehandle
    segments = list(zip(page.dataoffsets, page.databytecounts, strict=False))
    if any(offset + length > file.size for offset, length in segments):
        raise OSError("its pixels run past its end")
    filled = {(offset, length) for offset, length in segments if offset and length}
    if not page.is_contiguous and (len(segments) < math.prod(page.chunked) or not filled):
        raise OSError("some of its pixels are missing")
    if page.compression != tifffile.COMPRESSION.LZW:
        return
    for offset, length in filled:
        file.seek(offset)
        stream = file.read(length)
        lzw.check_stream(imagecodecs.bitorder_decode(stream) if page.fillorder == 2 else stream)


def _without_alpha(page: tifffile.TiffPage, bands: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a page's 1 or 3 colour bands, and an [H, W] mask of its transparent pixels."""
    count, missing = bands.shape[2], np.zeros(bands.shape[:2], bool)
    first_extra = count - len(page.extrasamples)
    alphas = [first_extra + i for i, kind in enumerate(page.extrasamples) if kind]
    # A second or fourth band that is not declared as alpha is one if it is only on or off.
    if not alphas and count in (2, 4):
        last = bands[..., -1]
        alphas = [count - 1] if ((last == 0) | (last == last.max())).all() else []
    if alphas and alphas[0] > 0:
        missing = ~(bands[..., alphas[0]] > 0)
        bands = np.delete(bands, alphas, axis=2)
    if bands.shape[2] > MAX_BANDS and page.photometric != tifffile.PHOTOMETRIC.RGB:
        raise InputError(
            f"has {bands.shape[2]} bands, and does not say which make the picture. Export the "
            "thermal band alone, or red, green and blue."
        )
    if missing.all():  # Some writers leave the alpha band at zero.
        missing[:] = False
    colours = 1 if bands.shape[2] < 3 else 3
    return bands[..., :colours], missing


def _is_no_data(page: tifffile.TiffPage, values: np.ndarray) -> np.ndarray | np.bool_ | bool:
    """Find the pixels with GDAL's no-data value. Its tag is text, often with too few digits."""
    with contextlib.suppress(ValueError), np.errstate(all="ignore"):
        declared = float(str(page.tags.valueof(GDAL_NODATA)).replace(",", "."))
        if values.dtype.kind == "f":
            return np.isclose(values, declared, rtol=1e-6, atol=0, equal_nan=True).all(axis=2)
        return (values == declared).all(axis=2)
    return False


def _is_masked_out(tiff: tifffile.TiffFile, page: tifffile.TiffPage) -> np.ndarray | bool:
    """Find the pixels that GDAL's mask hides. It keeps the mask in the page after the picture."""
    try:
        after = tiff.pages[page.index + 1].aspage()
    except (IndexError, tifffile.TiffFileError):
        return False
    if after.is_mask and after.shaped[2:4] == page.shaped[2:4]:
        return _bands(after)[..., 0] == 0
    return False
