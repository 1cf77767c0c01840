"""From files to a flight's geometry: sharpness, stitching and pooled registration."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from pvjax import console
from pvjax.errors import InputError
from pvjax.field import geometry, gimbal, gps, matching, registration
from pvjax.field.frames import Cameras, Frame
from pvjax.field.mosaic import Canvas
from pvjax.field.placement import place
from pvjax.field.progress import track
from pvjax.field.sharpness import BLURRED, relative_sharpness, sharpness
from pvjax.field.temperatures import said_of
from pvjax.thermal.frame import NO_DEGREES, Scale, Thermogram, common_scale
from pvjax.thermal.tags import Tags, read_tags

FORMAT_VERSION = 1
MEGAPIXELS = 64.0
LONGEST_SIDE = 32_000
"""Browsers show no longer image."""
POOLED_PAIRS = 12


@dataclass(frozen=True)
class Flight:
    """The frames on a mosaic of `size`, which has `scale` pixels for each pixel of a frame.

    `errors` holds the reprojection error of every match, in frame pixels. `levels` is the flight's
    one scale: the degrees, or the counts, that are black and white.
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
        """White-hot on the flight's scale. A flight in colours of no palette keeps them."""
        if 2 * sum(each.unit == "colour" for each in self.frames) > len(self.frames):
            return self.cameras.read(frame)
        found = self.cameras.thermal(frame)
        return found.picture(self.levels.get(found.unit))

    def mosaic(self) -> np.ndarray:
        canvas = Canvas(self.size)
        for frame in track(self.frames, "Blending frames"):
            if frame.to_mosaic is not None:
                canvas.add(self.picture(frame), frame.to_mosaic)
        return canvas.pixels

    def visible_mosaic(self) -> np.ndarray | None:
        """The registered visible frames, laid by the thermal frames' transforms."""
        canvas = None
        for frame in track(self.frames, "Blending visible frames"):
            if frame.to_mosaic is not None and (seen := self.cameras.registered(frame)) is not None:
                canvas = canvas or Canvas(self.size)
                canvas.add(seen, frame.to_mosaic)
        return canvas.pixels if canvas else None

    def summary(self) -> list[str]:
        placed = sum(frame.status == "placed" for frame in self.frames)
        width, height = self.size
        lines = [f"Placed {placed} of {len(self.frames)} frames on {width}×{height} pixels."]
        clips = Counter(frame.path for frame in self.frames if frame.page is not None)
        lines += [
            f"Took {count:,} frames of {path}, leaving out pages whose view had hardly moved."
            for path, count in clips.items()
        ]
        if copies := [str(path) for frame in self.frames for path in frame.copies]:
            lines.append(said_of(copies, "repeats another file's exposure, which counts once."))
        if "celsius" in self.levels:
            low, high = self.levels["celsius"]
            lines.append(f"The mosaic runs from {low:.1f} °C (black) to {high:.1f} °C (white).")
        if self.errors.size:
            median, high = np.percentile(self.errors, [50, 95])
            lines.append(f"Reprojection error: median {median:.1f} px, 95% within {high:.1f} px.")
        if fit := self.georeference:
            lines.append(
                f"Frame centres agree with their GPS tags to {fit.error:.1f} m (RMS), "
                f"at {100 * fit.metres_per_pixel:.1f} cm a pixel."
            )
        return lines

    def document(self) -> dict[str, Any]:
        """The geometry as JSON data. `FORMAT_VERSION` rises when a field changes its meaning."""
        fit = self.georeference
        return {
            "format_version": FORMAT_VERSION,
            "size": self.size,
            "scale": self.scale,
            "reprojection_px": float(np.median(self.errors)) if self.errors.size else None,
            "celsius": self.levels.get("celsius"),
            "georeference": fit
            and {
                "origin": fit.origin,
                "to_metres": fit.to_metres.tolist(),
                "error_m": fit.error,
                "accuracy_m": fit.accuracy,
            },
            "frames": [_frame_document(frame) for frame in self.frames],
        }


