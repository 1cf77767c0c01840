"""Measure `pvjax modules` and `pvjax inspect` on real frames.

python benchmarks/modules.py turned FRAME ...               other sizes, turns and polarities
python benchmarks/modules.py labelled ANNOTATIONS.json      the recall of COCO boxes round faults
python benchmarks/modules.py pasted FLIGHT CROPS            real faulty crops pasted on a flight
python benchmarks/modules.py strings FLIGHT                 warm strings painted on a flight
python benchmarks/modules.py blanked FLIGHT                 each table hidden from the finder
"""

import argparse
import json
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
from scipy.spatial import KDTree

import pvjax
from pvjax import runtime
from pvjax.data.config import DataConfig
from pvjax.data.dataset import prepare
from pvjax.field import geometry
from pvjax.field.finders import Search, module_examiner
from pvjax.field.flight import Flight, stitch
from pvjax.field.frames import Cameras, find_frames
from pvjax.field.modules import grid
from pvjax.field.modules.coverage import gaps
from pvjax.field.modules.crops import WARM_GREYS, WARM_KELVIN, gain_of, straight
from pvjax.field.modules.examiner import Examiner, Found
from pvjax.field.modules.outlines import Outliner
from pvjax.field.modules.plant import Module, Sample, missed, survey
from pvjax.tasks.evaluation import select
from pvjax.thermal.frame import read_thermal

FAULTY, CONTROLS, HEALTHY = 300, 100, "No-Anomaly"
COVER = (0.9, 0.95)
"""The share of a module's sides that a crop covers, which leaves the real seams."""


def turned(args: argparse.Namespace) -> None:
    """The modules of each frame as it is are the truth for the same frame, changed."""
    frames = [(values := read_thermal(path).values, Outliner()(values)[0]) for path in args.frames]
    for long, angle, sign in (
        *((20, 0, 1), (28, 45, 1), (50, 20, 1), (50, 70, -1), (110, 135, 1), (200, 10, 1)),
    ):
        counts = np.zeros(3, int)
        for values, outlines in frames:
            size, zoom = geometry.size_of(values), long / np.median(grid.sides(outlines)[:, 1])
            factor = zoom * np.exp(1j * np.radians(angle))
            matrix = geometry.similarity(factor, geometry.centre(size), geometry.centre(size))
            image = geometry.warp(values[..., None], matrix, size)[..., 0]
            image[~geometry.coverage(size, matrix, size)] = values.mean()
            found, true = Outliner()(sign * image)[0], grid.carried(matrix, outlines)

            def clear(each: np.ndarray) -> np.ndarray:
                before = geometry.project(np.linalg.inv(matrix), grid.corners(each))  # noqa: B023
                return each[grid.inside(before, size) & grid.inside(grid.corners(each), size)]  # noqa: B023

            hits, real = _matched(clear(true), found), _matched(clear(found), true)
            counts += len(hits), hits.sum(), (~real).sum()
        print(f"{long} px, {angle}°, sign {sign}: true, found and false are {counts.tolist()}")


def _matched(outlines: np.ndarray, others: np.ndarray) -> np.ndarray:
    if not len(others) or not len(outlines):
        return np.zeros(len(outlines), bool)
    nearest = others[KDTree(others[:, 0]).query(outlines[:, 0])[1]]
    sized = np.abs(grid.areas(nearest) / grid.areas(outlines) - 1) < 0.35
    return sized & (np.abs(grid.steps(outlines, nearest[:, 0])).max(axis=1) < 0.25)


def labelled(args: argparse.Namespace) -> None:
    """A box is hit by a module whose centre it holds, or which holds its centre."""
    coco, tally = json.loads(args.annotations.read_text()), Counter[str]()
    names = {each["id"]: each["name"] for each in coco["categories"]}
    examiner = module_examiner(pvjax.load("thermal"), Search())
    for image in coco["images"]:
        frame = read_thermal(args.annotations.parent / image["file_name"])
        found = examiner.examine(examiner.find(frame), geometry.size_of(frame.values))
        tally.update(modules=len(found), flagged=sum(verdict.faulty for _, verdict in found))
        tally["over 0.5"] += sum(verdict.score >= 0.5 for _, verdict in found)
        for box in (each for each in coco["annotations"] if each["image_id"] == image["id"]):
            half = np.divide(box["bbox"][2:], 2)
            centre = box["bbox"][:2] + half
            hits = [
                verdict.score
                for corners, verdict in found
                if (np.abs(corners.mean(axis=0) - centre) < half).all()
                or cv2.pointPolygonTest(corners.astype(np.float32), centre.tolist(), False) > 0
            ]
            for name in ("all", names[box["category_id"]]):
                tally[f"{name}: boxes"] += 1
                tally[f"{name}: outlined"] += bool(hits)
                tally[f"{name}: reported"] += max(hits, default=0) >= examiner.confidence
                tally[f"{name}: over 0.5"] += max(hits, default=0) >= 0.5
    print(json.dumps(tally, indent=1, sort_keys=True))


