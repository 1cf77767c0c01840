"""Measure `pvjax modules` and `pvjax inspect` on real frames.

python benchmarks/modules.py turned FRAME ...               other sizes, rotations and polarities
python benchmarks/modules.py labelled ANNOTATIONS.json      the recall of COCO boxes round faults
python benchmarks/modules.py pasted FLIGHT CROPS            real faulty crops pasted on a flight
python benchmarks/modules.py strings FLIGHT                 warm strings painted on a flight
python benchmarks/modules.py blanked FLIGHT                 each table hidden from the finder
"""

import argparse
import json
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import cv2
import numpy as np
from scipy.spatial import KDTree

import pvjax
from pvjax import runtime
from pvjax.cli.modules import DEFAULT_MODEL
from pvjax.data.config import DataConfig
from pvjax.data.dataset import prepare
from pvjax.field import geometry
from pvjax.field.finders import Search, module_examiner
from pvjax.field.flight import Flight, stitch
from pvjax.field.frames import Cameras, find_frames
from pvjax.field.modules import grid
from pvjax.field.modules.coverage import gaps
from pvjax.field.modules.crops import WARM_GREYS, WARM_KELVIN, grey_gain, rectify
from pvjax.field.modules.examiner import Examiner, FrameModules
from pvjax.field.modules.outlines import Outliner
from pvjax.field.modules.plant import Module, Sample, survey, uninspected_areas
from pvjax.tasks.evaluation import select
from pvjax.thermal.frame import read_thermal

FAULTY_CROPS, HEALTHY_CROPS = 300, 100
HEALTHY = "No-Anomaly"
PASTED_FRACTION = (0.9, 0.95)
"""How much of a module's sides a pasted crop covers. The real seams stay visible."""
VARIATIONS = ((20, 0, 1), (28, 45, 1), (50, 20, 1), (50, 70, -1), (110, 135, 1), (200, 10, 1))
"""For `turned`: a module's length in pixels, the rotation in degrees, and −1 for black-hot."""

Painter = Callable[[str, np.ndarray], None]
"""Takes a frame's file name and its pixels, and changes the pixels in place."""


@dataclass(frozen=True)
class Baseline:
    """A survey of the unchanged flight. It says where the modules are."""

    flight: Flight
    examiner: Examiner
    samples: list[Sample]
    modules: list[Module]

    def survey_painted(self, paint: Painter) -> list[Module]:
        """Survey the flight again after painting on it. Only the stitching is reused."""
        return survey(self.flight, find_modules(self.flight, self.examiner, paint), self.examiner)


class ModuleIndex:
    """Looks up which of some modules lie on a module of another survey of the same flight."""

    def __init__(self, modules: list[Module]) -> None:
        self._centres_in_frame = defaultdict(list)
        for module in modules:
            for view in module.views:
                self._centres_in_frame[view.frame.name].append((view.outline[0], module))

    def at(self, module: Module) -> dict[str, Module]:
        """Return, by name, the indexed modules whose centre lies on `module` in some frame."""
        hits = {}
        for view in module.views:
            for centre, other in self._centres_in_frame[view.frame.name]:
                is_near = np.abs(centre - view.outline[0]).max() < 100  # A cheap first test.
                if is_near and np.abs(grid.offsets(view.outline, centre)).max() < 0.5:
                    hits[other.name] = other
        return hits


def find_modules(flight: Flight, examiner: Examiner, paint: Painter | None = None) -> list[Sample]:
    """Find the modules of each usable frame, optionally after painting on it."""
    samples = []
    for frame in flight.frames:
        if frame.usable:
            thermogram = flight.cameras.thermal(frame)
            pixels = thermogram.values.astype(np.float32)
            if paint:
                paint(frame.path.name, pixels)
            found = examiner.find(replace(thermogram, values=pixels.clip(0, 255)))
            samples.append(Sample(frame, found))
    return samples


