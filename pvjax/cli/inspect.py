"""Turn a drone flight into a mosaic, a quality report and a list of findings."""

import argparse
from pathlib import Path

from pvjax.cli import output
from pvjax.cli.stitch import add_mosaic_options


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", type=Path, metavar="FOLDER", help="thermal frames, with or without visible ones"
    )
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="where the page and its files go"
    )
    add_mosaic_options(parser)
    output.add_format(parser)


def run(args: argparse.Namespace) -> int:
    from pvjax import console
    from pvjax.field.frames import Cameras
    from pvjax.field.inspection import PAGE, inspect
    from pvjax.report.text import one_line

    cameras = Cameras.calibrated(args.calibration, args.visible_calibration)
    inspection = inspect(args.folder, args.out, None, cameras, args.max_megapixels)
    for problem in inspection.problems:
        console.warn(one_line(problem))
    console.say("\n".join([*inspection.summary, f"Wrote {args.out / PAGE}"]))
    output.emit(args.format, inspection.rows())
    return int(any(frame.failed for frame in inspection.flight.frames))