def sampled_crops(source: str) -> list[tuple[str, np.ndarray]]:
    """From the bundled model's test split: faulty crops, and healthy ones as a control."""
    dataset, random = prepare(DataConfig(source=source)), np.random.default_rng(0)
    indices = select(dataset, pvjax.load("thermal").saved.description, "test").indices
    healthy = dataset.labels[indices] == dataset.classes.index(HEALTHY)
    chosen = [*random.permutation(indices[~healthy])[:FAULTY]]
    chosen += [*random.permutation(indices[healthy])[:CONTROLS]]
    return [(dataset.classes[dataset.labels[i]], dataset.original(i)[0][..., 0]) for i in chosen]


def paste(frame: np.ndarray, outline: np.ndarray, crop: np.ndarray) -> None:
    """The crop keeps its contrast and takes the module's median, so its level tells nothing."""
    size = geometry.size_of(crop)
    axes = outline[1:].T * COVER * 2 / size
    matrix = np.column_stack([axes, outline[0] - axes @ geometry.centre(size)])
    cover = cv2.warpAffine(np.ones(crop.shape, np.float32), matrix, geometry.size_of(frame))
    face = crop + (np.median(frame[cover > 0.99]) - np.median(crop)).astype(np.float32)
    frame += cv2.warpAffine(face, matrix, geometry.size_of(frame)) - cover * frame


def placed(module: Module, crop: np.ndarray) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """Each view's frame and outline, with the crop turned to lie one way on the ground."""
    sides = [np.diff(view.on_mosaic[:2], axis=0)[0] for view in module.views]
    return [
        (view.frame.path.name, view.outline, crop if side @ sides[0] > 0 else crop[::-1, ::-1])
        for view, side in zip(module.views, sides, strict=True)
    ]


def first_survey(folder: Path) -> tuple[Flight, Examiner, list[Sample], list[Module]]:
    """It says where the modules are. Later surveys keep its stitching, and nothing else."""
    flight = stitch(find_frames([folder])[0], Cameras(), drop_blurred=True)
    examiner = module_examiner(pvjax.load("thermal"), Search())
    samples = sampled(flight, examiner, lambda name, pixels: None)
    modules = survey(flight, samples, examiner)
    faulty, warm = sum(m.verdict.faulty for m in modules), {m.string for m in modules} - {None}
    print(f"Unchanged: {len(modules)} modules, {faulty} faulty, {len(warm)} strings.")
    return flight, examiner, samples, modules


def sampled(flight: Flight, examiner: Examiner, paint: Callable) -> list[Sample]:
    samples = []
    for frame in (frame for frame in flight.frames if frame.usable):
        pixels = (seen := flight.cameras.thermal(frame)).values.astype(np.float32)
        paint(frame.path.name, pixels)
        samples.append(Sample(frame, examiner.find(replace(seen, values=pixels.clip(0, 255)))))
    return samples


def finder_of(modules: list[Module]) -> Callable[[Module], dict[str, Module]]:
    """Gives those of these modules that lie on a module of another survey."""
    by_frame = defaultdict(list)
    for module in modules:
        for view in module.views:
            by_frame[view.frame.name].append((view.outline[0], module))
    return lambda module: {
        other.name: other
        for view in module.views
        for centre, other in by_frame[view.frame.name]
        if np.abs(centre - view.outline[0]).max() < 100
        and np.abs(grid.steps(view.outline, centre)).max() < 0.5
    }


def pasted(args: argparse.Namespace) -> None:
    flight, examiner, _, before = first_survey(args.flight)
    mapped = [module for module in before if module.centre is not None]
    crops, jobs = sampled_crops(args.crops), defaultdict(list)
    chosen = [mapped[i] for i in np.random.default_rng(0).permutation(len(mapped))[: len(crops)]]
    for module, (_, crop) in zip(chosen, crops, strict=True):
        for name, *job in placed(module, crop):
            jobs[name].append(job)
    samples = sampled(flight, examiner, lambda name, to: [paste(to, *job) for job in jobs[name]])
    after = survey(flight, samples, examiner)
    faulty = [module for module in after if module.verdict.faulty]
    on, doubted = finder_of(faulty), finder_of([m for m in after if m.verdict.look_again])
    claimed, counts, by_class = set(), Counter[str](), defaultdict(list)
    for module, (label, _) in zip(chosen, crops, strict=True):
        hits = on(module)
        claimed |= hits.keys()
        if label != HEALTHY:
            counts[("missed", "once", "more often")[min(len(hits), 2)]] += 1
            counts["right class"] += label in [hit.verdict.label for hit in hits.values()]
            counts["look again"] += not hits and bool(doubted(module))
        by_class[label].append(bool(hits))
    print(f"Pasted {FAULTY} faulty crops: {dict(counts)}")
    print({label: f"{sum(hits)} of {len(hits)}" for label, hits in sorted(by_class.items())})
    print(f"Flagged {len(faulty) - len(claimed)} of {len(after) - len(crops)} others.")


