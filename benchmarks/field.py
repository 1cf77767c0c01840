"""Measure registration, stitching and merging on a flight whose pairs are already registered.

    python benchmarks/field.py FLIGHT [stitch] [merge] [register] [blur]

Times are CPU seconds, with OpenCV on one thread.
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

EVERY = 2
"""Registration takes every second pair."""
FAR = 40
"""Metres between two frames that share no ground."""
MARKS = 60
HEIGHT = 0.04
"""Of a painted mark above the ground, as a share of the camera's: 1.6 m under 41 m."""


def disturb(visible: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Scaled by 0.7 to 1.4, turned by ±5°, shifted by ±40 px, then enlarged 1 to 4 times."""
    size, times = geometry.size_of(visible), int(random.integers(1, 5))
    factor = random.uniform(0.7, 1.4) * np.exp(1j * np.radians(random.uniform(-5, 5)))
    middle = geometry.centre(size)
    matrix = geometry.similarity(factor, middle, middle + random.uniform(-40, 40, 2))
    matrix = geometry.scaling(times, times) @ matrix
    warped = cv2.warpPerspective(visible, matrix, (size[0] * times, size[1] * times))
    return decode(warped), matrix


def registration(frames: list[Frame]) -> None:
    random = np.random.default_rng(0)
    frames = [frame for frame in frames if frame.visible]
    tags = [gps.read_position(frame.path) for frame in frames]
    metres = gps.to_metres(tags, tags[0])
    errors, qualities, strangers, seconds = [], [], [], []
    for index in range(0, len(frames), EVERY):
        thermal = decode(frames[index].path)
        visible, truth = disturb(decode(frames[index].visible), random)
        start = time.process_time()
        found = register(visible, thermal)
        seconds.append(time.process_time() - start)
        overlap = geometry.coverage(
            geometry.size_of(visible), np.linalg.inv(truth), geometry.size_of(thermal)
        )
        grid = np.argwhere(overlap)[::97, ::-1]
        error = np.linalg.norm(geometry.project(found.homography @ truth, grid) - grid, axis=1)
        errors.append(np.median(error) if found.matches else np.inf)
        qualities.append(found.quality)

        other = random.choice(np.flatnonzero(np.hypot(*(metres - metres[index]).T) > FAR))
        strangers.append(register(disturb(decode(frames[other].visible), random)[0], thermal))
    within = np.less_equal(errors, 8)
    print(
        f"register: {len(errors)} pairs, median error {np.median(errors):.1f} px, "
        f"{within.sum()} within 8 px, {np.isinf(errors).sum()} refused, "
        f"quality {min(qualities):.1f} to {max(qualities):.1f}, "
        f"{np.median(seconds):.2f} s a pair, at most {max(seconds):.2f} s\n"
        f"unrelated: {sum(not each.matches for each in strangers)} of {len(strangers)} refused, "
        f"quality at most {max(each.quality for each in strangers):.1f}"
    )


def stitching(frames: list[Frame]) -> None:
    start = time.process_time()
    flight = stitch(frames, Cameras())
    flight.mosaic()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20  # Linux counts in KiB.
    print("stitch:", *flight.summary(), f"{time.process_time() - start:.0f} s, {peak:.2f} GiB.")

    # With the tags withheld, agreement with them is an independent check.
    features = [matching.describe(decode(frame.path)) for frame in frames]
    placed = place(features, [None] * len(frames)).homographies
    centres = [geometry.project(h, geometry.centre(frames[i].size)) for i, h in placed.items()]
    fit = gps.georeference(np.array(centres), [frames[index].position for index in placed])
    print(f"without GPS: {len(placed)} placed, {fit.error:.1f} m (RMS) from the withheld tags")


def find_marks(visible: np.ndarray | None, thermal: np.ndarray) -> list[Sighting]:
    """Sees the red paint on grey frames and nothing else, so that merging alone is measured."""
    red = thermal[..., 0].astype(int) - thermal[..., -1] > 128
    stats = cv2.connectedComponentsWithStats(red.astype(np.uint8))[2][1:]
    return [Sighting("mark", 1.0, (x, y, x + w, y + h)) for x, y, w, h, _ in stats.tolist()]


def merging(frames: list[Frame]) -> None:
    """Paints raised marks at places of one mosaic, and inspects the painted frames afresh."""
    if all(frame.to_mosaic is None for frame in frames):
        stitch(frames, Cameras())
    placed = [frame for frame in frames if frame.to_mosaic is not None]
    random = np.random.default_rng(0)
    marks = np.array(
        [
            geometry.project(frame.to_mosaic, random.uniform(0.1, 0.9, 2) * frame.size)
            for frame in random.choice(placed, min(MARKS, len(placed)), replace=False)
        ]
    )
    with tempfile.TemporaryDirectory() as folder:
        painted = {}
        for index, frame in enumerate(placed):
            image = geometry.grey(decode(frame.path))[..., None].repeat(3, axis=2)
            spots = geometry.project(np.linalg.inv(frame.to_mosaic), marks)
            spots += HEIGHT * (spots - geometry.centre(frame.size))
            for spot in np.rint(spots).astype(int).tolist():
                cv2.circle(image, spot, 4, (255, 0, 0), -1)
            painted[f"{index}.png"] = spots
            with Image.open(frame.path) as original:
                tags = original.getexif()
                Image.fromarray(image).save(
                    Path(folder, f"{index}.png"), exif=tags, compress_level=1
                )
        findings = inspect(Path(folder), Path(folder, "out"), find_marks).findings
    counts = np.zeros(len(marks), int)
    for finding in findings:
        seen = np.reshape(finding.sighting.box, (2, 2)).mean(axis=0)
        counts[np.linalg.norm(painted[finding.frame.path.name] - seen, axis=1).argmin()] += 1
    print(
        f"merge: {len(marks)} marks, {sum(finding.seen for finding in findings)} sightings; "
        f"{(counts == 1).sum()} reported once, {(counts > 1).sum()} more often, "
        f"{(counts == 0).sum()} missed"
    )


def blurring(frames: list[Frame]) -> None:
    """Smears every tenth frame along x, as the drone's motion would."""
    images = [decode(frame.path) for frame in frames]
    values = [sharpness(image) for image in images]
    print(
        f"blur: the least sharp frame has {min(relative_sharpness(values)):.0%} of its neighbours'"
    )
    for length in (3, 5, 9):
        smeared = list(values)
        smeared[::10] = [sharpness(decode(cv2.blur(image, (length, 1)))) for image in images[::10]]
        dropped = np.less(relative_sharpness(smeared), BLURRED)
        print(
            f"  smeared by {length} px: {dropped[::10].sum()} of {len(dropped[::10])} dropped, "
            f"and {dropped.sum() - dropped[::10].sum()} sharp ones"
        )


def main() -> None:
    steps = {"stitch": stitching, "merge": merging, "register": registration, "blur": blurring}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("flight", type=Path, help="a folder of registered pairs with GPS tags")
    parser.add_argument("steps", nargs="*", help=f"some of {', '.join(steps)} (default: all)")
    args = parser.parse_args()
    if unknown := set(args.steps) - set(steps):
        parser.error(f"unknown step {unknown.pop()!r}")
    cv2.setNumThreads(1)
    frames, _ = find_frames([args.flight])
    for name, step in steps.items():
        if name in (args.steps or steps):
            step(frames)


if __name__ == "__main__":
    main()
