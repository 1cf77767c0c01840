"""Measure `pvjax modules` on real frames that were made small, blurred or oblique.

python benchmarks/degraded.py make OUT --labelled COCO.json --plants FLIGHT ... --crops CROPS
python benchmarks/degraded.py score OUT/tuning
python benchmarks/degraded.py score OUT/reported

`make` writes two halves that share no frame and no crop. Choose settings on `tuning` alone. `score`
reads only the command's JSON output, so it can measure any version of pvjax on the same files.
"""

import argparse
import contextlib
import io
import json
import time
from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from modules import HEALTHY, paste, sample_crops

import pvjax
from pvjax import cli, runtime
from pvjax.cli.modules import DEFAULT_MODEL
from pvjax.data.sources.listing import find_images
from pvjax.field import geometry
from pvjax.field.finders import Search, module_examiner
from pvjax.field.findings import box_corners
from pvjax.field.modules import grid
from pvjax.field.modules.examiner import is_whole
from pvjax.thermal.frame import read_thermal

CROP_SPLITS = {"tuning": "val", "reported": "test"}
FRAMES_PER_PLANT = 8
FAULTS_PER_FRAME = 6
SHRINK_FACTORS = (2, 2.5, 3)
BLUR_SIGMAS = (0.5, 1.1)
JPEG_QUALITIES = (60, 90)
OBLIQUE_VIEW = np.array([[0, 0], [1, 0], [0.8, 1], [0.2, 1]])
"""The part of a frame that the tilted camera sees, in fractions of its sides."""
OBLIQUE_SIZE = (0.625, 0.39)
"""The size of that view. Its middle is foreshortened to 0.5, as at 60° from vertical."""
SPOT_LABELS = {"cell", "Cell", "Cell-Multi", "Hot-Spot", "Hot-Spot-Multi"}
TOLERANCE = 1.5
"""The pixels by which a finding's centre may lie outside its faulty module."""


@dataclass(frozen=True)
class Original:
    """A frame before it is degraded.

    Attributes:
        pixels: Its grey levels, [H, W].
        faults: The label and the corners [4, 2] of each faulty module. The label is None for a
            module that was flagged before anything was pasted, which counts neither way.
        is_oblique: Whether the camera was already tilted.
    """

    pixels: np.ndarray
    faults: list[tuple[str | None, np.ndarray]]
    is_oblique: bool


