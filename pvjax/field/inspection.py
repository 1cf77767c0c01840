"""A folder of frames in; a mosaic, findings and a page out."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pvjax.errors import InputError
from pvjax.field.findings import Finder, Finding, Sighting, merge
from pvjax.field.flight import MEGAPIXELS, Flight, register_flight, stitch
from pvjax.field.frames import Cameras, Frame, find_frames, problems
from pvjax.field.gps import RECEIVER_ERROR
from pvjax.field.page import MOSAIC, VISIBLE_MOSAIC, page
from pvjax.field.pictures import check_output, is_mosaic, write_mosaic
from pvjax.field.progress import track
from pvjax.files import write_atomic
from pvjax.report.text import csv_text

PAGE = "report.html"
TEXTS = (PAGE, "findings.csv", "findings.geojson", "frames.csv", "flight.json")
COLUMNS = (
    *("id", "label", "score", "seen", "covered", "longitude", "latitude", "accuracy_m"),
    *("mosaic_x", "mosaic_y", "frame", "x0", "y0", "x1", "y1"),
)
ACCURACY = (
    "Positions are fitted to the frames' GPS tags. Their accuracy is that fit's RMS error plus "
    f"{RECEIVER_ERROR:g} m assumed for the receiver: an estimate, not a survey. A position with no "
    "accuracy is the camera's, and the fault may lie anywhere in that frame."
)


@dataclass(frozen=True)
class Inspection:
    """`findings` is None if no model was given. `problems` names each file that was left out."""

    flight: Flight
    findings: list[Finding] | None
    summary: list[str]
    problems: list[str]

    def rows(self) -> list[dict[str, Any]]:
        return [_row(number, each) for number, each in enumerate(self.findings or [], 1)]


def inspect(
    folder: Path,
    out: Path,
    finder: Finder | None = None,
    cameras: Cameras | None = None,
    megapixels: float = MEGAPIXELS,
) -> Inspection:
    """Runs every step on a flight, and writes the results into `out`."""
    cameras = cameras or Cameras()
    frames, spare = find_frames([folder])
    _check_out(out, folder, frames, spare, cameras)
    flight = stitch(frames, cameras, megapixels, drop_blurred=True)
    summary = flight.summary() + register_flight(flight)
    if any(frame.visible for frame in frames):
        for frame in frames:
            if frame.visible is None and frame.page is None:
                frame.note(f"{frame.path} has no visible partner.")
    if not flight.georeference:
        summary.append("The mosaic has no position: GPS tags are missing or too close together.")
    findings = None
    if finder:
        seen = _look(flight, finder)
        findings = merge([(frame, each) for frame, found in seen for each in found], flight)
        summary.append(f"Searched {len(seen):,} of {len(frames):,} frames for faults.")
    inspection = Inspection(flight, findings, summary, flight.warnings + problems(frames, spare))
    _write(inspection, folder.resolve().name, out)
    return inspection


def _check_out(
    out: Path, folder: Path, frames: list[Frame], spare: list[Path], cameras: Cameras
) -> None:
    images = [*spare, *(path for frame in frames for path in (frame.path, frame.visible) if path)]
    images += [path for frame in frames for path in frame.copies]
    if out.resolve() in {folder.resolve(), *(image.parent.resolve() for image in images)}:
        raise InputError(f"{out} holds the flight. Give --out a folder of its own.")
    lenses = [lens.path for lens in (cameras.lens, cameras.visible_lens) if lens]
    for name in (*TEXTS, MOSAIC, VISIBLE_MOSAIC):
        check_output(out / name, images + lenses)


def _look(flight: Flight, finder: Finder) -> list[tuple[Frame, list[Sighting]]]:
    """Frames off the mosaic are searched too: a fault listed twice beats one never listed."""
    seen = []
    for frame in track([frame for frame in flight.frames if frame.usable], "Looking for faults"):
        try:
            found = finder(flight.cameras.registered(frame), flight.cameras.read(frame))
        except InputError as error:
            frame.note(f"{frame.name} was not searched: {error}", failed=True)
        else:
            seen.append((frame, found))
    return seen


def _write(inspection: Inspection, name: str, out: Path) -> None:
    flight, rows = inspection.flight, inspection.rows()
    write_mosaic(out / MOSAIC, flight.mosaic())
    visible = flight.visible_mosaic()
    if visible is not None:
        write_mosaic(out / VISIBLE_MOSAIC, visible)
    elif is_mosaic(out / VISIBLE_MOSAIC):  # Of an earlier flight.
        (out / VISIBLE_MOSAIC).unlink()
    texts = (
        page(
            name=name,
            flight=flight,
            findings=inspection.findings,
            summary=inspection.summary,
            problems=inspection.problems,
            accuracy=ACCURACY,
            has_visible=visible is not None,
        ),
        csv_text(rows) or ",".join(COLUMNS) + "\r\n",
        json.dumps(_geojson(rows), indent=1),
        csv_text([_frame_row(frame) for frame in flight.frames]),
        json.dumps(flight.document()),
    )
    for file, text in zip(TEXTS, texts, strict=True):
        write_atomic(out / file, text)


def _row(number: int, finding: Finding) -> dict[str, Any]:
    sighting = finding.sighting
    values = (
        *(number, sighting.label, round(float(sighting.score), 4), finding.seen, finding.covered),
        *_rounded(finding.position, 7),
        finding.accuracy and round(finding.accuracy, 1),
        *_rounded(finding.centre, 1),
        finding.frame.name,
        *_rounded(sighting.box, 1),
    )
    return dict(zip(COLUMNS, values, strict=True))


def _frame_row(frame: Frame) -> dict[str, Any]:
    longitude, latitude = _rounded(frame.position, 7)
    return {
        "frame": frame.name,
        "visible": frame.visible,
        "status": frame.status,
        "sharpness": frame.sharpness and round(frame.sharpness, 2),
        "longitude": longitude,
        "latitude": latitude,
        "problem": frame.problem,
    }


def _geojson(rows: list[dict[str, Any]]) -> dict[str, Any]:
    """RFC 7946: longitude first, and a null geometry for a finding with no position."""
    features = []
    for row in rows:
        point = {"type": "Point", "coordinates": [row["longitude"], row["latitude"]]}
        geometry = None if row["longitude"] is None else point
        features.append({"type": "Feature", "geometry": geometry, "properties": row})
    return {"type": "FeatureCollection", "accuracy": ACCURACY, "features": features}


def _rounded(values: Any, digits: int) -> list[float | None]:
    return [None, None] if values is None else [round(float(value), digits) for value in values]
