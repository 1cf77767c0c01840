"""Pool the folds of `hot_cells`, and hold its labels against the temperatures.

    python benchmarks/hot_cells.py DATA [TRIAL ...]

Each trial is scored on its own test day. Trials of one variant are then ranked as one list, as are
those that each fold's validation day picks.
"""

import argparse
import json
from collections import defaultdict
from pathlib import Path

import cv2
import numpy as np

import pvjax
from pvjax.data.annotations import boxes_of
from pvjax.data.config import DataConfig
from pvjax.data.images import fit_bands
from pvjax.data.shapes import Annotated, open_annotated
from pvjax.tasks.detect.metrics import score_boxes
from pvjax.tasks.evaluation import open_scenes
from pvjax.thermal.frame import read_thermal

FAULT, PANEL = "error", "panel"
TINY = 14
"""Pixels. A cell is 15 to 25 across."""


def average_precision(rows: list[tuple[dict[str, np.ndarray], np.ndarray]]) -> float:
    found = {key: np.stack([each[key] for each, _ in rows]) for key in rows[0][0]}
    truths = [(boxes, np.zeros(len(boxes), int)) for _, boxes in rows]
    return 100 * score_boxes(found, truths, (FAULT,), 0.5).metrics["map50"]


def pool(data: Path, trials: list[Path]) -> None:
    variants: dict[str, dict[str, list]] = defaultdict(lambda: defaultdict(list))
    merits: dict[str, dict[str, tuple]] = defaultdict(dict)
    for trial in trials:
        validation = json.loads((trial / "result.json").read_text())["validation"]
        model = pvjax.load(str(trial))
        dataset = open_scenes(model.saved.description, str(data), None)
        name = str(trial).partition("_seed")[0].partition("_fold")[0]
        for index in dataset.split(model.saved.description.split_of(dataset.fingerprint)).test:
            found = model.network.find(fit_bands(dataset.original(index), model.preprocessing))
            boxes = boxes_of([shape for shape in dataset.shapes[index] if shape.label == FAULT])
            day = Path(dataset.paths[index]).parent.name
            variants[name][day].append((found, boxes))
            merits[day][name] = validation["map50"], validation["map50_95"]
    for day, merit in merits.items():
        print(f"{day}: validation picks {(name := max(merit, key=merit.__getitem__))}")
        variants["picked"][day] = variants[name][day]
    for name, days in variants.items():
        print(name)
        for day, rows in sorted(days.items()):
            print(f"  {day}: {sum(len(b) for _, b in rows)} boxes, {average_precision(rows):.1f}")
        print(f"  pooled: {average_precision([row for rows in days.values() for row in rows]):.1f}")


def warmth(celsius: np.ndarray, panel: np.ndarray, box: np.ndarray) -> float:
    """The median of a box's middle half, less the upper quartile of the panel around it.

    The quartile keeps a panel's cold frame and gaps from making a spot of the cell beside them.
    """
    centre, half = (box[:2] + box[2:]) / 2, (box[2:] - box[:2]) / 2
    y, x = np.indices(celsius.shape)
    out = np.maximum(np.abs(x + 0.5 - centre[0]) / half[0], np.abs(y + 0.5 - centre[1]) / half[1])
    ring = (out > 1) & (out < 1.7)
    ring = ring & panel if (ring & panel).any() else ring
    return float(np.median(celsius[out <= 0.5]) - np.percentile(celsius[ring], 75))


def unlabelled(celsius: np.ndarray, panel: np.ndarray, boxes: np.ndarray) -> list[float]:
    """The warmth of each peak on a panel, in a box of a cell's size, that no label touches."""
    side = np.sqrt(panel.sum() / 72)  # Two modules of 36 cells.
    smooth = cv2.blur(cv2.medianBlur(celsius, 5), (int(side / 2) | 1,) * 2)
    peaks = (smooth == cv2.dilate(smooth, np.ones((int(2 * side) | 1,) * 2))) & panel
    found = [
        np.array([x, y, x, y]) + np.repeat([-0.6, 0.6], 2) * side for y, x in np.argwhere(peaks)
    ]
    apart = (b for b in found if not ((b[:2] < boxes[:, 2:]) & (b[2:] > boxes[:, :2])).all(1).any())
    return [warmth(celsius, panel, box) for box in apart]


def labels(data: Path, dataset: Annotated) -> None:
    marks, others = defaultdict(list), defaultdict(list)
    for path, shapes in zip(dataset.paths, dataset.shapes, strict=True):
        celsius = read_thermal(data / path).require_celsius(path)
        outlines = [np.rint(s.points).astype(np.int32) for s in shapes if s.label == PANEL]
        panel = cv2.fillPoly(np.zeros(celsius.shape, np.uint8), outlines, (1,)).astype(bool)
        boxes, day = boxes_of([s for s in shapes if s.label == FAULT]), Path(path).parent.name
        marks[day] += [(warmth(celsius, panel, b), np.sqrt((b[2:] - b[:2]).prod())) for b in boxes]
        others[day] += unlabelled(celsius, panel, boxes)
    marks["all"], others["all"] = (
        [x for day in each.values() for x in day] for each in (marks, others)
    )
    print("day: boxes; cold, tiny, under 1 K, over 1 K; unlabelled spots over 1 K")
    for day, rows in marks.items():
        kelvin, side = np.array(rows).T
        cell = (kelvin > 0) & (side >= TINY)
        kinds = kelvin <= 0, (kelvin > 0) & ~cell, cell & (kelvin < 1), cell & (kelvin >= 1)
        counts = ", ".join(str(kind.sum()) for kind in kinds)
        print(f"  {day}: {len(rows)}; {counts}; {np.greater_equal(others[day], 1).sum()}")

    # A detector that draws every warm cell's box exactly, and ranks all spots by their warmth.
    ranked = sorted([(k, 1) for k in kelvin[cell]] + [(k, 0) for k in others["all"]], reverse=True)
    hits = np.array([hit for _, hit in ranked])
    precision = np.maximum.accumulate((hits.cumsum() / np.arange(1, len(hits) + 1))[::-1])[::-1]
    print(f"perfect boxes, ranked by warmth: {100 * precision @ hits / len(kelvin):.1f}")
    print(f"perfect boxes of warm cells, and no false one: {100 * cell.mean():.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder of days")
    parser.add_argument("trials", type=Path, nargs="*", help="with none, the labels are examined")
    args = parser.parse_args()
    if args.trials:
        pool(args.data, args.trials)
    else:
        labels(args.data, open_annotated(DataConfig(source=str(args.data), size=(256, 336))))


if __name__ == "__main__":
    main()
