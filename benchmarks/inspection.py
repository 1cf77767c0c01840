"""Paint synthetic defects on the modules of a real flight, and count what `pvjax inspect` reports.

    python benchmarks/inspection.py FLIGHT DETECTOR WORKDIR

FLIGHT holds registered pairs. DETECTOR was trained on it, as by the experiment `modality`. It has
therefore seen the ground of the first 70% of the frames, with other defects painted on it, so the
remaining ground is also counted separately.
"""

import argparse
import csv
import time
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
from PIL import Image

from pvjax import cli
from pvjax.data.images import decode
from pvjax.data.splits import apportion
from pvjax.data.synthetic import benchmark, defects
from pvjax.data.synthetic.backgrounds import find_modules
from pvjax.field import geometry
from pvjax.field.flight import stitch
from pvjax.field.frames import Cameras, Frame, find_frames

FAULTS, DECOYS = 100, 50
MIN_SPACING = 90
"""The minimum distance between two marks, in mosaic pixels."""
MODULE_HEIGHT = 0.04
"""A module's height above the ground, as a fraction of the camera's: 1.6 m of 41 m."""
PADDING = defects.SIDES[1]


@dataclass(frozen=True)
class Mark:
    """A painted defect or decoy.

    Attributes:
        place: Its centre in mosaic pixels.
        sides: Its width and height in frame pixels.
        label: Its class.
        hot: False for a decoy, which shows in visible light but has no heat.
    """

    place: np.ndarray
    sides: np.ndarray
    label: str
    hot: bool

    def box_in(self, frame: Frame) -> np.ndarray:
        """Return its box in a frame's pixels, with the parallax of a raised module."""
        on_ground = geometry.project(np.linalg.inv(frame.to_mosaic), self.place)
        centre = on_ground + MODULE_HEIGHT * (on_ground - geometry.centre(frame.size))
        corner = np.rint(centre - self.sides / 2)
        return np.concatenate([corner, corner + self.sides]).astype(int)

    def shows_in(self, frame: Frame) -> bool:
        """Return whether any of it lies in a frame."""
        box = self.box_in(frame)
        return bool((box[2:] > 0).all() and (box[:2] < frame.size).all())


def scatter_marks(frames: list[Frame], random: np.random.Generator) -> list[Mark]:
    """Place marks on modules, with the classes and sizes of the detection benchmark."""
    marks: list[Mark] = []
    for frame in random.choice(frames, 4 * (FAULTS + DECOYS)):
        if len(marks) == FAULTS + DECOYS:
            break
        hot = len(marks) < FAULTS
        label = random.choice(defects.CLASSES if hot else list(defects.MARKS))
        box = defects.take_place(find_modules(decode(frame.visible)).astype("f"), random)
        if not box:
            continue
        frame_centre = geometry.centre(frame.size)
        offset = np.reshape(box, (2, 2)).mean(axis=0) - frame_centre
        place = geometry.project(frame.to_mosaic, frame_centre + offset / (1 + MODULE_HEIGHT))
        if all(np.hypot(*(place - mark.place)) > MIN_SPACING for mark in marks):
            marks.append(Mark(place, np.subtract(box[2:], box[:2]), str(label), hot))
    return marks


def paint(frame: Frame, marks: list[Mark], folder: Path) -> None:
    """Save both bands of a frame with the marks painted on them."""
    padding = ((PADDING, PADDING), (PADDING, PADDING), (0, 0))  # Room for marks at the edge.
    visible = np.pad(decode(frame.visible), padding)
    thermal = np.pad(geometry.grey(decode(frame.path))[..., None], padding)
    for seed, mark in enumerate(marks):
        if mark.shows_in(frame):
            box = tuple(mark.box_in(frame) + PADDING)
            random = np.random.default_rng(seed)  # The mark looks the same in every frame.
            defects.paint_defect(visible, thermal if mark.hot else None, box, mark.label, random)
    with Image.open(frame.path) as original:
        for band, pixels in (("visible", visible), ("thermal", thermal[..., 0])):
            (folder / band).mkdir(parents=True, exist_ok=True)
            picture = Image.fromarray(pixels[PADDING:-PADDING, PADDING:-PADDING])
            picture.save(folder / band / frame.path.name, exif=original.getexif(), quality=92)


