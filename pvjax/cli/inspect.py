"""Turn a drone flight into a mosaic, a quality report and a list of findings."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from pvjax.cli import output
from pvjax.cli.modules import DEFAULT_MODEL, check_confidence
from pvjax.cli.stitch import add_mosaic_options, flight_cameras
from pvjax.errors import InputError

if TYPE_CHECKING:
    from pvjax.field.findings import Finder
    from pvjax.field.modules.examiner import Examiner

LEAST_TILE = 32
IRRADIANCES, DIM = (100, 1500), 600
FLAGS = ("segmenter", "band", "confidence", "tile", "healthy", "irradiance")
BRIEF = ("id", "module", "modules", "pattern", "cause", "score", "delta_k", "severity", "seen")
DEGREES = ("longitude", "latitude")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", type=Path, metavar="FOLDER", help="thermal frames, with or without visible ones"
    )
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="where the page and its files go"
    )
    add = parser.add_argument_group("looking for faults").add_argument
    add(
        "--model",
        default=DEFAULT_MODEL,
        help="a classifier, a detector or none (default: %(default)s)",
    )
    add("--irradiance", type=float, metavar="W", help="in W/m² on the modules; scales the severity")
    add("--segmenter", metavar="MODEL", help="finds the panels for a classifier")
    add("--band", choices=("thermal", "visible"), help="the image for a model of one band")
    add("--confidence", type=float, metavar="P", help="the least score of a sighting")
    add("--tile", type=int, metavar="PIXELS", help="the width that a detector sees at once")
    add("--healthy", action="append", metavar="CLASS", help="a classifier's class that is no fault")
    add_mosaic_options(parser)
    output.add_format(parser)


def run(args: argparse.Namespace) -> int:
    cameras = flight_cameras(args)
    from pvjax import console
    from pvjax.field.inspection import PAGE, inspect
    from pvjax.report.text import one_line

    inspection = inspect(args.folder, args.out, _finder(args), cameras, args.max_megapixels)
    if args.irradiance and not any(module.crop.kelvin for module in inspection.modules or []):
        console.warn("--irradiance has no effect: no module's temperature is known.")
    for problem in inspection.problems:
        console.warn(one_line(problem))
    console.say("\n".join([*inspection.summary, f"Wrote {args.out / PAGE}"]))
    rows = inspection.rows()
    if args.format == "table":  # It rounds numbers to four digits, which is a kilometre.
        rows = [row | {key: str(row[key] or "") for key in DEGREES} for row in rows]
        if inspection.modules is not None:
            rows = [{key: row[key] for key in BRIEF + DEGREES} for row in rows]
    output.emit(args.format, rows)
    return int(any(frame.failed for frame in inspection.flight.frames))


def _finder(args: argparse.Namespace) -> "Finder | Examiner | None":
    """Every mistake in these flags shows here, before the minutes of stitching."""
    given = {flag: value for flag in FLAGS if (value := getattr(args, flag)) is not None}
    if args.model == "none":
        if flag := next(iter(given), None):
            raise InputError(f"--{flag} needs --model. Give one, or drop --{flag}.")
        return None
    check_confidence(args.confidence)
    if args.tile is not None and args.tile < LEAST_TILE:
        raise InputError(f"--tile {args.tile} is not valid. Give {LEAST_TILE} or more.")
    from pvjax import console, load, runtime

    if args.irradiance is not None:
        low, high = IRRADIANCES
        if not low <= args.irradiance <= high:
            raise InputError(
                f"--irradiance {args.irradiance:g} is not valid. Give {low} to {high}, in W/m²."
            )
        if args.irradiance < DIM:
            console.warn(f"a survey needs {DIM} W/m². In less light, faults may not show.")
    runtime.configure()
    from pvjax.field.finders import Search, searcher

    return searcher(load(args.model), args.model, Search(**given))
