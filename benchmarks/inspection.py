"""Paint synthetic defects on the ground of a real flight, and count what `pvjax inspect` reports.

    python benchmarks/inspection.py FLIGHT DETECTOR WORKDIR

FLIGHT holds registered pairs. DETECTOR was trained on it, as by the experiment `modality`: it has
learnt other defects on the first 70% of these frames, so the rest of the ground is counted apart.
"""

import argparse
import csv
import time
from pathlib import Path
from typing import NamedTuple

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
APART = 90
"""The least distance between two marks, in mosaic pixels."""
HEIGHT = 0.04
"""Of a module above the ground, as a share of the camera's: 1.6 m under 41 m."""
PAD = defects.SIDES[1]


class Mark(NamedTuple):
    """A decoy shows in visible light, and has no heat."""

    place: np.ndarray
    sides: np.ndarray
    label: str
    hot: bool

    def box_in(self, frame: Frame) -> np.ndarray:
        spot = geometry.project(np.linalg.inv(frame.to_mosaic), self.place)
        corner = np.rint(spot + HEIGHT * (spot - geometry.centre(frame.size)) - self.sides / 2)
        return np.concatenate([corner, corner + self.sides]).astype(int)

    def shows_in(self, frame: Frame) -> bool:
        box = self.box_in(frame)
        return bool((box[2:] > 0).all() and (box[:2] < frame.size).all())


def scatter(frames: list[Frame], random: np.random.Generator) -> list[Mark]:
    """Marks on modules, in the classes and sizes of the detection benchmark."""
    marks: list[Mark] = []
    for frame in random.choice(frames, 4 * (FAULTS + DECOYS)):
        hot, modules = len(marks) < FAULTS, find_modules(decode(frame.visible))
        label = random.choice(defects.CLASSES if hot else list(defects.MARKS))
        if len(marks) < FAULTS + DECOYS and (
            box := defects.take_place(modules.astype("f"), random)
        ):
            spot, middle = np.reshape(box, (2, 2)).mean(axis=0), geometry.centre(frame.size)
            place = geometry.project(frame.to_mosaic, middle + (spot - middle) / (1 + HEIGHT))
            if all(np.hypot(*(place - mark.place)) > APART for mark in marks):
                marks.append(Mark(place, np.subtract(box[2:], box[:2]), str(label), hot))
    return marks


def paint(frame: Frame, marks: list[Mark], folder: Path) -> None:
    """Each mark has its own seed, and so looks alike in every frame."""
    bands = decode(frame.visible), geometry.grey(decode(frame.path))[..., None]
    visible, thermal = (np.pad(band, ((PAD, PAD), (PAD, PAD), (0, 0))) for band in bands)
    for seed, mark in enumerate(marks):
        if mark.shows_in(frame):
            box, random = tuple(mark.box_in(frame) + PAD), np.random.default_rng(seed)
            defects.paint_defect(visible, thermal if mark.hot else None, box, mark.label, random)
    with Image.open(frame.path) as original:
        for band, pixels in (("visible", visible), ("thermal", thermal[..., 0])):
            (folder / band).mkdir(parents=True, exist_ok=True)
            picture = Image.fromarray(pixels[PAD:-PAD, PAD:-PAD])
            picture.save(folder / band / frame.path.name, exif=original.getexif(), quality=92)


def count(rows: list[dict], marks: list[Mark], frames: list[Frame], learnt: list[Frame]) -> None:
    """A finding belongs to the mark whose box holds its centre, in the finding's own frame."""
    by_name, found, false = {frame.path.name: frame for frame in frames}, [[] for _ in marks], []
    for row in rows:
        frame = by_name[Path(row["frame"]).name]
        centre = np.array([(float(row[f"{a}0"]) + float(row[f"{a}1"])) / 2 for a in "xy"])
        boxes = np.array([mark.box_in(frame) for mark in marks])
        under = np.flatnonzero(((boxes[:, :2] <= centre) & (centre <= boxes[:, 2:])).all(axis=1))
        (found[under[0]] if len(under) else false).append(row)
    hot = [(mark, each) for mark, each in zip(marks, found, strict=True) if mark.hot]
    unseen = [(mark, each) for mark, each in hot if not any(map(mark.shows_in, learnt))]
    for name, group in (("all defects", hot), ("on ground in no training frame", unseen)):
        times = np.array([len(each) for _, each in group])
        named = sum(each[0]["label"] == mark.label for mark, each in group if each)
        print(
            f"{name}: {len(group)}; {(times == 1).sum()} reported once, {(times > 1).sum()} more "
            f"often, {(times == 0).sum()} missed; {named} with the right class"
        )
    decoys = [row for mark, each in zip(marks, found, strict=True) if not mark.hot for row in each]
    once = sum(row["seen"] == "1" for row in false + decoys)
    print(
        f"false findings: {len(decoys)} on the {len(marks) - len(hot)} decoys and {len(false)} "
        f"elsewhere; {once} of these were seen in one frame only, as were "
        f"{sum(row['seen'] == '1' for _, each in hot for row in each)} true ones"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("flight", type=Path, help="a folder of registered pairs with GPS tags")
    parser.add_argument("detector", help="a trial's folder or an exported model")
    parser.add_argument("workdir", type=Path, help="for the painted flight and its inspection")
    parser.add_argument("--seed", type=int, default=0, help="of the marks' places")
    args = parser.parse_args()
    cv2.setNumThreads(1)
    frames, _ = find_frames([args.flight])
    shares = np.array([*benchmark.SHARES.values()])
    learnt = frames[: 1 + apportion(shares, len(frames) - len(shares))[0]]
    print(f"training frames: the first {len(learnt)} of {len(frames)}")
    stitch(frames, Cameras())
    frames, learnt = ([f for f in some if f.to_mosaic is not None] for some in (frames, learnt))
    marks = scatter(frames, np.random.default_rng(args.seed))
    painted, out = args.workdir / "painted", args.workdir / "inspection"
    for frame in frames:
        paint(frame, marks, painted)

    start = time.process_time()
    cli.main(["inspect", str(painted), "--out", str(out), "--model", args.detector])
    print(f"pvjax inspect: {time.process_time() - start:.0f} s of CPU time")
    with (out / "findings.csv").open(encoding="utf-8-sig") as file:
        count(list(csv.DictReader(file)), marks, frames, learnt)


if __name__ == "__main__":
    main()
