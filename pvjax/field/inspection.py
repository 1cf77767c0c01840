"""Inspect a whole flight: turn a folder of frames into a mosaic, findings and an HTML page."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

from pvjax.console import count
from pvjax.errors import InputError
from pvjax.field.findings import Finder, Finding, Sighting, TemperatureFinder, merge
from pvjax.field.flight import MEGAPIXELS, Flight, register_flight, stitch
from pvjax.field.frames import Cameras, Frame, find_frames, input_files, problems
from pvjax.field.maps import geojson, kml, round_coordinates
from pvjax.field.modules import plant, records
from pvjax.field.modules.examiner import Examiner
from pvjax.field.modules.plant import Module, UninspectedArea
from pvjax.field.modules.verdict import Verdict
from pvjax.field.page import MOSAIC, VISIBLE_MOSAIC, Fault, render_page
from pvjax.field.pictures import check_output, is_mosaic, write_mosaic, write_world_file
from pvjax.field.progress import about_files, track
from pvjax.report.text import csv_text
from pvjax.storage.files import write_atomic

PAGE = "report.html"
OUTPUT_FILES = (
    PAGE,
    "findings.csv",
    "findings.geojson",
    "findings.kml",
    "frames.csv",
    "flight.json",
    "modules.csv",
    "modules.geojson",
    MOSAIC,
    VISIBLE_MOSAIC,
)
FINDING_COLUMNS = (
    *("id", "label", "score", "seen", "covered", "longitude", "latitude", "accuracy_m"),
    *("mosaic_x", "mosaic_y", "frame", "x0", "y0", "x1", "y1"),
)
NO_MODULES = (
    "No modules were found, so only hot spots were looked for. Modules should be about 20 to 200 "
    "pixels long, with their seams in sight."
)
Result = TypeVar("Result")


@dataclass(frozen=True)
class Inspection:
    """The result of `inspect`.

    Attributes:
        flight: The frames and their geometry.
        findings: The faults, the worst or most certain first. None if no model was given.
        summary: Sentences on how each step went.
        problems: Warnings, and a message on each file that was left out.
        modules: Every module. None unless an `Examiner` did the search.
        faulty: The module of each finding, in the order of `findings`. A warm string has only its
            middle module here, and a hot spot on no outlined module has None. The whole list is
            None unless an `Examiner` did the search.
        uninspected: The areas of panels in which no modules were found.
        verdicts: The verdict on each finding, likewise.
    """

    flight: Flight
    findings: list[Finding] | None
    summary: list[str]
    problems: list[str]
    modules: list[Module] | None = None
    faulty: list[Module | None] | None = None
    uninspected: Sequence[UninspectedArea] = ()
    verdicts: list[Verdict] | None = None

    def faults(self) -> list[Fault]:
        """Return each finding together with its verdict and its module, if it has them."""
        if self.verdicts is None or self.faulty is None:
            return [Fault(finding) for finding in self.findings or []]
        return list(map(Fault, self.findings or [], self.verdicts, self.faulty))

    def rows(self) -> list[dict[str, Any]]:
        """Return the rows of `findings.csv`, as one dict per finding."""
        rows = []
        for number, fault in enumerate(self.faults(), 1):
            row = _finding_row(number, fault.finding)
            if fault.verdict:
                row |= records.finding_fields(fault.finding, fault.verdict, fault.module)
            rows.append(row)
        return rows


def inspect(
    folder: Path,
    out: Path,
    finder: Finder | Examiner | None = None,
    cameras: Cameras | None = None,
    megapixels: float = MEGAPIXELS,
) -> Inspection:
    """Pair, stitch and register a flight's frames, search them, and write the results.

    Args:
        folder: The flight's files.
        out: The folder for the page, the mosaics and the tables.
        finder: A function from a registered pair of images to a list of `Sighting`s, or an
            `Examiner` that judges each module. With None, no faults are looked for.
        cameras: Lens calibrations and thermal settings. By default there are none.
        megapixels: A larger mosaic is shrunk to this size.

    Raises:
        InputError: If there is no readable frame, or an output would replace an input.
    """
    cameras = cameras or Cameras()
    frames, unused = find_frames([folder])
    _check_outputs(out, folder, input_files(frames, unused), cameras)

    flight = stitch(frames, cameras, megapixels, drop_blurred=True)
    summary = flight.summary() + register_flight(flight)
    if any(frame.visible for frame in frames):
        for frame in frames:
            if frame.visible is None and frame.page is None:
                frame.note(f"{frame.path} has no visible partner.")
    if not flight.georeference:
        summary.append("The mosaic has no position: GPS tags are missing or too close together.")

    if isinstance(finder, Examiner):
        result = _examine_modules(flight, finder)
    elif finder:
        result = _find_boxes(flight, finder)
    else:
        result = Inspection(flight, findings=None, summary=[], problems=[])

    inspection = replace(
        result,
        summary=summary + result.summary,
        problems=result.problems + flight.warnings + problems(frames, unused),
    )
    _write_outputs(inspection, folder.resolve().name, out)
    return inspection


def _check_outputs(out: Path, folder: Path, inputs: list[Path], cameras: Cameras) -> None:
    """Refuse, before any slow step, to write among the frames or over an input."""
    if out.resolve() in {folder.resolve(), *(path.parent.resolve() for path in inputs)}:
        raise InputError(f"{out} holds the flight. Give --out a folder of its own.")
    calibrations = [lens.path for lens in (cameras.lens, cameras.visible_lens) if lens]
    for name in OUTPUT_FILES:
        check_output(out / name, inputs + calibrations)


def _find_boxes(flight: Flight, finder: Finder) -> Inspection:
    """Run a finder on every frame, and merge its sightings into findings.

    The result's `summary` and `problems` cover only this search. `inspect` adds the others.
    """
    encoding = finder.encoding if isinstance(finder, TemperatureFinder) else None

    def find(frame: Frame) -> list[Sighting]:
        return finder(flight.cameras.registered(frame), flight.cameras.read(frame, encoding))

    results, searched = _search_frames(flight, find)
    sightings = []
    for frame, found in results:
        sightings += [(frame, sighting) for sighting in found]
    return Inspection(flight, merge(sightings, flight), summary=[searched], problems=[])


def _examine_modules(flight: Flight, examiner: Examiner) -> Inspection:
    """Find and judge every module of the flight.

    The result's `summary` and `problems` cover only this search. `inspect` adds the others.
    """
    results, searched = _search_frames(
        flight, lambda frame: examiner.find(flight.cameras.thermal(frame))
    )
    samples = [plant.Sample(frame, found) for frame, found in results]
    modules = plant.survey(flight, samples, examiner)
    faults: list[tuple[Finding, Verdict, Module | None]] = []
    for finding, module in plant.findings_of(modules, flight):
        faults.append((finding, module.verdict, module))
    for finding, verdict in plant.unoutlined_findings(samples, modules, flight, examiner):
        faults.append((finding, verdict, None))
    faults.sort(key=lambda fault: plant.finding_rank(fault[0], fault[1]))
    verdicts = [verdict for _, verdict, _ in faults]
    uninspected = plant.uninspected_areas(samples, modules)

    warnings = []
    if not modules and not all(frame.failed for frame in flight.frames):
        warnings.append(NO_MODULES)
    warnings += [_uninspected_warning(area) for area in uninspected]
    return Inspection(
        flight,
        findings=[finding for finding, _, _ in faults],
        summary=[searched, *_module_summary(modules, verdicts, uninspected, examiner)],
        problems=warnings,
        modules=modules,
        faulty=[module for _, _, module in faults],
        uninspected=uninspected,
        verdicts=verdicts,
    )


def _search_frames(
    flight: Flight, search: Callable[[Frame], Result]
) -> tuple[list[tuple[Frame, Result]], str]:
    """Apply `search` to each usable frame. Return the results and a line for the summary.

    Frames that are not on the mosaic are searched too: listing a fault twice is better than
    missing it.
    """
    results = []
    for frame in track([frame for frame in flight.frames if frame.usable], "Looking for faults"):
        try:
            results.append((frame, search(frame)))
        except InputError as error:
            frame.note(f"{frame.name} was not searched: {error}", failed=True)
    return results, f"Searched {len(results):,} of {count(len(flight.frames), 'frame')} for faults."


def _module_summary(
    modules: list[Module],
    findings: list[Verdict],
    uninspected: list[UninspectedArea],
    examiner: Examiner,
) -> list[str]:
    """Count the modules, tables and findings for the summary."""
    tables = len({module.table for module in modules})
    look_again = sum(module.verdict.look_again for module in modules)
    missed = sum(area.modules for area in uninspected)
    not_inspected = f"about {missed:,}" if missed else "0"
    lines = [
        f"Modules: {len(modules):,}. Tables: {tables:,}. Findings: {len(findings):,}. "
        f"Look again: {look_again:,}. Not inspected: {not_inspected}."
    ]
    if unoutlined := sum(not verdict.outlined for verdict in findings):
        lines.append(f"The findings include {count(unoutlined, 'hot spot')} on no outlined module.")
    if off_mosaic := sum(module.centre is None for module in modules):
        lines.append(
            f"Frames off the mosaic show {count(off_mosaic, 'module')}, which may be listed again."
        )
    verdicts = findings + [module.verdict for module in modules]
    if any(verdict.delta_k is not None for verdict in verdicts):
        lines.append(f"Severity is for a survey at {examiner.irradiance:g} W/m².")
    return lines


def _uninspected_warning(area: UninspectedArea) -> str:
    room = count(area.modules, "module")
    note = f"shows panels that were not inspected, with room for about {room}."
    if area.frames[0].to_mosaic is not None:
        return f"The mosaic {note} The map marks them."
    names = [frame.name for frame in area.frames]
    return about_files(names, f"{note} `pvjax modules --out` draws them.")


def _write_outputs(inspection: Inspection, name: str, out: Path) -> None:
    """Write the mosaics, tables, maps and page of the flight `name` into `out`."""
    flight, findings, modules = inspection.flight, inspection.findings, inspection.modules
    write_mosaic(out / MOSAIC, flight.mosaic(), flight.georeference)
    visible_mosaic = flight.visible_mosaic()
    if visible_mosaic is not None:
        write_mosaic(out / VISIBLE_MOSAIC, visible_mosaic, flight.georeference)
    elif is_mosaic(out / VISIBLE_MOSAIC):  # An earlier run wrote it, and it no longer fits.
        (out / VISIBLE_MOSAIC).unlink()
        write_world_file(out / VISIBLE_MOSAIC, None)

    rows = inspection.rows()
    columns = FINDING_COLUMNS if modules is None else FINDING_COLUMNS + records.FINDING_COLUMNS
    texts = {
        "findings.csv": _csv_with_header(rows, columns),
        "findings.geojson": geojson(rows),
        "findings.kml": kml(name, rows),
        "frames.csv": csv_text([_frame_row(frame) for frame in flight.frames]),
        "flight.json": json.dumps(flight.document()),
    }
    # If this run looked for no modules, the list from an earlier run is emptied.
    if modules is not None or _is_module_list(out / "modules.csv"):
        module_rows = [records.plant_row(module, flight) for module in modules or []]
        footprints = [records.footprint(module, flight) for module in modules or []]
        texts["modules.csv"] = _csv_with_header(module_rows, records.COLUMNS)
        texts["modules.geojson"] = geojson(module_rows, footprints)

    texts[PAGE] = render_page(
        name=name,
        flight=flight,
        findings=None if findings is None else inspection.faults(),
        modules=modules,
        uninspected=inspection.uninspected,
        summary=inspection.summary,
        problems=inspection.problems,
        files=sorted(texts),
        has_visible=visible_mosaic is not None,
    )
    for file_name, text in texts.items():
        write_atomic(out / file_name, text)


def _csv_with_header(rows: list[dict[str, Any]], columns: Sequence[str]) -> str:
    """Format rows as CSV. With no rows, there is still a header."""
    return csv_text(rows) or ",".join(columns) + "\r\n"


def _is_module_list(path: Path) -> bool:
    """Return whether a file starts with the header of our `modules.csv`."""
    header = ",".join(records.COLUMNS[:12]).encode()
    return path.is_file() and header in path.read_bytes()[:1000]


def _finding_row(number: int, finding: Finding) -> dict[str, Any]:
    """Return the `FINDING_COLUMNS` of a finding."""
    longitude, latitude = round_coordinates(finding.position, 7)
    mosaic_x, mosaic_y = round_coordinates(finding.centre, 1)
    x0, y0, x1, y1 = round_coordinates(finding.sighting.box, 1)
    return {
        "id": number,
        "label": finding.sighting.label,
        "score": round(float(finding.sighting.score), 4),
        "seen": finding.seen,
        "covered": finding.covered,
        "longitude": longitude,
        "latitude": latitude,
        "accuracy_m": finding.accuracy and round(finding.accuracy, 1),
        "mosaic_x": mosaic_x,
        "mosaic_y": mosaic_y,
        "frame": finding.frame.name,
        "x0": x0,
        "y0": y0,
        "x1": x1,
        "y1": y1,
    }


def _frame_row(frame: Frame) -> dict[str, Any]:
    """Return a frame's row of `frames.csv`."""
    longitude, latitude = round_coordinates(frame.position, 7)
    return {
        "frame": frame.name,
        "visible": frame.visible,
        "status": frame.status,
        "sharpness": frame.sharpness and round(frame.sharpness, 2),
        "longitude": longitude,
        "latitude": latitude,
        "problem": frame.problem,
    }
