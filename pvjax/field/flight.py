"""Work out a flight's geometry: where each frame lies on the mosaic, and on Earth.

`stitch` places the thermal frames. `register_flight` then aligns the visible photos with them.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from pvjax import console
from pvjax.console import count
from pvjax.errors import InputError
from pvjax.field import geometry, gimbal, gps, matching, registration
from pvjax.field.frames import Cameras, Frame
from pvjax.field.mosaic import Canvas
from pvjax.field.placement import place
from pvjax.field.progress import about_files, track
from pvjax.field.sharpness import BLURRED, relative_sharpness, sharpness
from pvjax.thermal.frame import NO_DEGREES, Scale, Thermogram, common_scale
from pvjax.thermal.tags import Tags, read_tags

FORMAT_VERSION = 1
"""The version of `flight.json`. It rises when a field changes its meaning."""
MEGAPIXELS = 64.0
MAX_SIDE = 32_000
"""Browsers show no image with a longer side."""
POOLED_PAIRS = 12
"""How many visible and thermal pairs are registered to find the transform for all of them."""


@dataclass(frozen=True)
class Flight:
    """A stitched flight.

    Attributes:
        frames: Every frame, whether it was placed or not.
        cameras: The reader of their pixels.
        size: The mosaic's width and height.
        scale: Mosaic pixels per frame pixel. It is under 1 if the mosaic had to be shrunk.
        errors: The reprojection error of every match, in frame pixels.
        georeference: Where the mosaic lies on Earth, if the GPS tags show that.
        levels: For each unit of measurement ("celsius" or "counts"), the values that are black and
            white in all frames.
        warnings: Messages about the flight as a whole.
    """

    frames: list[Frame]
    cameras: Cameras
    size: geometry.Size
    scale: float
    errors: np.ndarray
    georeference: gps.Georeference | None
    levels: dict[str, Scale] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def picture(self, frame: Frame) -> np.ndarray:
        """Render a frame white-hot on the flight's common scale, as uint8 [H, W, 1].

        If most of the flight's frames are in colours of no known palette, every frame is returned
        as it is read, with 1 or 3 channels.
        """
        if 2 * sum(each.unit == "colour" for each in self.frames) > len(self.frames):
            return self.cameras.read(frame)
        thermogram = self.cameras.thermal(frame)
        return thermogram.picture(self.levels.get(thermogram.unit))

    def mosaic(self) -> np.ndarray:
        """Blend the placed thermal frames into one image, uint8 [H, W, 1 or 3]."""
        canvas = Canvas(self.size)
        for frame in track(self.frames, "Blending frames"):
            if frame.to_mosaic is not None:
                canvas.add(self.picture(frame), frame.to_mosaic)
        return canvas.pixels

    def visible_mosaic(self) -> np.ndarray | None:
        """Blend the registered visible photos on the same pixels. None if there are none."""
        canvas = None
        for frame in track(self.frames, "Blending visible frames"):
            if frame.to_mosaic is None:
                continue
            visible = self.cameras.registered(frame)
            if visible is not None:
                canvas = canvas or Canvas(self.size)
                canvas.add(visible, frame.to_mosaic)
        return canvas.pixels if canvas else None

    def summary(self) -> list[str]:
        """Describe the stitching to the user, one sentence per line."""
        placed = sum(frame.status == "placed" for frame in self.frames)
        width, height = self.size
        total = count(len(self.frames), "frame")
        lines = [f"Placed {placed:,} of {total} on {width}×{height} pixels."]

        frames_per_clip = Counter(frame.path for frame in self.frames if frame.page is not None)
        for path, number in frames_per_clip.items():
            lines.append(
                f"Took {count(number, 'frame')} of {path}, "
                "leaving out pages whose view had hardly moved."
            )
        duplicates = [str(path) for frame in self.frames for path in frame.copies]
        if duplicates:
            note = "repeats another file's exposure, which counts once."
            lines.append(about_files(duplicates, note))
        if "celsius" in self.levels:
            low, high = self.levels["celsius"]
            lines.append(f"The mosaic runs from {low:.1f} °C (black) to {high:.1f} °C (white).")
        if self.errors.size:
            median, high = np.percentile(self.errors, [50, 95])
            lines.append(f"Reprojection error: median {median:.1f} px, 95% within {high:.1f} px.")
        if fit := self.georeference:
            lines.append(
                f"Frame centres agree with their GPS tags to {fit.error:.1f} m (RMS), "
                f"at {100 * fit.metres_per_pixel:.1f} cm per pixel."
            )
        return lines

    def document(self) -> dict[str, Any]:
        """Return the contents of `flight.json`."""
        georeference = None
        if fit := self.georeference:
            georeference = {
                "origin": fit.origin,
                "to_metres": fit.to_metres.tolist(),
                "error_m": fit.error,
                "accuracy_m": fit.accuracy,
            }
        return {
            "format_version": FORMAT_VERSION,
            "size": self.size,
            "scale": self.scale,
            "reprojection_px": float(np.median(self.errors)) if self.errors.size else None,
            "celsius": self.levels.get("celsius"),
            "georeference": georeference,
            "frames": [_frame_document(frame) for frame in self.frames],
        }


@dataclass(frozen=True)
class _Scan:
    """What one pass over the pixels gives: key points by frame name, and two fields of `Flight`."""

    features: dict[str, matching.Features]
    levels: dict[str, Scale]
    warnings: list[str]


def stitch(
    frames: list[Frame],
    cameras: Cameras,
    megapixels: float = MEGAPIXELS,
    drop_blurred: bool = False,
) -> Flight:
    """Place the frames on one mosaic.

    Args:
        frames: The frames in the order of the flight. They are updated in place with their status,
            their homography and any problem.
        cameras: The reader of their pixels.
        megapixels: A larger mosaic is shrunk to this size.
        drop_blurred: Whether to leave out frames that are much less sharp than their neighbours.

    Raises:
        InputError: If no frame can be read, or `megapixels` is too small.
    """
    if not megapixels >= 0.01:
        raise InputError(f"--max-megapixels is {megapixels:g}. Give 0.01 or more.")
    scan = _scan_frames(frames, cameras)
    for frame in frames:
        if drop_blurred and frame.sharpness is not None and frame.sharpness < BLURRED:
            frame.status = "blurred"
            frame.note(_blur_message(frame.name, frame.sharpness))

    # Undo any tilt of the gimbal, and place the rectified frames.
    usable = [frame for frame in frames if frame.usable]
    features = [scan.features[frame.name] for frame in usable]
    tags = [frame.tags or Tags() for frame in usable]
    rectifications = gimbal.rectifications(features, tags)
    targets, tilt_errors = zip(*map(gimbal.ground_target, tags), strict=True)
    placement = place(list(map(matching.transform, features, rectifications)), targets)

    # Record on each frame where it landed.
    indices = list(placement.homographies)
    placed = [(usable[i], placement.homographies[i] @ rectifications[i]) for i in indices]
    to_canvas, size, scale = _fit_canvas(placed, megapixels)
    centres = []
    for frame, to_plane in placed:
        frame.status, frame.to_mosaic = "placed", to_canvas @ to_plane
        centres.append(geometry.project(frame.to_mosaic, geometry.centre(frame.size)))
    for number, island in enumerate(placement.islands, 1):
        for i, homography in island.items():
            usable[i].island = number, homography @ rectifications[i]
    for frame in usable:
        if frame.status == "unplaced":
            frame.note(f"{frame.name} has no certain overlap with the mosaic.", failed=True)

    # Fit the mosaic to the GPS tags.
    fit = gps.georeference(np.array(centres), [targets[i] for i in indices])
    if fit:
        errors = [tilt_errors[i] for i in indices if targets[i]]
        fit = replace(fit, tilt_error=float(np.percentile(errors, 75, method="higher")))
    warnings = scan.warnings
    if tilt_warning := gimbal.warning(tags):
        warnings.append(tilt_warning)
    return Flight(frames, cameras, size, scale, placement.errors, fit, scan.levels, warnings)


def _scan_frames(frames: list[Frame], cameras: Cameras) -> _Scan:
    """Read each frame once, and fill in its size, unit, tags and sharpness."""
    features = {}
    names_by_note = defaultdict(list)
    quantiles_by_unit = defaultdict(list)
    sharpness_by_source = defaultdict(list)
    for frame in track(frames, "Reading frames"):
        try:
            thermogram = cameras.thermal(frame)
        except InputError as error:
            frame.status = "unreadable"
            frame.note(str(error), failed=True)
            continue
        frame.tags = frame.tags or read_tags(frame.path, frame.page or 0)
        frame.size = geometry.size_of(thermogram.values)
        frame.position = frame.tags.position
        frame.unit = thermogram.unit
        features[frame.name] = matching.describe(_matching_picture(thermogram))
        # Sharpness is compared only within one source: a video is softer than a photo, and a
        # picture has been sharpened by the camera.
        source = frame.size, thermogram.measured, frame.page is None
        sharpness_by_source[source].append((frame, sharpness(thermogram.values[..., None])))
        if thermogram.measured:
            quantiles_by_unit[thermogram.unit].append(thermogram.quantiles())
        if thermogram.note not in ("", NO_DEGREES):
            names_by_note[thermogram.note].append(frame.name)
    if not features:
        raise InputError(f"no frame can be read. {frames[0].problem}")

    for members in sharpness_by_source.values():
        fractions = relative_sharpness([value for _, value in members])
        for (frame, _), fraction in zip(members, fractions, strict=True):
            frame.sharpness = fraction

    warnings = [about_files(names, note) for note, names in names_by_note.items()]
    units = Counter(frame.unit for frame in frames if frame.unit)
    if quantiles_by_unit and len(units) > 1:
        kinds = ", ".join(f"{number:,} in {unit}" for unit, number in units.items())
        warnings.append(f"the frames have no common scale ({kinds}). Convert them all alike.")
    levels: dict[str, Scale] = {
        unit: common_scale(quantiles) for unit, quantiles in quantiles_by_unit.items()
    }
    return _Scan(features, levels, warnings)


def _matching_picture(thermogram: Thermogram) -> np.ndarray:
    """Render a frame for matching, clipping a glint or a fire so that the ground keeps contrast."""
    if not thermogram.measured:
        return thermogram.picture()
    low, high = np.percentile(thermogram.quantiles(), [1, 90])
    return thermogram.picture((low, high + (high - low) / 2) if high > low else None)


def register_flight(flight: Flight) -> list[str]:
    """Set `from_visible` on each frame that has a sharp visible partner.

    The two cameras are fixed to each other. So one transform serves all pairs of a rig, that is,
    all pairs with the same image sizes and focal length.

    Returns:
        A sentence on each rig, for the summary.
    """
    rigs = defaultdict(list)
    for frame in track(flight.frames, "Reading visible frames"):
        if not (frame.usable and frame.visible):
            continue
        try:
            image = flight.cameras.read_visible(frame.visible)
        except InputError as error:
            frame.note(str(error), failed=True)
            continue
        rig = geometry.size_of(image), read_tags(frame.visible).focal_length, frame.size
        rigs[rig].append((frame, frame.visible, sharpness(image)))

    lines = []
    for members in rigs.values():
        sharp_pairs = []
        fractions = relative_sharpness([value for _, _, value in members])
        for (frame, visible, _), fraction in zip(members, fractions, strict=True):
            if fraction < BLURRED:
                frame.note(_blur_message(visible, fraction))
            else:
                sharp_pairs.append((frame, visible))
        lines.append(_register_rig(sharp_pairs, flight))
    return lines


def _register_rig(pairs: list[tuple[Frame, Path]], flight: Flight) -> str:
    """Register a few pairs of one rig, and set `from_visible` on all from the pooled result.

    Return a sentence for the summary.
    """
    sample = pairs[:: math.ceil(len(pairs) / POOLED_PAIRS)]
    estimates = [
        registration.register(flight.cameras.read_visible(visible), flight.picture(frame))
        for frame, visible in track(sample, "Registering")
    ]
    pooled = registration.pool(estimates, pairs[0][0].size)
    photos = count(len(pairs), "visible frame")
    if not pooled:
        for frame, visible in pairs:
            frame.note(f"{visible} could not be registered.", failed=True)
        return f"Left out {photos}: no sampled pair matches."

    for frame, _ in pairs:
        frame.from_visible = pooled.homography
    matched = sum(estimate.matches for estimate in estimates)
    return (
        f"Registered {photos}: {matched} of {count(len(sample), 'sampled pair')} matched, "
        f"with a median quality of {pooled.quality:.1f}."
    )


def _fit_canvas(
    placed: Sequence[tuple[Frame, np.ndarray]], megapixels: float
) -> tuple[np.ndarray, geometry.Size, float]:
    """Return the homography onto a canvas that holds every frame, its size, and its scale."""
    corners = np.vstack(
        [geometry.project(to_plane, geometry.corners(frame.size)) for frame, to_plane in placed]
    )
    top_left = np.rint(corners.min(axis=0))
    extent = np.rint(corners.max(axis=0)) - top_left + 1
    scale = float(min(1, np.sqrt(megapixels * 1e6 / extent.prod()), MAX_SIDE / extent.max()))
    width, height = (max(int(side * scale), 1) for side in extent)
    if scale < 1:
        too_long = max(width, height) >= MAX_SIDE - 1
        remedy = "Stitch fewer frames" if too_long else "Raise --max-megapixels"
        console.warn(
            f"the mosaic would be {extent[0]:.0f}×{extent[1]:.0f} pixels, so it is shrunk to "
            f"{width}×{height}. {remedy} for more detail."
        )
    return geometry.scaling(scale, scale) @ geometry.translation(-top_left), (width, height), scale


def _blur_message(name: Path | str, fraction: float) -> str:
    return f"{name} is blurred: it has {fraction:.0%} of its neighbours' sharpness."


def _frame_document(frame: Frame) -> dict[str, Any]:
    """Return a frame's entry in `flight.json`."""
    tags = frame.tags or Tags()
    return {
        "path": str(frame.path),
        "visible": str(frame.visible) if frame.visible else None,
        "status": frame.status,
        "problem": frame.problem,
        "failed": frame.failed,
        "size": frame.size,
        "position": frame.position,
        "sharpness": frame.sharpness,
        "to_mosaic": None if frame.to_mosaic is None else frame.to_mosaic.tolist(),
        "from_visible": None if frame.from_visible is None else frame.from_visible.tolist(),
        "page": frame.page,
        "copies": [str(path) for path in frame.copies],
        "unit": frame.unit,
        "altitude": tags.altitude,
        "pitch": tags.pitch,
        "yaw": tags.yaw,
    }
