"""Modules as plain data, for JSON and CSV."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pvjax.field.findings import locate
from pvjax.field.flight import Flight
from pvjax.field.maps import rounded
from pvjax.field.modules import grid
from pvjax.field.modules.examiner import Verdict
from pvjax.field.modules.plant import Module

CORNERS = tuple(f"{axis}{number}" for number in range(1, 5) for axis in "xy")
SHOWN = ("pattern", "look_again")
COLUMNS = (
    *("module", "table", "row", "column", "label", "score", "faulty", "delta_k", "severity"),
    *("celsius", "views", "longitude", "latitude", "accuracy_m", "mosaic_x", "mosaic_y", "frame"),
    *CORNERS,
    *(*SHOWN, "cause", "string"),
)
Row = dict[str, Any]


def in_frame(corners: np.ndarray, verdict: Verdict) -> Row:
    return {"corners": corners.round(1).tolist(), **_judged(verdict), **_shown(verdict)}


def each_frame(frames: Sequence[Row]) -> list[Row]:
    """A row for each frame of `pvjax modules`, with its worst fault."""
    rows = []
    for frame in frames:
        if "error" in frame:
            rows.append(frame)
            continue
        faulty = [module for module in frame["modules"] if module["faulty"]]
        row = {"path": frame["path"], "modules": len(frame["modules"]), "faulty": len(faulty)}
        row["look_again"] = sum(module["look_again"] for module in frame["modules"])
        row["uninspected"] = frame["uninspected"]
        for worst in faulty[:1]:
            x, y = np.mean(worst["corners"], axis=0).round().astype(int).tolist()
            row |= {"worst": worst["label"], "score": worst["score"], "delta_k": worst["delta_k"]}
            row |= {"x": x, "y": y, "pattern": worst["pattern"]}
        rows.append(row)
    return rows


def each_module(frames: Sequence[Row]) -> list[Row]:
    """A row for each module of `pvjax modules`, and for each frame that could not be read."""
    rows = [
        {"path": frame["path"]}
        | {key: value for key, value in module.items() if key not in ("corners", *SHOWN)}
        | dict(zip(CORNERS, np.ravel(module["corners"]).tolist(), strict=True))
        | {key: module[key] for key in SHOWN}
        for frame in frames
        for module in frame.get("modules", ())
    ]
    return rows + [frame for frame in frames if "error" in frame]


def in_plant(module: Module, flight: Flight) -> Row:
    view, crop = module.views[0], module.crop
    position, accuracy = locate(flight, view.frame, module.centre)
    celsius = crop.kelvin and round((crop.celsius or 0) + crop.kelvin * crop.whole, 1)
    values = (
        *(module.name, module.table, module.row, module.column),
        *_judged(module.verdict).values(),
        *(module.verdict.severity, celsius, len(module.views)),
        *rounded(position, 7),
        accuracy and round(accuracy, 1),
        *rounded(module.centre, 1),
        view.frame.name,
        *rounded(grid.corners(view.outline).ravel(), 1),
        *(*_shown(module.verdict).values(), module.cause, module.string),
    )
    return dict(zip(COLUMNS, values, strict=True))


def footprint(module: Module, flight: Flight) -> list[list[float | None]] | None:
    """A closed ring of longitudes and latitudes, anticlockwise as RFC 7946 asks."""
    fit, corners = flight.georeference, module.views[0].on_mosaic
    if fit is None or corners is None:
        return None
    return [rounded(fit.locate(corners[index]), 8) for index in (0, 3, 2, 1, 0)]


def _shown(verdict: Verdict) -> Row:
    return {key: getattr(verdict, key) for key in SHOWN}


def _judged(verdict: Verdict) -> Row:
    return {
        "label": verdict.label,
        "score": round(verdict.score, 4),
        "faulty": verdict.faulty,
        "delta_k": verdict.delta_k and round(verdict.delta_k, 1),
    }