def print_score(
    findings: list[dict], marks: list[Mark], frames: list[Frame], training_frames: list[Frame]
) -> None:
    """Compare the rows of `findings.csv` with the marks."""
    # A finding belongs to the mark whose box holds its centre, in the finding's own frame.
    frame_of = {frame.path.name: frame for frame in frames}
    findings_of_mark = [[] for _ in marks]
    elsewhere = []
    for row in findings:
        frame = frame_of[Path(row["frame"]).name]
        centre = np.array([(float(row[f"{axis}0"]) + float(row[f"{axis}1"])) / 2 for axis in "xy"])
        boxes = np.array([mark.box_in(frame) for mark in marks])
        hits = np.flatnonzero(((boxes[:, :2] <= centre) & (centre <= boxes[:, 2:])).all(axis=1))
        if len(hits):
            findings_of_mark[hits[0]].append(row)
        else:
            elsewhere.append(row)

    faults, unseen_faults, on_faults, on_decoys = [], [], [], []
    for mark, rows in zip(marks, findings_of_mark, strict=True):
        if not mark.hot:
            on_decoys += rows
            continue
        on_faults += rows
        faults.append((mark, rows))
        if not any(mark.shows_in(frame) for frame in training_frames):
            unseen_faults.append((mark, rows))

    for name, group in (("all defects", faults), ("on ground in no training frame", unseen_faults)):
        reports = np.array([len(rows) for _, rows in group])
        right_class = sum(rows[0]["label"] == mark.label for mark, rows in group if rows)
        print(
            f"{name}: {len(group)}; {(reports == 1).sum()} reported once, {(reports > 1).sum()} "
            f"more often, {(reports == 0).sum()} missed; {right_class} with the right class"
        )
    false_seen_once = sum(row["seen"] == "1" for row in elsewhere + on_decoys)
    true_seen_once = sum(row["seen"] == "1" for row in on_faults)
    print(
        f"false findings: {len(on_decoys)} on the {len(marks) - len(faults)} decoys and "
        f"{len(elsewhere)} elsewhere; {false_seen_once} of these were seen in one frame only, "
        f"as were {true_seen_once} true ones"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("flight", type=Path, help="a folder of registered pairs with GPS tags")
    parser.add_argument("detector", help="a trial's folder or an exported model")
    parser.add_argument("workdir", type=Path, help="for the painted flight and its inspection")
    parser.add_argument("--seed", type=int, default=0, help="the seed of the marks' places")
    args = parser.parse_args()
    cv2.setNumThreads(1)

    frames, _ = find_frames([args.flight])
    weights = np.array([*benchmark.SPLIT_WEIGHTS.values()])
    training_frames = frames[: 1 + apportion(weights, len(frames) - len(weights))[0]]
    print(f"training frames: the first {len(training_frames)} of {len(frames)}")

    stitch(frames, Cameras())
    frames = [frame for frame in frames if frame.to_mosaic is not None]
    training_frames = [frame for frame in training_frames if frame.to_mosaic is not None]
    marks = scatter_marks(frames, np.random.default_rng(args.seed))
    painted, out = args.workdir / "painted", args.workdir / "inspection"
    for frame in frames:
        paint(frame, marks, painted)

    start = time.process_time()
    cli.main(["inspect", str(painted), "--out", str(out), "--model", args.detector])
    print(f"pvjax inspect: {time.process_time() - start:.0f} s of CPU time")
    with (out / "findings.csv").open(encoding="utf-8-sig") as file:
        print_score(list(csv.DictReader(file)), marks, frames, training_frames)


if __name__ == "__main__":
    main()
