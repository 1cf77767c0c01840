"""Measure registration, stitching, merging and blur detection on a real flight.

    python benchmarks/field.py FLIGHT [stitch] [merge] [register] [blur]

The flight's visible and thermal pairs must already be registered, and have GPS tags. Times are CPU
seconds, with OpenCV on one thread.
"""

import argparse
import resource
import tempfile
import time
from pathlib import Path

import cv2
import numpy as np
from PIL import Image

from pvjax.data.images import decode
from pvjax.field import geometry, gps, matching
from pvjax.field.findings import Sighting
from pvjax.field.flight import stitch
from pvjax.field.frames import Cameras, Frame, find_frames
from pvjax.field.inspection import inspect
from pvjax.field.placement import place
from pvjax.field.registration import register
from pvjax.field.sharpness import BLURRED, relative_sharpness, sharpness
from pvjax.thermal.tags import read_tags

PAIR_STRIDE = 2
"""Registration is measured on every second pair."""
UNRELATED_METRES = 40
"""Two frames that are further apart than this share no ground."""
MARKS = 60
MARK_HEIGHT = 0.04
"""A painted mark's height above the ground, as a fraction of the camera's: 1.6 m of 41 m."""


def misalign(visible: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Scale an image by 0.7 to 1.4, rotate it by ±5°, shift it by ±40 px, and enlarge it up to 4×.

    Returns:
        The warped image, and the matrix that was applied.
    """
    size = geometry.size_of(visible)
    enlargement = int(random.integers(1, 5))
    factor = random.uniform(0.7, 1.4) * np.exp(1j * np.radians(random.uniform(-5, 5)))
    centre = geometry.centre(size)
    matrix = geometry.similarity(factor, centre, centre + random.uniform(-40, 40, 2))
    matrix = geometry.scaling(enlargement, enlargement) @ matrix
    warped = cv2.warpPerspective(visible, matrix, (size[0] * enlargement, size[1] * enlargement))
    return decode(warped), matrix


def measure_registration(frames: list[Frame]) -> None:
    """Register pairs after a known misalignment, and check that unrelated pairs are refused."""
    random = np.random.default_rng(0)
    frames = [frame for frame in frames if frame.visible]
    positions = [read_tags(frame.path).position for frame in frames]
    metres = gps.to_metres(positions, positions[0])
    errors, qualities, unrelated, seconds = [], [], [], []
    for index in range(0, len(frames), PAIR_STRIDE):
        thermal = decode(frames[index].path)
        visible, misalignment = misalign(decode(frames[index].visible), random)
        start = time.process_time()
        fit = register(visible, thermal)
        seconds.append(time.process_time() - start)

        # A perfect fit undoes the misalignment. Check that on a sample of the shared pixels.
        overlap = geometry.coverage(
            geometry.size_of(visible), np.linalg.inv(misalignment), geometry.size_of(thermal)
        )
        points = np.argwhere(overlap)[::97, ::-1]
        returned = geometry.project(fit.homography @ misalignment, points)
        error = np.median(np.linalg.norm(returned - points, axis=1))
        errors.append(error if fit.matches else np.inf)
        qualities.append(fit.quality)

        distances = np.hypot(*(metres - metres[index]).T)
        far_frame = frames[random.choice(np.flatnonzero(distances > UNRELATED_METRES))]
        far_visible, _ = misalign(decode(far_frame.visible), random)
        unrelated.append(register(far_visible, thermal))
    print(
        f"register: {len(errors)} pairs, median error {np.median(errors):.1f} px, "
        f"{np.less_equal(errors, 8).sum()} within 8 px, {np.isinf(errors).sum()} refused, "
        f"quality {min(qualities):.1f} to {max(qualities):.1f}, "
        f"{np.median(seconds):.2f} s per pair, at most {max(seconds):.2f} s\n"
        f"unrelated: {sum(not fit.matches for fit in unrelated)} of {len(unrelated)} refused, "
        f"quality at most {max(fit.quality for fit in unrelated):.1f}"
    )


def measure_stitching(frames: list[Frame]) -> None:
    """Time the stitching, and then check it against GPS tags that it was not given."""
    start = time.process_time()
    flight = stitch(frames, Cameras())
    flight.mosaic()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20  # Linux counts in KiB.
    print("stitch:", *flight.summary(), f"{time.process_time() - start:.0f} s, {peak:.2f} GiB.")

    features = [matching.describe(decode(frame.path)) for frame in frames]
    placed = place(features, [None] * len(frames)).homographies
    centres = [
        geometry.project(homography, geometry.centre(frames[index].size))
        for index, homography in placed.items()
    ]
    fit = gps.georeference(np.array(centres), [frames[index].position for index in placed])
    print(f"without GPS: {len(placed)} placed, {fit.error:.1f} m (RMS) from the withheld tags")


def find_marks(visible: np.ndarray | None, thermal: np.ndarray) -> list[Sighting]:
    """Detect the red paint on grey frames, and nothing else, so that only merging is measured."""
    red = thermal[..., 0].astype(int) - thermal[..., -1] > 128
    blobs = cv2.connectedComponentsWithStats(red.astype(np.uint8))[2][1:]
    return [Sighting("mark", 1.0, (x, y, x + w, y + h)) for x, y, w, h, _ in blobs.tolist()]


def paint_marks(frame: Frame, marks: np.ndarray, path: Path) -> np.ndarray:
    """Save a frame with red dots at these mosaic points, and return the dots' frame pixels."""
    image = geometry.grey(decode(frame.path))[..., None].repeat(3, axis=2)
    dots = geometry.project(np.linalg.inv(frame.to_mosaic), marks)
    dots += MARK_HEIGHT * (dots - geometry.centre(frame.size))  # Parallax.
    for dot in np.rint(dots).astype(int).tolist():
        cv2.circle(image, dot, 4, (255, 0, 0), -1)
    with Image.open(frame.path) as original:
        Image.fromarray(image).save(path, exif=original.getexif(), compress_level=1)
    return dots


def measure_merging(frames: list[Frame]) -> None:
    """Paint raised marks at places on the mosaic, and count how often `inspect` reports each."""
    if all(frame.to_mosaic is None for frame in frames):
        stitch(frames, Cameras())
    placed = [frame for frame in frames if frame.to_mosaic is not None]
    random = np.random.default_rng(0)
    marks = []
    for frame in random.choice(placed, min(MARKS, len(placed)), replace=False):
        marks.append(geometry.project(frame.to_mosaic, random.uniform(0.1, 0.9, 2) * frame.size))

    with tempfile.TemporaryDirectory() as folder:
        dots_in_file = {}
        for index, frame in enumerate(placed):
            name = f"{index}.png"
            dots_in_file[name] = paint_marks(frame, np.array(marks), Path(folder, name))
        findings = inspect(Path(folder), Path(folder, "out"), find_marks).findings

    reports = np.zeros(len(marks), int)
    for finding in findings:
        centre = np.reshape(finding.sighting.box, (2, 2)).mean(axis=0)
        dots = dots_in_file[finding.frame.path.name]
        reports[np.linalg.norm(dots - centre, axis=1).argmin()] += 1
    print(
        f"merge: {len(marks)} marks, {sum(finding.seen for finding in findings)} sightings; "
        f"{(reports == 1).sum()} reported once, {(reports > 1).sum()} more often, "
        f"{(reports == 0).sum()} missed"
    )


def measure_blur(frames: list[Frame]) -> None:
    """Smear every tenth frame along x, as the drone's motion would, and count those dropped."""
    images = [decode(frame.path) for frame in frames]
    values = [sharpness(image) for image in images]
    lowest = min(relative_sharpness(values))
    print(f"blur: the least sharp frame has {lowest:.0%} of its neighbours'")
    for length in (3, 5, 9):
        smeared = list(values)
        smeared[::10] = [sharpness(decode(cv2.blur(image, (length, 1)))) for image in images[::10]]
        dropped = np.less(relative_sharpness(smeared), BLURRED)
        print(
            f"  smeared by {length} px: {dropped[::10].sum()} of {len(dropped[::10])} dropped, "
            f"and {dropped.sum() - dropped[::10].sum()} sharp ones"
        )


def main() -> None:
    steps = {
        "stitch": measure_stitching,
        "merge": measure_merging,
        "register": measure_registration,
        "blur": measure_blur,
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("flight", type=Path, help="a folder of registered pairs with GPS tags")
    parser.add_argument("steps", nargs="*", help=f"some of {', '.join(steps)} (default: all)")
    args = parser.parse_args()
    if unknown := set(args.steps) - set(steps):
        parser.error(f"unknown step {unknown.pop()!r}")
    cv2.setNumThreads(1)
    frames, _ = find_frames([args.flight])
    for name, measure in steps.items():
        if name in (args.steps or steps):
            measure(frames)


if __name__ == "__main__":
    main()
