"""Turn modules and their verdicts into plain dicts, for JSON, CSV and printed tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pvjax.field.findings import Finding, locate
from pvjax.field.flight import Flight
from pvjax.field.maps import round_coordinates
from pvjax.field.modules import grid
from pvjax.field.modules.plant import Module
from pvjax.field.modules.verdict import Verdict

CORNER_COLUMNS = ("x1", "y1", "x2", "y2", "x3", "y3", "x4", "y4")
COLUMNS = (
    *("module", "table", "row", "column", "label", "score", "faulty", "delta_k", "severity"),
    *("celsius", "views", "longitude", "latitude", "accuracy_m", "mosaic_x", "mosaic_y", "frame"),
    *CORNER_COLUMNS,
    *("pattern", "look_again", "cause", "string"),
)
"""The columns of a flight's `modules.csv`."""
FINDING_COLUMNS = (
    *("module", "table", "row", "column", "delta_k", "severity", "pattern", "cause", "string"),
    *("modules", "outlined"),
)
"""The columns that `findings.csv` gains when the search is by modules."""
Row = dict[str, Any]


def module_entry(corners: np.ndarray, verdict: Verdict) -> Row:
    """Return one entry of a frame's `modules` in the JSON output of `pvjax modules`."""
    return {
        "corners": corners.round(1).tolist(),
        **_verdict_fields(verdict),
        "pattern": verdict.pattern,
        "look_again": verdict.look_again,
        "outlined": verdict.outlined,
    }


def rows_per_frame(frames: Sequence[Row]) -> list[Row]:
    """Summarize the JSON output of `pvjax modules` as a row per frame, with its worst fault."""
    rows = []
    for frame in frames:
        if "error" in frame:
            rows.append(frame)
            continue
        faulty = [module for module in frame["modules"] if module["faulty"]]
        row = {
            "path": frame["path"],
            "modules": sum(module["outlined"] for module in frame["modules"]),
            "faulty": len(faulty),
            "look_again": sum(module["look_again"] for module in frame["modules"]),
            "uninspected": frame["uninspected"],
        }
        if faulty:
            worst = faulty[0]
            x, y = np.mean(worst["corners"], axis=0).round().astype(int).tolist()
            row |= {"worst": worst["label"], "score": worst["score"], "delta_k": worst["delta_k"]}
            row |= {"x": x, "y": y, "pattern": worst["pattern"]}
        rows.append(row)
    return rows


def rows_per_module(frames: Sequence[Row]) -> list[Row]:
    """Flatten that output to a row per module, followed by a row per unreadable frame."""
    rows = []
    for frame in frames:
        for module in frame.get("modules", ()):
            row = {"path": frame["path"]}
            row |= {key: module[key] for key in ("label", "score", "faulty", "delta_k")}
            row |= zip(CORNER_COLUMNS, np.ravel(module["corners"]).tolist(), strict=True)
            row |= {key: module[key] for key in ("pattern", "look_again", "outlined")}
            rows.append(row)
    return rows + [frame for frame in frames if "error" in frame]


def plant_row(module: Module, flight: Flight) -> Row:
    """Return a module's row of `modules.csv`, with the keys of `COLUMNS`."""
    view, crop = module.views[0], module.crop
    position, accuracy = locate(flight, view.frame, module.centre)
    longitude, latitude = round_coordinates(position, 7)
    mosaic_x, mosaic_y = round_coordinates(module.centre, 1)
    corners = round_coordinates(grid.corners(view.outline).ravel(), 1)
    excess = crop.to_kelvin(crop.median_excess)
    return {
        "module": module.name,
        "table": module.table,
        "row": module.row,
        "column": module.column,
        **_verdict_fields(module.verdict),
        "severity": module.verdict.severity,
        "celsius": None if excess is None else round((crop.neighbour_celsius or 0) + excess, 1),
        "views": len(module.views),
        "longitude": longitude,
        "latitude": latitude,
        "accuracy_m": accuracy and round(accuracy, 1),
        "mosaic_x": mosaic_x,
        "mosaic_y": mosaic_y,
        "frame": view.frame.name,
        **dict(zip(CORNER_COLUMNS, corners, strict=True)),
        "pattern": module.verdict.pattern,
        "look_again": module.verdict.look_again,
        "cause": module.cause,
        "string": module.string,
    }


def finding_fields(finding: Finding, verdict: Verdict, module: Module | None) -> Row:
    """Return a finding's `FINDING_COLUMNS`. A hot spot without a module has no address."""
    row: Row = dict.fromkeys(FINDING_COLUMNS)
    row |= {"delta_k": _verdict_fields(verdict)["delta_k"], "severity": verdict.severity}
    row |= {"pattern": verdict.pattern, "modules": finding.modules, "outlined": verdict.outlined}
    if module:
        row |= {"module": module.name, "table": module.table, "row": module.row}
        row |= {"column": module.column, "cause": module.cause, "string": module.string}
    return row


def footprint(module: Module, flight: Flight) -> list[list[float | None]] | None:
    """Return a module's outline as a GeoJSON ring, or None if its position is unknown."""
    corners = module.views[0].mosaic_corners
    if flight.georeference is None or corners is None:
        return None
    # RFC 7946 asks for a closed ring that runs anticlockwise.
    positions = [flight.georeference.locate(corners[index]) for index in (0, 3, 2, 1, 0)]
    return [round_coordinates(position, 8) for position in positions]


def _verdict_fields(verdict: Verdict) -> Row:
    return {
        "label": verdict.label,
        "score": round(verdict.score, 4),
        "faulty": verdict.faulty,
        "delta_k": verdict.delta_k and round(verdict.delta_k, 1),
    }
