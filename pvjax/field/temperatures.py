"""Summarize the temperatures in radiometric files, and convert the files to TIFFs in °C."""

import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image, TiffImagePlugin

from pvjax.errors import InputError
from pvjax.field.pictures import check_output, output_names
from pvjax.pixels.stack import pages
from pvjax.storage.files import write_atomic
from pvjax.thermal.frame import CELSIUS_TIFF, Radiometry, read_measurement
from pvjax.thermal.tags import read_metadata, read_tags

Tag = ExifTags.Base
COPIED_MAIN_TAGS = (Tag.Make, Tag.Model)
COPIED_EXIF_TAGS = (Tag.DateTimeOriginal, Tag.SubsecTimeOriginal, Tag.FocalLength)


def convert(path: Path, radiometry: Radiometry, out: Path | None) -> tuple[dict[str, float], str]:
    """Read the temperatures of one file, and optionally write them as a float32 TIFF.

    Args:
        path: A radiometric file, which may be a stack of pages.
        radiometry: Overrides of the settings in the file.
        out: The TIFF to write, or None.

    Returns:
        The `min`, `max` and `mean` in °C over all pages, and the first page's `Thermogram.note`.

    Raises:
        InputError: If the file is damaged or holds no temperatures.
    """
    page_statistics, notes = [], []
    buffer = io.BytesIO()
    with TiffImagePlugin.AppendingTiffWriter(buffer) as writer:
        for page in pages(path):
            thermogram = read_measurement(path, radiometry, page)
            celsius = thermogram.require_celsius(path)
            known = celsius[np.isfinite(celsius)]
            page_statistics.append([known.min(), known.max(), known.sum(dtype=float), known.size])
            notes.append(thermogram.note)
            if out:
                writer.write(_encode_page(celsius, path, page))
                writer.newFrame()
    if out:
        write_atomic(out, buffer.getvalue())

    minima, maxima, sums, counts = np.array(page_statistics, float).T
    summary = {"min": minima.min(), "max": maxima.max(), "mean": sums.sum() / counts.sum()}
    return {key: round(float(value), 3) for key, value in summary.items()}, notes[0]


def output_paths(paths: Sequence[Path], folder: Path) -> dict[Path, Path]:
    """Choose the TIFF in `folder` that each input is converted to.

    Raises:
        InputError: If one would replace an input, or any file that pvjax did not write.
    """
    outputs = {path: folder / f"{name}.tif" for path, name in output_names(paths).items()}
    for output in outputs.values():
        check_output(output, paths)
        if output.exists() and read_tags(output).description != CELSIUS_TIFF:
            raise InputError(f"{output} exists, and pvjax did not write it. Choose another --out.")
    return outputs


def _encode_page(celsius: np.ndarray, source: Path, page: int) -> bytes:
    """Encode temperatures as a TIFF with the source's tags, so that it can replace the source."""
    image = Image.fromarray(celsius)
    buffer = io.BytesIO()
    try:
        image.save(buffer, "TIFF", exif=_copy_tags(source, page).tobytes())
    except Exception:  # Broken tags raise nearly every type, and must not cost the temperatures.
        buffer = io.BytesIO()
        image.save(buffer, "TIFF", description=CELSIUS_TIFF)
    return buffer.getvalue()


def _copy_tags(source: Path, page: int) -> Image.Exif:
    """Collect the camera, time, GPS and gimbal tags of a file, under our own description."""
    with source.open("rb") as file:
        metadata = read_metadata(file, page)
    tags = Image.Exif()
    tags[Tag.ImageDescription] = CELSIUS_TIFF
    tags.update({tag: metadata.exif[tag] for tag in COPIED_MAIN_TAGS if tag in metadata.exif})
    exif_directory = {tag: metadata.exif[tag] for tag in COPIED_EXIF_TAGS if tag in metadata.exif}
    if exif_directory:
        tags[ExifTags.IFD.Exif] = exif_directory
    if metadata.gps:
        tags[ExifTags.IFD.GPSInfo] = metadata.gps
    if metadata.xmp:
        tags[Tag.XMLPacket] = metadata.xmp
    return tags
