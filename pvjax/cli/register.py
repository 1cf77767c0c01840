"""Find the transform from a visible image to the thermal image of the same scene."""

import argparse
from pathlib import Path

from pvjax.cli import output
from pvjax.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `pvjax register`."""
    parser.add_argument("visible", type=Path, metavar="VISIBLE", help="the visible image")
    parser.add_argument("thermal", type=Path, metavar="THERMAL", help="the thermal image")
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="save the visible image on the thermal pixels"
    )
    add_calibration(parser)
    output.add_format(parser)


def add_calibration(parser: argparse.ArgumentParser) -> None:
    """Add the flags for the two cameras' calibration files."""
    for flag, camera in (("--calibration", "thermal"), ("--visible-calibration", "visible")):
        parser.add_argument(
            flag, type=Path, metavar="FILE", help=f"OpenCV calibration of the {camera} camera"
        )


def run(args: argparse.Namespace) -> int:
    """Print the transform and return 0, or raise an `InputError` if the images do not match."""
    from pvjax.field import geometry, pictures, registration
    from pvjax.field.frames import Cameras
    from pvjax.storage.files import write_atomic

    cameras = Cameras.calibrated(args.calibration, args.visible_calibration)
    if args.out:
        pictures.check_picture(args.out, [args.visible, args.thermal])
    visible, thermal = cameras.read_visible(args.visible), cameras.read(args.thermal)
    fit = registration.register(visible, thermal)
    if not fit.matches:
        raise InputError(
            f"{args.visible} does not match {args.thermal}: the quality is {fit.quality:.2f}, "
            f"under {registration.MIN_QUALITY}. Give the visible and then the thermal image of "
            "one moment."
        )
    if args.out:
        cropped = registration.crop(visible, fit.homography, geometry.size_of(thermal))
        write_atomic(args.out, pictures.encode(cropped, args.out.suffix))

    # The transform is affine, so the table needs only the first two rows of its matrix.
    matrix = fit.homography.tolist()
    rows = [
        {
            "thermal": axis,
            "visible_x": round(x_factor, 6),
            "visible_y": round(y_factor, 6),
            "offset": round(offset, 2),
            "quality": round(fit.quality, 1),
        }
        for axis, (x_factor, y_factor, offset) in zip("xy", matrix[:2], strict=True)
    ]
    output.emit(args.format, rows, {"homography": matrix, "quality": fit.quality})
    return 0