def labelled_frames(annotations: Path, half: str) -> list[Original]:
    """Read half of the flights of a COCO file. A file's name up to `_` names its flight."""
    coco = json.loads(annotations.read_text())
    class_names = {category["id"]: category["name"] for category in coco["categories"]}
    flights = {image["file_name"].split("_")[0] for image in coco["images"]}
    in_order = sorted(flights, key=lambda name: (len(name), name))
    tuning_flights = in_order[: len(in_order) // 2]

    originals = []
    for image in coco["images"]:
        if (image["file_name"].split("_")[0] in tuning_flights) != (half == "tuning"):
            continue
        faults: list[tuple[str | None, np.ndarray]] = []
        for box in coco["annotations"]:
            if box["image_id"] == image["id"]:
                x, y, width, height = box["bbox"]
                corners = box_corners((x, y, x + width, y + height))
                faults.append((class_names[box["category_id"]], corners))
        pixels = read_thermal(annotations.parent / image["file_name"]).values
        originals.append(Original(pixels, faults, is_oblique=True))
    return originals


def pasted_frames(
    folder: Path, half: str, crops: list[tuple[str, np.ndarray]], random: np.random.Generator
) -> list[Original]:
    """Paste faulty crops on frames of the first or the last third of a flight, using them up."""
    paths = sorted(find_images([folder]), key=lambda path: (len(path.name), path.name))
    third = len(paths) // 3
    stretch = paths[:third] if half == "tuning" else paths[-third:]
    examiner = module_examiner(pvjax.load(DEFAULT_MODEL), Search())

    originals = []
    for path in stretch[:: max(third // FRAMES_PER_PLANT, 1)][:FRAMES_PER_PLANT]:
        thermogram = read_thermal(path)
        pixels = thermogram.values.astype(np.float32)
        found = examiner.find(thermogram)
        flagged = np.array([verdict.faulty for verdict in examiner.judge(found.crops)], bool)
        faults: list[tuple[str | None, np.ndarray]] = []
        faults += [(None, corners) for corners in grid.corners(found.outlines[flagged])]
        clean = found.outlines[~flagged & is_whole(found.outlines, geometry.size_of(pixels))]
        for outline in random.permutation(clean)[:FAULTS_PER_FRAME]:
            label, crop = crops.pop()
            paste(pixels, outline, crop)
            faults.append((label, grid.corners(outline)))
        originals.append(Original(pixels.clip(0, 255), faults, is_oblique=False))
    return originals


def small_view(size: geometry.Size, factor: float) -> tuple[np.ndarray, geometry.Size]:
    """Return the homography that shrinks a frame by `factor`, and the new size."""
    width, height = round(size[0] / factor), round(size[1] / factor)
    return geometry.scaling(width / size[0], height / size[1]), (width, height)


def oblique_view(size: geometry.Size, sideways: bool) -> tuple[np.ndarray, geometry.Size]:
    """Return the homography of a camera tilted towards the top or a side, and the new size."""
    fractions = OBLIQUE_VIEW[:, ::-1] if sideways else OBLIQUE_VIEW
    width, height = np.rint(np.multiply(size[::-1] if sideways else size, OBLIQUE_SIZE)).astype(int)
    seen = (fractions * np.subtract(size, 1)).astype(np.float32)
    corners = geometry.corners((width, height)).astype(np.float32)
    return cv2.getPerspectiveTransform(seen, corners), (int(width), int(height))


def write_view(
    path: Path,
    original: Original,
    matrix: np.ndarray,
    size: geometry.Size,
    random: np.random.Generator,
) -> list[dict[str, Any]]:
    """Warp, blur and compress a frame into `path`, and return the faults that it still shows."""
    fine_size = (3 * size[0], 3 * size[1])
    fine = cv2.warpPerspective(
        original.pixels, geometry.scaling(3, 3) @ matrix, fine_size, borderMode=cv2.BORDER_REPLICATE
    )
    pixels = cv2.resize(fine, size, interpolation=cv2.INTER_AREA)
    pixels = cv2.GaussianBlur(pixels, (0, 0), random.uniform(*BLUR_SIGMAS))
    path.parent.mkdir(parents=True, exist_ok=True)
    quality = [cv2.IMWRITE_JPEG_QUALITY, int(random.integers(*JPEG_QUALITIES))]
    cv2.imwrite(str(path), np.rint(pixels).astype(np.uint8), quality)

    faults = []
    for label, corners in original.faults:
        warped = geometry.project(matrix, corners)
        is_shown = grid.inside(warped[None], size, margin=-TOLERANCE)[0]
        faults.append({"label": label if is_shown else None, "corners": warped.tolist()})
    return faults


def make(args: argparse.Namespace) -> None:
    """Write a small and an oblique view of each frame, and each half's `faults.json`."""
    for seed, (half, split) in enumerate(CROP_SPLITS.items()):
        random = np.random.default_rng(seed)
        crops = [crop for crop in sample_crops(args.crops, split) if crop[0] != HEALTHY]
        sources = {"labelled": labelled_frames(args.labelled, half)}
        for number, folder in enumerate(args.plants, 1):
            sources[f"pasted{number}"] = pasted_frames(folder, half, crops, random)

        truth = {}
        for source, originals in sources.items():
            for index, original in enumerate(originals):
                size = geometry.size_of(original.pixels)
                factor = SHRINK_FACTORS[index * len(SHRINK_FACTORS) // len(originals)]
                views = {"small": small_view(size, factor), "oblique": (np.eye(3), size)}
                if not original.is_oblique:
                    views["oblique"] = oblique_view(size, sideways=2 * index >= len(originals))
                for view, (matrix, view_size) in views.items():
                    name = f"{source}-{view}/{index:02}.jpg"
                    path = args.out / half / name
                    truth[name] = write_view(path, original, matrix, view_size, random)
        (args.out / half / "faults.json").write_text(json.dumps(truth))


def lies_on(entry: dict[str, Any], fault: dict[str, Any]) -> bool:
    """Return whether a faulty module holds the centre of an entry of the command's `modules`."""
    centre = np.mean(entry["corners"], axis=0).tolist()
    polygon = np.array(fault["corners"], np.float32)
    return cv2.pointPolygonTest(polygon, centre, True) >= -TOLERANCE


def count_frame(entries: list[dict[str, Any]], faults: list[dict[str, Any]]) -> Counter[str]:
    """Compare the command's `modules` for one frame with its faults."""
    counts = Counter(frames=1)
    for fault in faults:
        if fault["label"] is None:
            continue
        is_reported = any(entry["faulty"] and lies_on(entry, fault) for entry in entries)
        counts.update(faults=1, reported=int(is_reported))
        if fault["label"] in SPOT_LABELS:
            counts.update(hot_spots=1, hot_spots_reported=int(is_reported))
    for entry in entries:
        if any(lies_on(entry, fault) for fault in faults):
            continue
        if entry.get("outlined", True):
            counts.update(clean=1, flagged=int(entry["faulty"]))
        else:
            counts.update(false_spots=1)
    return counts


def print_counts(name: str, counts: Counter[str]) -> None:
    print(
        f"{name:17} faults {counts['reported']:3}/{counts['faults']:<3} "
        f"hot spots {counts['hot_spots_reported']:3}/{counts['hot_spots']:<3} "
        f"clean flagged {counts['flagged']:3}/{counts['clean']:<5} "
        f"false spots {counts['false_spots']:2} in {counts['frames']} frames"
    )


def score(args: argparse.Namespace) -> None:
    """Run `pvjax modules` on one half, and print its results for each source and view."""
    truth = json.loads((args.half / "faults.json").read_text())
    output, start = io.StringIO(), time.process_time()
    with contextlib.redirect_stdout(output):
        cli.main(["modules", *(str(args.half / name) for name in sorted(truth)), "--format=json"])
    seconds = time.process_time() - start

    groups: dict[str, Counter[str]] = defaultdict(Counter)
    for frame in json.loads(output.getvalue()):
        name = Path(frame["path"]).relative_to(args.half)
        groups[name.parent.name] += count_frame(frame["modules"], truth[name.as_posix()])
    for group, counts in groups.items():
        print_counts(group, counts)
    print_counts("all", sum(groups.values(), Counter[str]()))
    print(f"{seconds / len(truth):.2f} CPU seconds per frame")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    maker = commands.add_parser("make")
    maker.set_defaults(run=make)
    maker.add_argument("out", type=Path)
    maker.add_argument("--labelled", type=Path, required=True, help="COCO boxes round faults")
    maker.add_argument("--plants", type=Path, nargs="+", required=True, help="folders of frames")
    maker.add_argument("--crops", required=True, help="the InfraredSolarModules data set")
    scorer = commands.add_parser("score")
    scorer.set_defaults(run=score)
    scorer.add_argument("half", type=Path)
    args = parser.parse_args()
    runtime.configure()
    args.run(args)


if __name__ == "__main__":
    main()
