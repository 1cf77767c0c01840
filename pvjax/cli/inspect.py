"""Turn a drone flight into a mosaic, a quality report and a list of findings."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pvjax.cli import output
from pvjax.cli.modules import DEFAULT_MODEL, check_confidence
from pvjax.cli.stitch import add_mosaic_options, flight_cameras
from pvjax.errors import InputError

if TYPE_CHECKING:
    from pvjax.field.findings import Finder
    from pvjax.field.modules.examiner import Examiner

MIN_TILE = 32
MIN_IRRADIANCE, MAX_IRRADIANCE = 100, 1500
SURVEY_IRRADIANCE = 600
"""The W/m² that a thermal survey needs for faults to show reliably."""
SEARCH_FLAGS = ("segmenter", "band", "confidence", "tile", "healthy", "irradiance")
MODULE_TABLE_COLUMNS = (
    *("id", "module", "modules", "pattern", "cause", "score", "delta_k", "severity", "seen"),
    *("longitude", "latitude"),
)


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `pvjax inspect`."""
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
    add("--band", choices=("thermal", "visible"), help="the image for a single-band model")
    add("--confidence", type=float, metavar="P", help="the minimum score of a fault")
    add("--tile", type=int, metavar="PIXELS", help="the width that a detector sees at once")
    add("--healthy", action="append", metavar="CLASS", help="a class that is not a fault")
    add_mosaic_options(parser)
    output.add_format(parser)


def run(args: argparse.Namespace) -> int:
    """Inspect the flight and print its findings. Return 1 if any frame failed, and otherwise 0."""
    cameras = flight_cameras(args)
    from pvjax import console
    from pvjax.field.inspection import PAGE, inspect

    inspection = inspect(args.folder, args.out, _load_searcher(args), cameras, args.max_megapixels)
    verdicts = [module.verdict for module in inspection.modules or []] + (inspection.verdicts or [])
    has_temperatures = any(verdict.delta_k is not None for verdict in verdicts)
    if args.irradiance and not has_temperatures:
        console.warn("--irradiance has no effect: no module's temperature is known.")
    for problem in inspection.problems:
        console.warn(console.one_line(problem))
    console.say("\n".join([*inspection.summary, f"Wrote {args.out / PAGE}"]))

    rows = inspection.rows()
    if args.format == "table":
        rows = [_table_row(row, is_module=inspection.modules is not None) for row in rows]
    output.emit(args.format, rows)
    return int(any(frame.failed for frame in inspection.flight.frames))


def _table_row(row: dict[str, Any], is_module: bool) -> dict[str, Any]:
    """Shorten a finding for the terminal."""
    # A table rounds numbers to four digits, which would move a position by a kilometre.
    row = row | {key: str(row[key] or "") for key in ("longitude", "latitude")}
    return {key: row[key] for key in MODULE_TABLE_COLUMNS} if is_module else row


def _load_searcher(args: argparse.Namespace) -> "Finder | Examiner | None":
    """Check the search flags and load the model, so that a mistake shows before the stitching."""
    given = {flag: getattr(args, flag) for flag in SEARCH_FLAGS if getattr(args, flag) is not None}
    if args.model == "none":
        if given:
            flag = next(iter(given))
            raise InputError(f"--{flag} needs --model. Give one, or drop --{flag}.")
        return None
    check_confidence(args.confidence)
    if args.tile is not None and args.tile < MIN_TILE:
        raise InputError(f"--tile {args.tile} is not valid. Give {MIN_TILE} or more.")
    from pvjax import console, load, runtime

    if args.irradiance is not None:
        if not MIN_IRRADIANCE <= args.irradiance <= MAX_IRRADIANCE:
            raise InputError(
                f"--irradiance {args.irradiance:g} is not valid. "
                f"Give {MIN_IRRADIANCE} to {MAX_IRRADIANCE}, in W/m²."
            )
        if args.irradiance < SURVEY_IRRADIANCE:
            console.warn(
                f"a survey needs {SURVEY_IRRADIANCE} W/m². In less light, faults may not show."
            )
    runtime.configure()
    from pvjax.field.finders import Search, build_searcher

    return build_searcher(load(args.model), args.model, Search(**given))
