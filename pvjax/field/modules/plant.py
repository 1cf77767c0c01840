"""A flight's modules: each once, with its address and one verdict from all its views."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pvjax.field import geometry
from pvjax.field.findings import Finding, Sighting, coverage, locate
from pvjax.field.flight import Flight
from pvjax.field.frames import Frame
from pvjax.field.modules import grid
from pvjax.field.modules.crops import Crop, combined
from pvjax.field.modules.examiner import Examiner, Verdict, whole
from pvjax.field.modules.identity import Sheet, Table, follow
from pvjax.field.progress import track

LEAST_SEEN = 0.25
"""A table that is found in less than this share of the frames over it is something else."""
MOST_VIEWS = 15
AT_ONCE = 256


@dataclass(frozen=True)
class Sample:
    """The modules of one frame."""

    frame: Frame
    outlines: np.ndarray
    crops: list[Crop]


@dataclass(frozen=True)
class View:
    frame: Frame
    outline: np.ndarray
    crop: Crop

    @property
    def on_mosaic(self) -> np.ndarray | None:
        matrix = self.frame.to_mosaic
        return None if matrix is None else geometry.project(matrix, grid.corners(self.outline))


@dataclass(frozen=True)
class Module:
    """`views` has the one nearest to its frame's centre first. `crop` is their median.

    `showing` has the views in which a faulty module's fault is more likely than not.
    """

    table: int
    row: int
    column: int
    views: list[View]
    crop: Crop
    verdict: Verdict
    showing: Sequence[View] = ()

    @property
    def name(self) -> str:
        return f"T{self.table}-R{self.row}-C{self.column}"

    @property
    def centre(self) -> np.ndarray | None:
        """On the mosaic."""
        corners = self.views[0].on_mosaic
        return None if corners is None else corners.mean(axis=0)


def survey(flight: Flight, samples: Sequence[Sample], examiner: Examiner) -> list[Module]:
    """By table, row and column. A frame off the mosaic has tables of its own, which come last."""
    samples = [sample for sample in samples if len(sample.outlines)]
    placed = [sample for sample in samples if sample.frame.to_mosaic is not None]
    covering, fit = coverage(flight), flight.georeference
    tables = [
        table
        for table in _tables(placed, fit.to_metres if fit else None)
        if sum(map(len, table.values()))
        >= LEAST_SEEN * sum(covering(_centre(views[0])) for views in table.values())
    ]
    for sample in samples:
        if sample.frame.to_mosaic is None:
            tables += _tables([sample], None)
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
    return modules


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
    """The faulty modules, the worst first, each in the most central view that shows the fault."""
    found = []
    for module in sorted((m for m in modules if m.verdict.faulty), key=lambda m: m.verdict.rank):
        view, centre = module.showing[0], module.centre
        corners = grid.corners(view.outline)
        (x0, y0), (x1, y1) = corners.min(axis=0).tolist(), corners.max(axis=0).tolist()
        sighting = Sighting(module.verdict.label, module.verdict.score, (x0, y0, x1, y1))
        counts = len(module.showing), len(module.views)
        place = locate(flight, view.frame, centre)
        found.append((Finding(view.frame, sighting, *counts, centre, *place, corners), module))
    return found


def _centre(view: View) -> np.ndarray:
    return geometry.project(_matrix(view.frame), view.outline[0])


def _matrix(frame: Frame) -> np.ndarray:
    return np.eye(3) if frame.to_mosaic is None else frame.to_mosaic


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
    if not samples:
        return []
    carried = [grid.carried(_matrix(sample.frame), sample.outlines) for sample in samples]
    ends = np.cumsum([len(each) for each in carried])[:-1]
    signs = np.split(grid.facing(np.concatenate(carried)), ends)
    sheets = []
    for sample, outlines, sign in zip(samples, carried, signs, strict=True):
        outlines[:, 1:] *= sign[:, None, None]
        sheets.append(Sheet(outlines, np.linalg.inv(_matrix(sample.frame)), sample.frame.size))

    def view(f: int, i: int) -> View:
        crop = samples[f].crops[i]
        return View(
            samples[f].frame, samples[f].outlines[i], crop.turned() if signs[f][i] < 0 else crop
        )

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