def survey_baseline(folder: Path) -> Baseline:
    """Stitch and survey a flight as it is."""
    frames, _ = find_frames([folder])
    flight = stitch(frames, Cameras(), drop_blurred=True)
    examiner = module_examiner(pvjax.load(DEFAULT_MODEL), Search())
    samples = find_modules(flight, examiner)
    modules = survey(flight, samples, examiner)
    faulty = sum(module.verdict.faulty for module in modules)
    warm_strings = {module.string for module in modules} - {None}
    print(f"Unchanged: {len(modules)} modules, {faulty} faulty, {len(warm_strings)} strings.")
    return Baseline(flight, examiner, samples, modules)


def group_by_table(modules: list[Module]) -> list[list[Module]]:
    tables = defaultdict(list)
    for module in modules:
        tables[module.table].append(module)
    return list(tables.values())


def turned(args: argparse.Namespace) -> None:
    """Resize, rotate and invert frames. The modules of each original frame serve as the truth."""
    frames = [read_thermal(path).values for path in args.frames]
    originals = [Outliner()(values).outlines for values in frames]
    for length, angle, sign in VARIATIONS:
        counts = np.zeros(3, int)
        for values, outlines in zip(frames, originals, strict=True):
            size = geometry.size_of(values)
            zoom = length / np.median(grid.sides(outlines)[:, 1])
            factor = zoom * np.exp(1j * np.radians(angle))
            matrix = geometry.similarity(factor, geometry.centre(size), geometry.centre(size))
            image = geometry.warp(values[..., None], matrix, size)[..., 0]
            image[~geometry.coverage(size, matrix, size)] = values.mean()

            found, true = Outliner()(sign * image).outlines, grid.transform(matrix, outlines)
            is_found = has_match(whole_in_both(true, matrix, size), found)
            is_real = has_match(whole_in_both(found, matrix, size), true)
            counts += len(is_found), is_found.sum(), (~is_real).sum()
        print(f"{length} px, {angle}°, sign {sign}: true, found and false are {counts.tolist()}")


def whole_in_both(outlines: np.ndarray, matrix: np.ndarray, size: geometry.Size) -> np.ndarray:
    """Keep the outlines that are whole in the warped frame, and were whole before the warp."""
    corners = grid.corners(outlines)
    original_corners = geometry.project(np.linalg.inv(matrix), corners)
    return outlines[grid.inside(original_corners, size) & grid.inside(corners, size)]


