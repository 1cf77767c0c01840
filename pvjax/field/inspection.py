"""A folder of frames in; a mosaic, findings and a page out."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Any, TypeVar

from pvjax.errors import InputError
from pvjax.field.findings import Finder, Finding, OnTemperatures, merge
from pvjax.field.flight import MEGAPIXELS, Flight, register_flight, stitch
from pvjax.field.frames import Cameras, Frame, find_frames, problems
from pvjax.field.maps import geojson, kml, rounded
from pvjax.field.modules import records
from pvjax.field.modules.examiner import Examiner
from pvjax.field.modules.plant import Missed, Module, Sample, findings_of, missed, survey
from pvjax.field.page import MOSAIC, VISIBLE_MOSAIC, page
from pvjax.field.pictures import check_output, is_mosaic, write_mosaic, write_world_file
from pvjax.field.progress import track
from pvjax.field.temperatures import said_of
from pvjax.report.text import csv_text
from pvjax.storage.files import write_atomic

PAGE = "report.html"
MODULE_TEXTS = ("modules.csv", "modules.geojson")
TEXTS = (PAGE, "findings.csv", "findings.geojson", "findings.kml", "frames.csv", "flight.json")
COLUMNS = (
    *("id", "label", "score", "seen", "covered", "longitude", "latitude", "accuracy_m"),
    *("mosaic_x", "mosaic_y", "frame", "x0", "y0", "x1", "y1"),
)
MODULE_COLUMNS = (
    *("module", "table", "row", "column", "delta_k", "severity", "pattern", "cause", "string"),
    "modules",
)
"""What a finding has besides, if it is a module or a string."""
NO_MODULES = (
    "No modules were found, so none was checked. They should be about 20 to 200 pixels long, "
    "with their seams in sight."
)
Result = TypeVar("Result")


@dataclass(frozen=True)
class Inspection:
    """`findings` is None if no model was given. `problems` names each file that was left out.

    `modules` is None unless an `Examiner` searched. Then `faulty` has the module of each finding,
    and `uninspected` the panel area that has no modules.
    """

    flight: Flight
    findings: list[Finding] | None
    summary: list[str]
    problems: list[str]
    modules: list[Module] | None = None
    faulty: list[Module] | None = None
    uninspected: Sequence[Missed] = ()

    def rows(self) -> list[dict[str, Any]]:
        rows = [_row(number, each) for number, each in enumerate(self.findings or [], 1)]
        for row, finding, module in zip(rows, self.findings or [], self.faulty or [], strict=False):
            record = records.in_plant(module, self.flight) | {"modules": finding.modules}
            row |= {key: record[key] for key in MODULE_COLUMNS}
        return rows


def inspect(
    folder: Path,
    out: Path,
    finder: Finder | Examiner | None = None,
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
    findings, modules, faulty, gaps, said = None, None, None, [], []
    if isinstance(finder, Examiner):
        seen = _look(flight, lambda f: Sample(f, finder.find(cameras.thermal(f))), summary)
        samples = [sample for _, sample in seen]
        modules = survey(flight, samples, finder)
        found, gaps = findings_of(modules, flight), missed(samples, modules)
        summary += _counts(modules, len(found), gaps, finder.irradiance)
        findings, faulty = [finding for finding, _ in found], [module for _, module in found]
        said = [] if modules or all(frame.failed for frame in frames) else [NO_MODULES]
        said += map(_gap_warning, gaps)
    elif finder:
        encoding = finder.encoding if isinstance(finder, OnTemperatures) else None
        sighted = _look(
            flight, lambda f: finder(cameras.registered(f), cameras.read(f, encoding)), summary
        )
        findings = merge([(frame, each) for frame, found in sighted for each in found], flight)
    said += flight.warnings + problems(frames, spare)
    inspection = Inspection(flight, findings, summary, said, modules, faulty, gaps)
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
    for name in (*TEXTS, *MODULE_TEXTS, MOSAIC, VISIBLE_MOSAIC):
        check_output(out / name, images + lenses)


def _counts(
    modules: list[Module], findings: int, gaps: list[Missed], irradiance: float
) -> list[str]:
    doubted, tables = sum(m.verdict.look_again for m in modules), len({m.table for m in modules})
    summary = [
        f"Modules: {len(modules):,}. Tables: {tables:,}. Findings: {findings:,}. "
        f"Look again: {doubted:,}. Not inspected: about {sum(gap.modules for gap in gaps):,}."
    ]
    if loose := sum(module.centre is None for module in modules):
        summary.append(f"{loose:,} modules are in frames off the mosaic, and may be listed again.")
    if any(module.crop.kelvin for module in modules):
        summary.append(f"Severity is for a survey at {irradiance:g} W/m².")
    return summary


def _gap_warning(gap: Missed) -> str:
    note = f"shows panels that were not inspected, with room for about {gap.modules:,} modules."
    if gap.frames[0].to_mosaic is not None:
        return f"The mosaic {note} The map marks them."
    return said_of([f.name for f in gap.frames], f"{note} `pvjax modules --out` draws them.")


def _look(
    flight: Flight, search: Callable[[Frame], Result], summary: list[str]
) -> list[tuple[Frame, Result]]:
    """Frames off the mosaic are searched too: a fault listed twice beats one never listed."""
    seen = []
    for frame in track([frame for frame in flight.frames if frame.usable], "Looking for faults"):
        try:
            found = search(frame)
        except InputError as error:
            frame.note(f"{frame.name} was not searched: {error}", failed=True)
        else:
            seen.append((frame, found))
    summary.append(f"Searched {len(seen):,} of {len(flight.frames):,} frames for faults.")
    return seen


def _write(inspection: Inspection, name: str, out: Path) -> None:
    flight, rows = inspection.flight, inspection.rows()
    write_mosaic(out / MOSAIC, flight.mosaic(), flight.georeference)
    visible = flight.visible_mosaic()
    if visible is not None:
        write_mosaic(out / VISIBLE_MOSAIC, visible, flight.georeference)
    elif is_mosaic(out / VISIBLE_MOSAIC):  # Of an earlier flight.
        (out / VISIBLE_MOSAIC).unlink()
        write_world_file(out / VISIBLE_MOSAIC, None)
    findings, modules = inspection.findings, inspection.modules
    columns = COLUMNS if modules is None else COLUMNS + MODULE_COLUMNS
    data = (
        csv_text(rows) or ",".join(columns) + "\r\n",
        geojson(rows),
        kml(name, rows),
        csv_text([_frame_row(frame) for frame in flight.frames]),
        json.dumps(flight.document()),
    )
    texts = dict(zip(TEXTS[1:], data, strict=True))
    if modules is not None or _lists_modules(out / MODULE_TEXTS[0]):  # Of an earlier run.
        texts |= zip(MODULE_TEXTS, _module_texts(modules or [], flight), strict=True)
    texts[PAGE] = page(
        name=name,
        flight=flight,
        findings=None if findings is None else list(zip_longest(findings, inspection.faulty or [])),
        modules=modules,
        uninspected=inspection.uninspected,
        summary=inspection.summary,
        problems=inspection.problems,
        files=sorted(texts),
        has_visible=visible is not None,
    )
    for file, text in texts.items():
        write_atomic(out / file, text)


def _module_texts(modules: list[Module], flight: Flight) -> tuple[str, str]:
    rows = [records.in_plant(module, flight) for module in modules]
    rings = [records.footprint(module, flight) for module in modules]
    return csv_text(rows) or ",".join(records.COLUMNS) + "\r\n", geojson(rows, rings)


def _lists_modules(path: Path) -> bool:
    return path.is_file() and ",".join(records.COLUMNS[:12]).encode() in path.read_bytes()[:1000]


def _row(number: int, finding: Finding) -> dict[str, Any]:
    sighting = finding.sighting
    values = (
        *(number, sighting.label, round(float(sighting.score), 4), finding.seen, finding.covered),
        *rounded(finding.position, 7),
        finding.accuracy and round(finding.accuracy, 1),
        *rounded(finding.centre, 1),
        finding.frame.name,
        *rounded(sighting.box, 1),
    )
    return dict(zip(COLUMNS, values, strict=True))


def _frame_row(frame: Frame) -> dict[str, Any]:
    longitude, latitude = rounded(frame.position, 7)
    return {
        "frame": frame.name,
        "visible": frame.visible,
        "status": frame.status,
        "sharpness": frame.sharpness and round(frame.sharpness, 2),
        "longitude": longitude,
        "latitude": latitude,
        "problem": frame.problem,
    }
