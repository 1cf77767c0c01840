"""Stitch the frames of a flight into one mosaic."""

import argparse
import os
from pathlib import Path
from typing import TYPE_CHECKING

from pvjax.cli import output
from pvjax.cli.register import add_calibration
from pvjax.cli.temperatures import add_radiometry, radiometry
from pvjax.errors import InputError

if TYPE_CHECKING:
    from pvjax.field.frames import Cameras


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `pvjax stitch`."""
    parser.add_argument("paths", nargs="+", type=Path, metavar="PATH", help="frames or folders")
    parser.add_argument(
        "--out", type=Path, required=True, metavar="FILE", help="the mosaic: .jpg, .png or .tif"
    )
    parser.add_argument(
        "--visible-out", type=Path, metavar="FILE", help="also a mosaic of the visible partners"
    )
    add_mosaic_options(parser)
    output.add_format(parser)


def add_mosaic_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `stitch` and `inspect` share."""
    parser.add_argument(
        "--max-megapixels",
        type=float,
        default=64,
        metavar="N",
        help="shrink a larger mosaic to this (default: %(default)s)",
    )
    add_calibration(parser)
    add_radiometry(parser)


def flight_cameras(args: argparse.Namespace) -> "Cameras":
    """Build the reader of frames from those flags. Call this before OpenCV is imported."""
    # We report a damaged video ourselves, so silence its decoder.
    os.environ.setdefault("OPENCV_FFMPEG_LOGLEVEL", "-8")
    os.environ.setdefault("OPENCV_LOG_LEVEL", "ERROR")
    from pvjax.field.frames import Cameras

    return Cameras.calibrated(args.calibration, args.visible_calibration, radiometry(args))


def run(args: argparse.Namespace) -> int:
    """Write the mosaics and list the frames. Return 1 if any frame failed, and otherwise 0."""
    cameras = flight_cameras(args)
    from pvjax import console
    from pvjax.field.flight import register_flight, stitch
    from pvjax.field.frames import find_frames, input_files, problems
    from pvjax.field.pictures import write_mosaic
    from pvjax.thermal.frame import NO_PALETTE

    frames, unused = find_frames(args.paths)
    has_visible = any(frame.visible for frame in frames)
    _check_outputs(args, input_files(frames, unused), has_visible)
    if has_visible and not args.visible_out:
        console.say("Stitching the thermal frames. --visible-out adds their visible partners.")

    flight = stitch(frames, cameras, args.max_megapixels)
    placed = [frame.name for frame in frames if frame.status == "placed"]
    unplaced = [frame.name for frame in frames if frame.status != "placed"]
    if len(placed) == 1 and any(frame.status == "unplaced" for frame in frames):
        raise InputError(
            f"{placed[0]} has no certain overlap with another frame. "
            "Give frames of one flight, in its order, that overlap by a third or more."
        )
    write_mosaic(args.out, flight.mosaic(), flight.georeference)
    summary = flight.summary()
    if args.visible_out:
        summary += register_flight(flight)
        visible_mosaic = flight.visible_mosaic()
        if visible_mosaic is not None:
            write_mosaic(args.visible_out, visible_mosaic, flight.georeference)

    # An unknown palette is no problem here: the frames may be photographs, and keep their colours.
    warnings = [warning for warning in flight.warnings if not warning.endswith(NO_PALETTE)]
    for problem in warnings + problems(frames, unused):
        console.warn(console.one_line(problem))
    console.say("\n".join(summary))
    rows = [{"path": frame.name, "status": frame.status} for frame in frames]
    output.emit(args.format, rows, {"placed": placed, "unplaced": unplaced})
    return int(any(frame.failed for frame in frames))


def _check_outputs(args: argparse.Namespace, inputs: list[Path], has_visible: bool) -> None:
    """Check `--out` and `--visible-out` before the stitching starts."""
    from pvjax.field.pictures import check_picture

    check_picture(args.out, inputs)
    if not args.visible_out:
        return
    check_picture(args.visible_out, inputs)
    if args.visible_out.resolve() == args.out.resolve():
        raise InputError(f"{args.out} is given for both mosaics. Give two names.")
    if not has_visible:
        raise InputError("no frame has a visible partner. Add them, or drop --visible-out.")
