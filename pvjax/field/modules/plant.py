"""A flight's modules: each once, with its address and one verdict from all its views."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
from scipy import ndimage

from pvjax.data.sources.listing import class_key
from pvjax.field import geometry
from pvjax.field.findings import Finding, Sighting, coverage, locate
from pvjax.field.flight import Flight
from pvjax.field.frames import Frame, planes
from pvjax.field.modules import grid, patterns
from pvjax.field.modules.coverage import LEAST_SEEN, Rings, in_modules, uninspected
from pvjax.field.modules.crops import WARM_GREYS, WARM_KELVIN, Crop, combined
from pvjax.field.modules.examiner import Examiner, Found, Verdict, warmth, whole
from pvjax.field.modules.identity import Sheet, Table, follow
from pvjax.field.modules.severity import WARM_MODULE
from pvjax.field.modules.strings import warm_runs
from pvjax.field.progress import track

MOST_VIEWS = 15
AT_ONCE = 256


@dataclass(frozen=True)
class Sample:
    frame: Frame
    found: Found


@dataclass(frozen=True)
class Missed:
    """Panel area that was not inspected, on the plane of `frames`, with room for `modules`."""

    frames: list[Frame]
    area: Rings
    modules: int


@dataclass(frozen=True)
class View:
    frame: Frame
    outline: np.ndarray
    crop: Crop
    others: np.ndarray
    """All the outlines of its frame."""

    @property
    def on_mosaic(self) -> np.ndarray | None:
        matrix = self.frame.to_mosaic
        return None if matrix is None else geometry.project(matrix, grid.corners(self.outline))


@dataclass(frozen=True)
class Module:
    """`views` has the one nearest to its frame's centre first. `crop` is their median.

    `showing` has the views in which a faulty module's fault is more likely than not.
    `string` names the run of warm modules that it is in, and `cause` what shows in visible light.
    """

    table: int
    row: int
    column: int
    views: list[View]
    crop: Crop
    verdict: Verdict
    showing: Sequence[View] = ()
    string: str | None = None
    cause: str | None = None

    @property
    def name(self) -> str:
        return f"T{self.table}-R{self.row}-C{self.column}"

    @property
    def stands_for_string(self) -> bool:
        """Whether its string is its only fault."""
        return self.verdict.pattern in (patterns.STRING, patterns.TABLE)

    @property
    def centre(self) -> np.ndarray | None:
        """On the mosaic."""
        corners = self.views[0].on_mosaic
        return None if corners is None else corners.mean(axis=0)


def survey(flight: Flight, samples: Sequence[Sample], examiner: Examiner) -> list[Module]:
    """By table, row and column. Frames off the mosaic have tables of their own, which come last."""
    tables = []
    for plane in _by_plane(samples):
        covering = coverage([sample.frame for sample in plane])
        fit = None if plane[0].frame.to_mosaic is None else flight.georeference
        tables += [
            table
            for table in _tables(plane, fit.to_metres if fit else None)
            if sum(map(len, table.values()))
            >= LEAST_SEEN * sum(covering(_centre(views[0])) for views in table.values())
        ]
    entries = [
        (number, *address, _best(views))
        for number, table in enumerate(tables, 1)
        for address, views in sorted(table.items())
    ]
    modules: list[Module] = []
    for start in track(range(0, len(entries), AT_ONCE), "Classifying modules"):
        batch = entries[start : start + AT_ONCE]
        crops = [combined([view.crop for view in views]) for *_, views in batch]
        judged = zip(batch, crops, examiner.judge(crops), strict=True)
        modules += _confirmed([Module(*entry, crop, v) for entry, crop, v in judged], examiner)
    usual = min(np.median([m.crop.lift / _warm(m.crop) for m in modules]), 0.5) if modules else 0
    by_table = (_with_strings(list(each), usual) for _, each in groupby(modules, lambda m: m.table))
    return [_with_cause(module, flight) for table in by_table for module in table]


def missed(samples: Sequence[Sample], modules: Sequence[Module]) -> list[Missed]:
    """A gap in one frame does not count if another frame gave that module."""
    inspected, found = defaultdict(list), []
    for view in (view for module in modules for view in module.views[:3]):
        inspected[view.frame.name].append(grid.carried(view.frame.to_plane, view.outline))
    for plane in _by_plane(samples):
        frames = [sample.frame for sample in plane]
        outlines = np.reshape([each for f in frames for each in inspected[f.name]], (-1, 3, 2))
        gaps = [(each.frame.to_plane, each.frame.size, each.found.gaps) for each in plane]
        if area := uninspected(gaps, outlines):
            found.append(Missed(frames, area, in_modules(area, outlines)))
    return found


def _by_plane(samples: Sequence[Sample]) -> list[list[Sample]]:
    by_name = {sample.frame.name: sample for sample in samples}
    return [[by_name[f.name] for f in plane] for plane in planes([s.frame for s in samples])]


def _warm(crop: Crop) -> float:
    """The greys by which a string must be warmer."""
    return WARM_KELVIN / crop.kelvin if crop.kelvin else WARM_GREYS


def _with_strings(table: list[Module], usual: float) -> Iterator[Module]:
    """Marks the runs of modules that are warm together. One view could be of a glint or a cloud."""
    names = dict.fromkeys(view.frame.name for module in table for view in module.views)
    frames = {name: number for number, name in enumerate(names)}
    size = max(m.row for m in table) + 1, max(m.column for m in table) + 1
    lifts = np.full((len(frames), *size), np.nan, np.float32)
    for module in (module for module in table if len(module.views) > 1):
        for view in module.views:
            level = view.crop.lift / _warm(view.crop) - usual
            lifts[frames[view.frame.name], module.row, module.column] = level
    warm = warm_runs(lifts)
    runs, members = ndimage.label(warm)[0], defaultdict(list)
    for module in table:
        members[runs[module.row, module.column]].append(module)
    for module in table:
        number, own = runs[module.row, module.column], module.verdict
        if not number:
            yield module
            continue
        run = members[number]
        every = len(run) >= 0.9 * len(table)
        name = f"T{module.table}" if every else f"{run[0].name}..R{run[-1].row}-C{run[-1].column}"
        if not own.faulty or own.pattern == patterns.MODULE:
            height, kelvin = float(warm[module.row, module.column]), module.crop.kelvin
            lift, score = height * _warm(module.crop), warmth(height)
            shown = patterns.TABLE if every else patterns.STRING
            own = Verdict(WARM_MODULE, score, True, lift, kelvin and kelvin * lift, 2, shown)
            module = replace(module, verdict=own, showing=module.views)
        yield replace(module, string=name)


def _with_cause(module: Module, flight: Flight) -> Module:
    """Shade, dirt and plants show in visible light. Where they do not, they are not claimed."""
    if not module.verdict.faulty or class_key(module.verdict.label) not in patterns.VISIBLE_CAUSES:
        return module
    marks = [
        patterns.mark(visible, view.outline, view.others)
        for view in module.views[:3]
        if (visible := flight.cameras.registered(view.frame)) is not None
    ]
    agrees = marks and np.median(marks) >= patterns.MARKED
    return replace(module, cause=module.verdict.label) if agrees else module


def _confirmed(modules: list[Module], examiner: Examiner) -> Iterator[Module]:
    """A fault in the median of the views must also be one in some view that can be shown."""
    suspects = [view.crop for module in modules if module.verdict.faulty for view in module.views]
    verdicts = iter(examiner.judge(suspects))
    for module in modules:
        if module.verdict.faulty:
            alone = [(view, next(verdicts)) for view in module.views]
            best = max((verdict for _, verdict in alone), key=lambda verdict: verdict.score)
            showing = [view for view, verdict in alone if verdict.faulty or verdict.score > 0.5]
            module = (
                replace(module, showing=showing) if best.faulty else replace(module, verdict=best)
            )
        yield module


def findings_of(modules: Sequence[Module], flight: Flight) -> list[tuple[Finding, Module]]:
    """The faults, the worst first. A string is one, which its middle module stands for."""
    groups = defaultdict(list)
    for module in (module for module in modules if module.verdict.faulty):
        groups[module.string if module.stands_for_string else module.name].append(module)

    def middle(group: list[Module]) -> Module:
        cells = np.array([(module.row, module.column) for module in group])
        return group[np.abs(cells - cells.mean(axis=0)).sum(axis=1).argmin()]

    found = [(finding_of(m := middle(group), flight, len(group)), m) for group in groups.values()]
    return sorted(found, key=lambda f: (f[1].verdict.rank[0], -f[0].modules, f[1].verdict.rank))


def finding_of(module: Module, flight: Flight, modules: int = 1) -> Finding:
    """In the most central view that shows the fault."""
    view, centre = (module.showing or module.views)[0], module.centre
    corners = grid.corners(view.outline)
    (x0, y0), (x1, y1) = corners.min(axis=0).tolist(), corners.max(axis=0).tolist()
    sighting = Sighting(module.verdict.label, module.verdict.score, (x0, y0, x1, y1))
    counts, place = (len(module.showing), len(module.views)), locate(flight, view.frame, centre)
    return Finding(view.frame, sighting, *counts, centre, *place, corners, modules)


def _centre(view: View) -> np.ndarray:
    return geometry.project(view.frame.to_plane, view.outline[0])


def _best(views: list[View]) -> list[View]:
    """The most central views, and only those of the whole module if there are any."""
    uncut = [view for view in views if whole(view.outline[None], view.frame.size)[0]]
    return sorted(
        uncut or views,
        key=lambda view: np.hypot(*view.outline[0] - geometry.centre(view.frame.size)),
    )[:MOST_VIEWS]


def _tables(
    samples: Sequence[Sample], to_map: np.ndarray | None
) -> list[dict[tuple[int, int], list[View]]]:
    """The views by table, and by row and column. All crops of a module are the same way up."""
    if not (samples := [sample for sample in samples if len(sample.found.outlines)]):
        return []
    carried = [grid.carried(sample.frame.to_plane, sample.found.outlines) for sample in samples]
    ends = np.cumsum([len(each) for each in carried])[:-1]
    signs = np.split(grid.facing(np.concatenate(carried)), ends)
    sheets = []
    for sample, outlines, sign in zip(samples, carried, signs, strict=True):
        outlines[:, 1:] *= sign[:, None, None]
        sheets.append(Sheet(outlines, np.linalg.inv(sample.frame.to_plane), sample.frame.size))

    def view(f: int, i: int) -> View:
        found = samples[f].found
        crop = found.crops[i].turned() if signs[f][i] < 0 else found.crops[i]
        return View(samples[f].frame, found.outlines[i], crop, found.outlines)

    on_map = [grid.carried(np.eye(3) if to_map is None else to_map, s.outlines) for s in sheets]
    return [
        {address: [view(*each) for each in views] for address, views in table.items()}
        for table in _addressed(follow(sheets), on_map)
    ]


def _addressed(tables: list[Table], outlines: Sequence[np.ndarray]) -> list[Table]:
    """The tables in reading order, with their cells as (row, column), both from 1.

    Columns run along the plant's rows, eastwards or else southwards. Rows count from the north, or
    else from the west.
    """
    shapes = [np.array([outlines[f][i] for (f, i), *_ in table.values()]) for table in tables]
    offsets = np.concatenate([each[:, 0] - each[:, 0].mean(axis=0) for each in shapes])
    across, along = np.linalg.eigh(offsets.T @ offsets)[1].T
    across, along = (axis * np.sign(axis[np.abs(axis).argmax()]) for axis in (across, along))
    addressed, places = [], []
    for table, shape in zip(tables, shapes, strict=True):
        halves = shape[:, 1:].mean(axis=0)
        column = int(np.argmax(np.abs(halves @ along) / np.linalg.norm(halves, axis=1)))
        signs = np.where([halves[1 - column] @ across < 0, halves[column] @ along < 0], -1, 1)
        cells = np.array(list(table))[:, [1 - column, column]] * signs
        cells += 1 - cells.min(axis=0)
        depth = 2 * cells[:, 0].max() * np.linalg.norm(halves[1 - column])
        addressed.append(dict(zip(map(tuple, cells.tolist()), table.values(), strict=True)))
        centre = shape[:, 0].mean(axis=0)
        places.append((centre @ across, centre @ along, depth))
    order = np.argsort([place[0] for place in places])
    down, onward, depths = np.array(places)[order].T
    lines = np.cumsum(np.diff(down, prepend=down[0]) > depths / 2)
    return [addressed[index] for index in order[np.lexsort((onward, lines))]]