def stitch(
    frames: list[Frame],
    cameras: Cameras,
    megapixels: float = MEGAPIXELS,
    drop_blurred: bool = False,
) -> Flight:
    """Places the frames, and notes on each what became of it."""
    if not megapixels >= 0.01:
        raise InputError(f"--max-megapixels is {megapixels:g}. Give 0.01 or more.")
    features, levels, warnings = _survey(frames, cameras)
    for frame in frames:
        if drop_blurred and frame.sharpness is not None and frame.sharpness < BLURRED:
            frame.status = "blurred"
            frame.note(_blurred(frame.name, frame.sharpness))

    kept = [frame for frame in frames if frame.usable]
    described = [features[frame.name] for frame in kept]
    tags = [frame.tags or Tags() for frame in kept]
    levellings = gimbal.levellings(described, tags)
    aims, doubts = zip(*map(gimbal.aim, tags), strict=True)
    placement = place(list(map(gimbal.level, described, levellings)), aims)
    indices = list(placement.homographies)
    placed = [(kept[i], placement.homographies[i] @ levellings[i]) for i in indices]
    onto_canvas, size, scale = _canvas(placed, megapixels)
    for frame, matrix in placed:
        frame.status, frame.to_mosaic = "placed", onto_canvas @ matrix
    for number, island in enumerate(placement.islands, 1):
        for i, matrix in island.items():
            kept[i].island = number, matrix @ levellings[i]
    for frame in kept:
        if frame.status == "unplaced":
            frame.note(f"{frame.name} has no certain overlap with the mosaic.", failed=True)

    centres = [geometry.project(onto_canvas @ h, geometry.centre(f.size)) for f, h in placed]
    if fit := gps.georeference(np.array(centres), [aims[i] for i in indices]):
        tagged = [doubts[i] for i in indices if aims[i]]
        fit = replace(fit, tilt_error=float(np.percentile(tagged, 75, method="higher")))
    warnings += filter(None, [gimbal.warning(tags)])
    return Flight(frames, cameras, size, scale, placement.errors, fit, levels, warnings)


def _survey(
    frames: list[Frame], cameras: Cameras
) -> tuple[dict[str, matching.Features], dict[str, Scale], list[str]]:
    """Reads each frame once: its key points by name, the flight's scale, and what to warn of."""
    features, notes, samples, sources = {}, defaultdict(list), defaultdict(list), defaultdict(list)
    for frame in track(frames, "Reading frames"):
        try:
            found = cameras.thermal(frame)
        except InputError as error:
            frame.status = "unreadable"
            frame.note(str(error), failed=True)
            continue
        frame.tags = frame.tags or read_tags(frame.path, frame.page or 0)
        frame.size, frame.position = geometry.size_of(found.values), frame.tags.position
        frame.unit = found.unit
        features[frame.name] = matching.describe(_ground(found))
        # A video is softer than a photo, and a picture has been sharpened.
        source = frame.size, found.measured, frame.page is None
        sources[source].append((frame, sharpness(found.values[..., None])))
        if found.measured:
            samples[found.unit].append(found.sample())
        if found.note not in ("", NO_DEGREES):
            notes[found.note].append(frame.name)
    if not features:
        raise InputError(f"no frame can be read. {frames[0].problem}")
    for members in sources.values():
        shares = relative_sharpness([value for _, value in members])
        for (frame, _), share in zip(members, shares, strict=True):
            frame.sharpness = share

    warnings = [said_of(names, note) for note, names in notes.items()]
    units = Counter(frame.unit for frame in frames if frame.unit)
    if samples and len(units) > 1:
        kinds = ", ".join(f"{count:,} in {unit}" for unit, count in units.items())
        warnings.append(f"the frames have no common scale ({kinds}). Convert them all alike.")
    return features, {unit: common_scale(each) for unit, each in samples.items()}, warnings


