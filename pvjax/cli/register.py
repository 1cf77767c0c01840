"""Find the transform from a visible image to the thermal image of the same scene."""

import argparse
from pathlib import Path

from pvjax.cli import output
from pvjax.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("visible", type=Path, metavar="VISIBLE", help="the visible image")
    parser.add_argument("thermal", type=Path, metavar="THERMAL", help="the thermal image")
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="save the visible image on the thermal pixels"
    )
    add_calibration(parser)
    output.add_format(parser)


def add_calibration(parser: argparse.ArgumentParser) -> None:
    for flag, camera in (("--calibration", "thermal"), ("--visible-calibration", "visible")):
        parser.add_argument(
            flag, type=Path, metavar="FILE", help=f"OpenCV calibration of the {camera} camera"
        )


def run(args: argparse.Namespace) -> int:
    from pvjax.field import geometry, pictures, registration
    from pvjax.field.frames import Cameras
    from pvjax.storage.files import write_atomic

    cameras = Cameras.calibrated(args.calibration, args.visible_calibration)
    if args.out:
        pictures.check_picture(args.out, [args.visible, args.thermal])
    visible, thermal = cameras.read_visible(args.visible), cameras.read(args.thermal)
    found = registration.register(visible, thermal)
    if not found.matches:
        raise InputError(
            f"{args.visible} does not match {args.thermal}: the quality is {found.quality:.2f}, "
            f"under {registration.MIN_QUALITY}. Give the visible and then the thermal image of "
            "one moment."
        )
    if args.out:
        cropped = registration.crop(visible, found.homography, geometry.size_of(thermal))
        write_atomic(args.out, pictures.encode(cropped, args.out.suffix))
    matrix = found.homography.tolist()
    rows = [
        {"thermal": axis, "visible_x": round(x, 6), "visible_y": round(y, 6)}
        | {"offset": round(offset, 2), "quality": round(found.quality, 1)}
        for axis, (x, y, offset) in zip("xy", matrix, strict=False)
    ]
    output.emit(args.format, rows, {"homography": matrix, "quality": found.quality})
    return 0
