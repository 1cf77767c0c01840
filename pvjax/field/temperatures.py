"""Radiometric files in; their range of temperatures, and TIFFs in °C, out."""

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
from pvjax.thermal.tags import read_exif, read_tags

Tag = ExifTags.Base
KEPT = (Tag.Make, Tag.Model)
KEPT_EXIF = (Tag.DateTimeOriginal, Tag.SubsecTimeOriginal, Tag.FocalLength)


def convert(path: Path, radiometry: Radiometry, out: Path | None) -> tuple[dict[str, float], str]:
    """The `min`, `max` and `mean` in °C over all of a file's pages, and what was assumed."""
    figures, notes, file = [], [], io.BytesIO()
    with TiffImagePlugin.AppendingTiffWriter(file) as stack:
        for page in pages(path):
            found = read_measurement(path, radiometry, page)
            celsius = found.require_celsius(path)
            known = celsius[np.isfinite(celsius)]
            figures.append([known.min(), known.max(), known.sum(dtype=float), known.size])
            notes.append(found.note)
            if out:
                stack.write(_tiff(celsius, path, page))
                stack.newFrame()
    if out:
        write_atomic(out, file.getvalue())
    lows, highs, sums, counts = np.array(figures, float).T
    summary = {"min": lows.min(), "max": highs.max(), "mean": sums.sum() / counts.sum()}
    return {key: round(float(value), 3) for key, value in summary.items()}, notes[0]


def targets(paths: Sequence[Path], folder: Path) -> dict[Path, Path]:
    found = {path: folder / f"{name}.tif" for path, name in output_names(paths).items()}
    for target in found.values():
        check_output(target, paths)
        if target.exists() and read_tags(target).description != CELSIUS_TIFF:
            raise InputError(f"{target} exists, and pvjax did not write it. Choose another --out.")
    return found


def said_of(names: Sequence[str], note: str) -> str:
    """One sentence for all the files that it is true of."""
    others = f" (like {len(names) - 1:,} more)" if len(names) > 1 else ""
    return f"{names[0]}{others} {note}"


def _tiff(celsius: np.ndarray, source: Path, page: int) -> bytes:
    """With the source's camera, time, place and gimbal, so that it can stand in for it."""
    picture, file = Image.fromarray(celsius), io.BytesIO()
    tags = Image.Exif()
    tags[Tag.ImageDescription] = CELSIUS_TIFF
    try:
        with source.open("rb") as original:
            _, main, gps, xmp = read_exif(original, page)
        tags.update({tag: main[tag] for tag in KEPT if tag in main})
        inner = {tag: main[tag] for tag in KEPT_EXIF if tag in main}
        parts = {ExifTags.IFD.Exif: inner, ExifTags.IFD.GPSInfo: gps, Tag.XMLPacket: xmp}
        tags.update({tag: part for tag, part in parts.items() if part})
        picture.save(file, "TIFF", exif=tags.tobytes())
    except Exception:  # Broken tags raise nearly every type, and must not cost the temperatures.
        picture.save(file := io.BytesIO(), "TIFF", description=CELSIUS_TIFF)
    return file.getvalue()
