"""Read the temperatures in radiometric JPEGs and TIFFs."""

import argparse
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pvjax.cli import output
from pvjax.errors import InputError

if TYPE_CHECKING:
    from pvjax.thermal.frame import Radiometry

NUMERIC_SETTINGS = {
    "emissivity": ("E", "the surface's emissivity, up to 1; glass has about 0.85"),
    "distance": ("METRES", "the distance from the camera to the surface"),
    "reflected": ("CELSIUS", "the temperature of what the surface reflects"),
    "air": ("CELSIUS", "the air temperature"),
    "humidity": ("PERCENT", "the relative humidity"),
    "window": ("CELSIUS", "the temperature of a window in front of the lens"),
    "window_transmission": ("T", "the transmission of that window, up to 1"),
    "per_count": ("DEGREES", "what one count of a TIFF stands for, such as 0.04"),
}
"""The metavar and help text of each numeric field of `Radiometry`."""


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `pvjax temperatures`."""
    parser.add_argument("paths", nargs="+", type=Path, metavar="FILE", help="files or folders")
    parser.add_argument("--out", type=Path, metavar="DIR", help="write float32 TIFFs in °C here")
    add_radiometry(parser)
    output.add_format(parser)


def add_radiometry(parser: argparse.ArgumentParser) -> None:
    """Add the flags that override the thermal settings in the files."""
    add = parser.add_argument_group("temperatures (default: as each file says)").add_argument
    for field, (metavar, help_text) in NUMERIC_SETTINGS.items():
        add(_flag(field), type=float, metavar=metavar, help=help_text)
    add("--unit", choices=("celsius", "kelvin", "fahrenheit"), help="the unit of a TIFF's numbers")


def radiometry(args: argparse.Namespace) -> "Radiometry":
    """Collect those flags, or raise an `InputError` that names one that is out of range."""
    from pydantic import ValidationError

    from pvjax.config.schema import describe_value
    from pvjax.thermal.frame import Radiometry

    try:
        return Radiometry(**{field: getattr(args, field) for field in Radiometry.model_fields})
    except ValidationError as error:
        first_error = error.errors()[0]
        flag = _flag(str(first_error["loc"][0]))
        raise InputError(describe_value(flag, first_error)) from None


def run(args: argparse.Namespace) -> int:
    """Print each file's range of temperatures. Return 1 if any file has none, and otherwise 0."""
    from pvjax import console
    from pvjax.data.sources.listing import find_images
    from pvjax.field import temperatures
    from pvjax.field.progress import about_files, track

    settings, paths = radiometry(args), find_images(args.paths)
    if not paths:
        raise InputError(f"{args.paths[0]} holds no images. Give radiometric JPEGs or TIFFs.")
    tiffs = temperatures.output_paths(paths, args.out) if args.out else {}

    rows: list[dict[str, Any]] = []
    paths_by_note = defaultdict(list)
    for path in track(paths, "Reading temperatures"):
        try:
            statistics, note = temperatures.convert(path, settings, tiffs.get(path))
        except InputError as error:
            rows.append({"path": str(path), "error": str(error)})
            continue
        rows.append({"path": str(path), **statistics})
        if note:
            paths_by_note[note].append(str(path))

    for note, names in paths_by_note.items():
        console.warn(console.one_line(about_files(names, note)))
    output.emit(args.format, rows)
    return int(any("error" in row for row in rows))


def _flag(field: str) -> str:
    """Spell a field's name as a command-line flag."""
    return "--" + field.replace("_", "-")