def _ground(found: Thermogram) -> np.ndarray:
    """The picture to match on. A glint or a fire may be clipped, and must not flatten the rest."""
    if not found.measured:
        return found.picture()
    low, high = np.percentile(found.sample(), [1, 90])
    return found.picture((low, high + (high - low) / 2) if high > low else None)


def register_flight(flight: Flight) -> list[str]:
    """Gives each frame with a sharp partner its `from_visible`, and says how that went.

    The two cameras are fixed to each other, so a few pairs serve all that have their sizes and
    focal length.
    """
    rigs = defaultdict(list)
    for frame in track(flight.frames, "Reading visible frames"):
        if frame.usable and frame.visible:
            try:
                image = flight.cameras.read_visible(frame.visible)
            except InputError as error:
                frame.note(str(error), failed=True)
                continue
            rig = geometry.size_of(image), read_tags(frame.visible).focal_length, frame.size
            rigs[rig].append((frame, frame.visible, sharpness(image)))

    lines = []
    for (*_, size), members in rigs.items():
        sharp = []
        shares = relative_sharpness([value for _, _, value in members])
        for (frame, path, _), share in zip(members, shares, strict=True):
            if share < BLURRED:
                frame.note(_blurred(path, share))
            else:
                sharp.append((frame, path))
        sample = sharp[:: -(-len(sharp) // POOLED_PAIRS)]
        estimates = [
            registration.register(flight.cameras.read_visible(path), flight.picture(f))
            for f, path in track(sample, "Registering")
        ]
        if pooled := registration.pool(estimates, size):
            for frame, _ in sharp:
                frame.from_visible = pooled.homography
            lines.append(
                f"Registered {len(sharp)} visible frames: {sum(e.matches for e in estimates)} of "
                f"{len(sample)} sampled pairs match, with a median quality of {pooled.quality:.1f}."
            )
        else:
            for frame, path in sharp:
                frame.note(f"{path} could not be registered.", failed=True)
            lines.append(f"Left out {len(sharp)} visible frames: no sampled pair matches.")
    return lines


def _canvas(
    placed: Sequence[tuple[Frame, np.ndarray]], megapixels: float
) -> tuple[np.ndarray, geometry.Size, float]:
    """The matrix onto a canvas that holds every frame, that canvas's size, and its scale."""
    outline = np.vstack([geometry.project(h, geometry.corners(f.size)) for f, h in placed])
    low = np.rint(outline.min(axis=0))
    extent = np.rint(outline.max(axis=0)) - low + 1
    scale = float(min(1, np.sqrt(megapixels * 1e6 / extent.prod()), LONGEST_SIDE / extent.max()))
    width, height = (max(int(side * scale), 1) for side in extent)
    if scale < 1:
        remedy = (
            "Stitch fewer frames"
            if max(width, height) >= LONGEST_SIDE - 1
            else "Raise --max-megapixels"
        )
        console.warn(
            f"the mosaic would be {extent[0]:.0f}×{extent[1]:.0f} pixels, so it is shrunk to "
            f"{width}×{height}. {remedy} for more detail."
        )
    return geometry.scaling(scale, scale) @ geometry.translation(-low), (width, height), scale


def _blurred(path: Path | str, share: float) -> str:
    return f"{path} is blurred: it has {share:.0%} of its neighbours' sharpness."


def _frame_document(frame: Frame) -> dict[str, Any]:
    tags = frame.tags or Tags()
    return {key: value for key, value in vars(frame).items() if key not in ("tags", "island")} | {
        "path": str(frame.path),
        "visible": frame.visible and str(frame.visible),
        "to_mosaic": _nested(frame.to_mosaic),
        "from_visible": _nested(frame.from_visible),
        "copies": [str(path) for path in frame.copies],
        **{key: getattr(tags, key) for key in ("altitude", "pitch", "yaw")},
    }


def _nested(matrix: np.ndarray | None) -> list[list[float]] | None:
    return None if matrix is None else matrix.tolist()
