"""Pool the folds of the experiment `hot_cells`, or compare its labels with the temperatures.

    python benchmarks/hot_cells.py DATA [TRIAL ...]

With trials, each is scored on its own test day. The detections of one variant's trials are then
ranked as one list, and so are those of the trials that each fold's validation day picks. Without
trials, the script reports how warm the labelled cells really are.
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
MIN_CELL_SIDE = 14
"""A smaller box is not a whole cell, which is 15 to 25 pixels across."""
CELLS_PER_PANEL = 72
"""A labelled panel is two modules of 36 cells."""

ImageResult = tuple[dict[str, np.ndarray], np.ndarray]
"""A detector's output for one image, and that image's true boxes."""


def average_precision(images: list[ImageResult]) -> float:
    """Return the AP50 in percent, with the detections of all images ranked as one list."""
    keys = images[0][0]
    detections = {key: np.stack([found[key] for found, _ in images]) for key in keys}
    truths = [(boxes, np.zeros(len(boxes), int)) for _, boxes in images]
    return 100 * score_boxes(detections, truths, (FAULT,), 0.5).metrics["map50"]


def pool_folds(data: Path, trials: list[Path]) -> None:
    """Print each variant's AP50 for each test day, and for all days pooled."""
    results: dict[str, dict[str, list[ImageResult]]] = defaultdict(lambda: defaultdict(list))
    validation_scores: dict[str, dict[str, tuple]] = defaultdict(dict)
    for trial in trials:
        validation = json.loads((trial / "result.json").read_text())["validation"]
        model = pvjax.load(str(trial))
        dataset = open_scenes(model.saved.description, str(data), None)
        variant = str(trial).partition("_seed")[0].partition("_fold")[0]
        for index in dataset.split(model.saved.description.split_of(dataset.fingerprint)).test:
            found = model.network.find(fit_bands(dataset.original(index), model.preprocessing))
            boxes = boxes_of([shape for shape in dataset.shapes[index] if shape.label == FAULT])
            day = Path(dataset.paths[index]).parent.name
            results[variant][day].append((found, boxes))
            validation_scores[day][variant] = validation["map50"], validation["map50_95"]

    for day, scores in validation_scores.items():
        best = max(scores, key=scores.get)
        print(f"{day}: validation picks {best}")
        results["picked"][day] = results[best][day]

    for variant, days in results.items():
        print(variant)
        for day, images in sorted(days.items()):
            box_count = sum(len(boxes) for _, boxes in images)
            print(f"  {day}: {box_count} boxes, {average_precision(images):.1f}")
        print(f"  pooled: {average_precision(all_days(days)):.1f}")


def all_days(by_day: dict[str, list]) -> list:
    """Concatenate the lists of all days."""
    return [item for items in by_day.values() for item in items]


def warmth(celsius: np.ndarray, panel: np.ndarray, box: np.ndarray) -> float:
    """Return the median of a box's central half, minus the upper quartile of the panel around it.

    With a median in place of that quartile, a panel's cold frame and gaps would make the cell
    beside them seem warm.
    """
    centre, half = (box[:2] + box[2:]) / 2, (box[2:] - box[:2]) / 2
    y, x = np.indices(celsius.shape)
    # The distance from the box's centre, where 1 is its edge.
    distance = np.maximum(
        np.abs(x + 0.5 - centre[0]) / half[0], np.abs(y + 0.5 - centre[1]) / half[1]
    )
    around = (distance > 1) & (distance < 1.7)
    if (around & panel).any():
        around &= panel
    return float(np.median(celsius[distance <= 0.5]) - np.percentile(celsius[around], 75))


def unlabelled_warmths(celsius: np.ndarray, panel: np.ndarray, labels: np.ndarray) -> list[float]:
    """Return the `warmth` of a cell-sized box at each peak on the panel that no label touches."""
    cell_side = np.sqrt(panel.sum() / CELLS_PER_PANEL)
    blur_side, peak_side = int(cell_side / 2) | 1, int(2 * cell_side) | 1
    smooth = cv2.blur(cv2.medianBlur(celsius, 5), (blur_side, blur_side))
    is_peak = (smooth == cv2.dilate(smooth, np.ones((peak_side, peak_side)))) & panel
    warmths = []
    for y, x in np.argwhere(is_peak):
        box = np.array([x, y, x, y]) + np.repeat([-0.6, 0.6], 2) * cell_side
        touches = ((box[:2] < labels[:, 2:]) & (box[2:] > labels[:, :2])).all(axis=1)
        if not touches.any():
            warmths.append(warmth(celsius, panel, box))
    return warmths


def examine_labels(data: Path, dataset: Annotated) -> None:
    """Print how warm and how large the labelled boxes are, and the AP that this allows."""
    labelled, unlabelled = defaultdict(list), defaultdict(list)
    for path, shapes in zip(dataset.paths, dataset.shapes, strict=True):
        celsius = read_thermal(data / path).require_celsius(path)
        polygons = [np.rint(each.points).astype(np.int32) for each in shapes if each.label == PANEL]
        panel = cv2.fillPoly(np.zeros(celsius.shape, np.uint8), polygons, (1,)).astype(bool)
        boxes = boxes_of([shape for shape in shapes if shape.label == FAULT])
        day = Path(path).parent.name
        sides = [np.sqrt((box[2:] - box[:2]).prod()) for box in boxes]
        labelled[day] += zip([warmth(celsius, panel, box) for box in boxes], sides, strict=True)
        unlabelled[day] += unlabelled_warmths(celsius, panel, boxes)
    labelled["all"], unlabelled["all"] = all_days(labelled), all_days(unlabelled)

    print("day: boxes; cold, tiny, under 1 K, over 1 K; unlabelled spots over 1 K")
    for day, boxes in labelled.items():
        kelvin, side = np.array(boxes).T
        warm_cell = (kelvin > 0) & (side >= MIN_CELL_SIDE)
        cold, tiny = kelvin <= 0, (kelvin > 0) & ~warm_cell
        kinds = cold, tiny, warm_cell & (kelvin < 1), warm_cell & (kelvin >= 1)
        counts = ", ".join(str(kind.sum()) for kind in kinds)
        print(f"  {day}: {len(boxes)}; {counts}; {np.greater_equal(unlabelled[day], 1).sum()}")

    # Score an ideal detector, which boxes every warm cell exactly and ranks all spots by warmth.
    kelvin, side = np.array(labelled["all"]).T
    warm_cell = (kelvin > 0) & (side >= MIN_CELL_SIDE)
    spots = [(value, 1) for value in kelvin[warm_cell]] + [
        (value, 0) for value in unlabelled["all"]
    ]
    is_true = np.array([label for _, label in sorted(spots, reverse=True)])
    precision = is_true.cumsum() / np.arange(1, len(is_true) + 1)
    interpolated = np.maximum.accumulate(precision[::-1])[::-1]
    print(f"perfect boxes, ranked by warmth: {100 * interpolated @ is_true / len(kelvin):.1f}")
    print(f"perfect boxes of warm cells, and no false one: {100 * warm_cell.mean():.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder of days")
    parser.add_argument("trials", type=Path, nargs="*", help="with none, the labels are examined")
    args = parser.parse_args()
    if args.trials:
        pool_folds(args.data, args.trials)
    else:
        dataset = open_annotated(DataConfig(source=str(args.data), size=(256, 336)))
        examine_labels(args.data, dataset)


if __name__ == "__main__":
    main()
