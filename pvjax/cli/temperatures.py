"""Read the temperatures in radiometric JPEGs and TIFFs."""

import argparse
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pvjax.cli import output
from pvjax.errors import InputError

if TYPE_CHECKING:
    from pvjax.thermal.frame import Radiometry

NUMBERS = {
    "emissivity": ("E", "of the surface, up to 1; glass has about 0.85"),
    "distance": ("METRES", "from the camera"),
    "reflected": ("CELSIUS", "the temperature of what the surface reflects"),
    "air": ("CELSIUS", "the air's temperature"),
    "humidity": ("PERCENT", "relative"),
    "window": ("CELSIUS", "the temperature of a window before the lens"),
    "window_transmission": ("T", "of that window, up to 1"),
    "per_count": ("DEGREES", "what one count of a TIFF stands for, such as 0.04"),
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("paths", nargs="+", type=Path, metavar="FILE", help="files or folders")
    parser.add_argument("--out", type=Path, metavar="DIR", help="write float32 TIFFs in °C here")
    add_radiometry(parser)
    output.add_format(parser)


def add_radiometry(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("temperatures (default: as each file says)").add_argument
    for key, (metavar, text) in NUMBERS.items():
        add(_flag(key), type=float, metavar=metavar, help=text)
    add("--unit", choices=("celsius", "kelvin", "fahrenheit"), help="of a TIFF's numbers")


def radiometry(args: argparse.Namespace) -> "Radiometry":
    from pydantic import ValidationError

    from pvjax.config.schema import describe_value
    from pvjax.thermal.frame import Radiometry

    try:
        return Radiometry(**{key: getattr(args, key) for key in Radiometry.model_fields})
    except ValidationError as error:
        fault = error.errors()[0]
        raise InputError(describe_value(_flag(str(fault["loc"][0])), fault)) from None


def run(args: argparse.Namespace) -> int:
    from pvjax import console
    from pvjax.data.sources.listing import find_images
    from pvjax.field import temperatures
    from pvjax.field.progress import track
    from pvjax.report.text import one_line

    settings, paths = radiometry(args), find_images(args.paths)
    if not paths:
        raise InputError(f"{args.paths[0]} holds no images. Give radiometric JPEGs or TIFFs.")
    targets = temperatures.targets(paths, args.out) if args.out else {}
    rows: list[dict[str, Any]] = []
    notes = defaultdict(list)
    for path in track(paths, "Reading temperatures"):
        try:
            figures, note = temperatures.convert(path, settings, targets.get(path))
        except InputError as error:
            rows.append({"path": str(path), "error": str(error)})
            continue
        rows.append({"path": str(path), **figures})
        if note:
            notes[note].append(str(path))
    for note, names in notes.items():
        console.warn(one_line(temperatures.said_of(names, note)))
    output.emit(args.format, rows)
    return int(any("error" in row for row in rows))


def _flag(key: str) -> str:
    return "--" + key.replace("_", "-")
