"""Turn a drone flight into a mosaic, a quality report and a list of findings."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from pvjax.cli import output
from pvjax.cli.stitch import add_mosaic_options, flight_cameras
from pvjax.errors import InputError

if TYPE_CHECKING:
    from pvjax.field.findings import Finder

LEAST_TILE = 32
DEGREES = ("longitude", "latitude")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", type=Path, metavar="FOLDER", help="thermal frames, with or without visible ones"
    )
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="where the page and its files go"
    )
    add = parser.add_argument_group("looking for faults").add_argument
    add("--model", metavar="MODEL", help="a detector or a classifier")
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
    for problem in inspection.problems:
        console.warn(one_line(problem))
    console.say("\n".join([*inspection.summary, f"Wrote {args.out / PAGE}"]))
    rows = inspection.rows()
    if args.format == "table":  # It rounds numbers to four digits, which is a kilometre.
        rows = [row | {key: str(row[key] or "") for key in DEGREES} for row in rows]
    output.emit(args.format, rows)
    return int(any(frame.failed for frame in inspection.flight.frames))


def _finder(args: argparse.Namespace) -> "Finder | None":
    """Every mistake in these flags shows here, before the minutes of stitching."""
    if args.model is None:
        _refuse(args, "needs --model", "segmenter", "band", "confidence", "tile", "healthy")
        return None
    if args.confidence is not None and not 0 < args.confidence < 1:
        raise InputError(f"--confidence {args.confidence} is not valid. Give one between 0 and 1.")
    if args.tile is not None and args.tile < LEAST_TILE:
        raise InputError(f"--tile {args.tile} is not valid. Give {LEAST_TILE} or more.")
    from pvjax import load, runtime

    runtime.configure()
    from pvjax.field.finders import ClassifierFinder, detector_finder
    from pvjax.tasks.classify.predictor import Classifier
    from pvjax.tasks.detect.predictor import Detector
    from pvjax.tasks.segment.network import read_segmenter

    model = load(args.model)
    if isinstance(model, Detector):
        _refuse(args, "needs a classifier as --model", "segmenter", "healthy")
        return detector_finder(model, args.band, args.confidence, args.tile)
    if isinstance(model, Classifier):
        _refuse(args, "needs a detector as --model", "tile")
        segmenter = read_segmenter(args.segmenter, "--segmenter") if args.segmenter else None
        return ClassifierFinder(model, segmenter, args.band, args.confidence, args.healthy or ())
    raise InputError(
        f"--model {args.model} is a segmenter. Give it as --segmenter, with a classifier."
    )


def _refuse(args: argparse.Namespace, reason: str, *flags: str) -> None:
    for flag in flags:
        if getattr(args, flag) is not None:
            raise InputError(f"--{flag} {reason}. Give one, or drop --{flag}.")