def has_match(outlines: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return for each outline whether one of `others` has about its place and size."""
    if not len(others) or not len(outlines):
        return np.zeros(len(outlines), bool)
    nearest = others[KDTree(others[:, 0]).query(outlines[:, 0])[1]]
    same_size = np.abs(grid.areas(nearest) / grid.areas(outlines) - 1) < 0.35
    return same_size & (np.abs(grid.offsets(outlines, nearest[:, 0])).max(axis=1) < 0.25)


def labelled(args: argparse.Namespace) -> None:
    """Count how many of the labelled faults lie on a module, and how many are reported."""
    coco = json.loads(args.annotations.read_text())
    class_names = {category["id"]: category["name"] for category in coco["categories"]}
    examiner = module_examiner(pvjax.load(DEFAULT_MODEL), Search())
    counts = Counter[str]()
    for image in coco["images"]:
        frame = read_thermal(args.annotations.parent / image["file_name"])
        modules = examiner.examine(examiner.find(frame), geometry.size_of(frame.values))
        counts.update(modules=len(modules), flagged=sum(verdict.faulty for _, verdict in modules))
        counts["over 0.5"] += sum(verdict.score >= 0.5 for _, verdict in modules)
        for box in coco["annotations"]:
            if box["image_id"] != image["id"]:
                continue
            scores = [verdict.score for corners, verdict in modules if on_box(corners, box["bbox"])]
            for name in ("all", class_names[box["category_id"]]):
                counts[f"{name}: boxes"] += 1
                counts[f"{name}: outlined"] += bool(scores)
                counts[f"{name}: reported"] += max(scores, default=0) >= examiner.confidence
                counts[f"{name}: over 0.5"] += max(scores, default=0) >= 0.5
    print(json.dumps(counts, indent=1, sort_keys=True))


def on_box(corners: np.ndarray, bbox: list[float]) -> bool:
    """Return whether a COCO box holds a module's centre, or the module holds the box's."""
    half_size = np.divide(bbox[2:], 2)
    centre = bbox[:2] + half_size
    if (np.abs(corners.mean(axis=0) - centre) < half_size).all():
        return True
    return cv2.pointPolygonTest(corners.astype(np.float32), centre.tolist(), False) > 0


def sample_crops(source: str, split: str) -> list[tuple[str, np.ndarray]]:
    """Draw faulty crops, and healthy ones as a control, from a split of the bundled model."""
    dataset = prepare(DataConfig(source=source))
    indices = select(dataset, pvjax.load("thermal").saved.description, split).indices
    is_healthy = dataset.labels[indices] == dataset.classes.index(HEALTHY)
    random = np.random.default_rng(0)
    chosen = [*random.permutation(indices[~is_healthy])[:FAULTY_CROPS]]
    chosen += [*random.permutation(indices[is_healthy])[:HEALTHY_CROPS]]
    return [(dataset.classes[dataset.labels[i]], dataset.original(i)[0][..., 0]) for i in chosen]


def paste(frame: np.ndarray, outline: np.ndarray, crop: np.ndarray) -> None:
    """Paste a crop on a module. It takes the module's median, so its level gives nothing away."""
    size = geometry.size_of(crop)
    axes = outline[1:].T * PASTED_FRACTION * 2 / size
    to_frame = np.column_stack([axes, outline[0] - axes @ geometry.centre(size)])
    alpha = cv2.warpAffine(np.ones(crop.shape, np.float32), to_frame, geometry.size_of(frame))
    levelled = crop + (np.median(frame[alpha > 0.99]) - np.median(crop)).astype(np.float32)
    frame += cv2.warpAffine(levelled, to_frame, geometry.size_of(frame)) - alpha * frame


def pasted(args: argparse.Namespace) -> None:
    """Paste labelled crops on random modules, in all their views, and count those reported."""
    baseline = survey_baseline(args.flight)
    crops = sample_crops(args.crops, args.split)
    on_mosaic = [module for module in baseline.modules if module.centre is not None]
    order = np.random.default_rng(0).permutation(len(on_mosaic))
    chosen = [on_mosaic[index] for index in order[: len(crops)]]

    # Rotate a crop where needed, so that it lies the same way on the ground in every view.
    pastes = defaultdict(list)
    for module, (_, crop) in zip(chosen, crops, strict=True):
        directions = [view.mosaic_corners[1] - view.mosaic_corners[0] for view in module.views]
        for view, direction in zip(module.views, directions, strict=True):
            oriented = crop if direction @ directions[0] > 0 else crop[::-1, ::-1]
            pastes[view.frame.path.name].append((view.outline, oriented))

    def paint(name: str, pixels: np.ndarray) -> None:
        for outline, crop in pastes[name]:
            paste(pixels, outline, crop)

    modules = baseline.survey_painted(paint)
    faulty = [module for module in modules if module.verdict.faulty]
    faulty_index = ModuleIndex(faulty)
    look_again_index = ModuleIndex([module for module in modules if module.verdict.look_again])
    explained, counts, by_class = set(), Counter[str](), defaultdict(list)
    for module, (label, _) in zip(chosen, crops, strict=True):
        hits = faulty_index.at(module)
        explained |= hits.keys()
        if label != HEALTHY:
            counts[("missed", "once", "more often")[min(len(hits), 2)]] += 1
            counts["right class"] += label in [hit.verdict.label for hit in hits.values()]
            counts["look again"] += not hits and bool(look_again_index.at(module))
        by_class[label].append(bool(hits))
    print(f"Pasted {FAULTY_CROPS} faulty crops: {dict(counts)}")
    print({label: f"{sum(hits)} of {len(hits)}" for label, hits in sorted(by_class.items())})
    print(f"Flagged {len(faulty) - len(explained)} of {len(modules) - len(crops)} others.")


def choose_strings(modules: list[Module]) -> list[list[Module]]:
    """Choose one whole table, and on the others runs of 12 columns, in one row or in all rows."""
    random = np.random.default_rng(1)
    tables = [table for table in group_by_table(modules) if len(table) >= 36]
    runs = [tables.pop(random.integers(len(tables)))]
    for table in tables:
        last_column = max(module.column for module in table)
        for start in range(random.integers(1, 8), last_column - 11, 26):
            rows = sorted({module.row for module in table})
            if random.random() >= 0.5:
                rows = [random.choice(rows)]
            columns = range(start, start + 12)
            runs.append([each for each in table if each.row in rows and each.column in columns])
    return [run for run in runs if len(run) >= 8]


def strings(args: argparse.Namespace) -> None:
    """Paint warm strings, and count those reported.

    A grey frame has no temperatures. pvjax treats 20 greys of a crop as 2 K, and so does the paint.
    """
    baseline = survey_baseline(args.flight)
    runs = choose_strings(baseline.modules)
    warm_views = defaultdict(list)
    for run in runs:
        for module in run:
            for view in module.views:
                warm_views[view.frame.path.name].append(view)

    def paint(name: str, pixels: np.ndarray) -> None:
        views = warm_views[name]
        if not views:
            return
        faces = np.stack([rectify(pixels, outline) for outline in views[0].frame_outlines])
        gain = grey_gain(faces, "grey")
        mask = np.zeros_like(pixels)
        for view in views:
            cv2.fillConvexPoly(mask, np.rint(grid.corners(view.outline)).astype(np.int32), 1)
        pixels += cv2.blur(mask, (3, 3)) * args.kelvin * WARM_GREYS / WARM_KELVIN / gain

    modules = baseline.survey_painted(paint)
    in_strings = ModuleIndex([module for module in modules if module.string])
    found, explained = 0, set()
    for run in runs:
        covered_modules = 0
        for module in run:
            hits = in_strings.at(module)
            covered_modules += bool(hits)
            explained.update(hit.string for hit in hits.values())
        found += covered_modules > len(run) / 2
    others = {module.string for module in modules} - explained - {None}
    print(
        f"{found} of {len(runs)} strings are reported, as {len(explained)}; {len(others)} others."
    )


def blanked(args: argparse.Namespace) -> None:
    """Remove one table's outlines from every frame, and see whether its area is warned of."""
    baseline = survey_baseline(args.flight)
    already_missed = sum(
        area.modules for area in uninspected_areas(baseline.samples, baseline.modules)
    )
    print(f"Unchanged, about {already_missed} modules are not inspected.")
    outliner = Outliner()
    panels = {}
    for sample in baseline.samples:
        values = baseline.flight.cameras.thermal(sample.frame).values
        panels[sample.frame.name] = outliner(values).panels

    for table in group_by_table(baseline.modules):
        hull = convex_hull(table)
        samples = [blank(sample, hull, panels[sample.frame.name]) for sample in baseline.samples]
        others = [module for module in baseline.modules if module.table != table[0].table]
        extra = sum(area.modules for area in uninspected_areas(samples, others)) - already_missed
        print(f"T{table[0].table} has {len(table)} modules, and {extra} more are warned of.")


def convex_hull(table: list[Module]) -> np.ndarray:
    """Return the hull of all views of a table's modules, on their plane."""
    corners = []
    for module in table:
        for view in module.views:
            corners.append(grid.corners(grid.transform(view.frame.to_plane, view.outline)))
    return cv2.convexHull(np.concatenate(corners).astype(np.float32))


def blank(sample: Sample, hull: np.ndarray, panels: np.ndarray) -> Sample:
    """Drop a frame's outlines inside a hull, and work out its gaps again."""
    centres = grid.transform(sample.frame.to_plane, sample.found.outlines)[:, 0].tolist()
    outside = np.array([cv2.pointPolygonTest(hull, centre, False) < 0 for centre in centres], bool)
    if outside.all():
        return sample
    outlines = sample.found.outlines[outside]
    return Sample(sample.frame, FrameModules(outlines, [], gaps(panels, outlines)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    for run, arguments in (
        (turned, {"frames": {"nargs": "+", "type": Path}}),
        (labelled, {"annotations": {"type": Path}}),
        (pasted, {"flight": {"type": Path}, "crops": {}, "--split": {"default": "test"}}),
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