def by_table(modules: list[Module]) -> list[list[Module]]:
    tables = defaultdict(list)
    for module in modules:
        tables[module.table].append(module)
    return list(tables.values())


def strings(args: argparse.Namespace) -> None:
    """One whole table, and on the others runs of 12 columns that are one row deep, or all rows.

    A grey frame has no kelvin. pvjax takes 20 greys of a crop for 2 K, and so does the paint.
    """
    flight, examiner, _, before = first_survey(args.flight)
    random, runs, jobs = np.random.default_rng(1), [], defaultdict(list)
    tables = [table for table in by_table(before) if len(table) >= 36]
    runs.append(tables.pop(random.integers(len(tables))))
    for table in tables:
        for start in range(random.integers(1, 8), max(m.column for m in table) - 11, 26):
            rows = sorted({module.row for module in table})
            rows = rows if random.random() < 0.5 else [random.choice(rows)]
            runs.append([m for m in table if m.row in rows and 0 <= m.column - start < 12])
    runs = [run for run in runs if len(run) >= 8]
    for view in (view for run in runs for module in run for view in module.views):
        jobs[view.frame.path.name].append(view)

    def paint(name: str, pixels: np.ndarray) -> None:
        if views := jobs[name]:
            gain = gain_of(np.stack([straight(pixels, each) for each in views[0].others]), "grey")
            heat = np.zeros_like(pixels)
            for view in views:
                cv2.fillConvexPoly(heat, np.rint(grid.corners(view.outline)).astype(np.int32), 1)
            pixels += cv2.blur(heat, (3, 3)) * args.kelvin * WARM_GREYS / WARM_KELVIN / gain

    after = survey(flight, sampled(flight, examiner, paint), examiner)
    on, found, claimed = finder_of([m for m in after if m.string]), 0, set()
    for run in runs:
        names = [{other.string for other in on(module).values()} for module in run]
        found += sum(map(bool, names)) > len(run) / 2
        claimed.update(*names)
    others = {module.string for module in after} - claimed - {None}
    print(f"{found} of {len(runs)} strings are reported, as {len(claimed)}; {len(others)} others.")


def blanked(args: argparse.Namespace) -> None:
    """A table's outlines are taken from every frame, as if the finder had given none."""
    flight, _, samples, before = first_survey(args.flight)
    usual, outliner = sum(gap.modules for gap in missed(samples, before)), Outliner()
    panels = {s.frame.name: outliner(flight.cameras.thermal(s.frame).values)[1] for s in samples}
    print(f"Unchanged, about {usual} modules are not inspected.")
    for table in by_table(before):
        rings = np.concatenate(
            [
                grid.corners(grid.carried(v.frame.to_plane, v.outline))
                for m in table
                for v in m.views
            ]
        )
        hull, blind = cv2.convexHull(rings.astype(np.float32)), []
        for sample in samples:
            centres = grid.carried(sample.frame.to_plane, sample.found.outlines)[:, 0].tolist()
            kept = np.array([cv2.pointPolygonTest(hull, at, False) < 0 for at in centres], bool)
            if not kept.all():
                outlines = sample.found.outlines[kept]
                sample = Sample(
                    sample.frame, Found(outlines, [], gaps(panels[sample.frame.name], outlines))
                )
            blind.append(sample)
        others = [module for module in before if module.table != table[0].table]
        more = sum(gap.modules for gap in missed(blind, others)) - usual
        print(f"T{table[0].table} has {len(table)} modules, and {more} more are warned of.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    for run, arguments in (
        (turned, {"frames": {"nargs": "+", "type": Path}}),
        (labelled, {"annotations": {"type": Path}}),
        (pasted, {"flight": {"type": Path}, "crops": {}}),
        (strings, {"flight": {"type": Path}, "--kelvin": {"type": float, "default": 3}}),
        (blanked, {"flight": {"type": Path}}),
    ):
        command = commands.add_parser(run.__name__)
        command.set_defaults(run=run)
        for name, options in arguments.items():
            command.add_argument(name, **options)
    args = parser.parse_args()
    runtime.configure()
    args.run(args)


if __name__ == "__main__":
    main()
