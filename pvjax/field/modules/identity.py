"""One identity for each module of a flight: its table, row and column.

Panels stand above the ground, so on the mosaic two views of one module can lie most of a module
apart. Positions therefore only suggest how two views of a table fit. The modules in a frame get
whole grid coordinates, two views differ by a whole shift, and the table's edges decide which.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from pvjax.field import geometry
from pvjax.field.modules import grid

PARTNERS = 14
"""Of the frames that overlap one, so many are compared with it."""
SLIDE = 0.06
"""How far panels slide against the ground, as a share of the camera's move."""
SHIFTS = np.indices((3, 3)).reshape(2, -1).T - 1

Cell = tuple[int, int]
View = tuple[int, int]
"""A frame's number, and a module's number in that frame."""
Table = dict[Cell, list[View]]


@dataclass(frozen=True)
class Sheet:
    """A frame's modules, with `outlines` on the mosaic, all facing alike."""

    outlines: np.ndarray
    from_mosaic: np.ndarray
    size: geometry.Size

    @cached_property
    def centre(self) -> np.ndarray:
        return geometry.project(np.linalg.inv(self.from_mosaic), geometry.centre(self.size))

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.outlines[:, 0])

    def lacks(self, outlines: np.ndarray) -> np.ndarray:
        """Which of these places the frame shows, with no module in them."""
        points = geometry.project(self.from_mosaic, grid.corners(outlines))
        nearest = self.outlines[self._tree.query(outlines[:, 0])[1], 0]
        empty = np.abs(grid.steps(outlines, nearest)).max(axis=1) > grid.GAP
        return empty & grid.inside(points, self.size, margin=4)


@dataclass(frozen=True)
class _Patch:
    """What one frame shows of one table. `cells` count short and long sides."""

    frame: int
    members: np.ndarray
    cells: np.ndarray
    outlines: np.ndarray


@dataclass(frozen=True)
class _Vote:
    """Adding `shifts[best]` to patch b's cells gives patch a's. `lacking` is for each shift."""

    a: int
    b: int
    shifts: np.ndarray
    lacking: np.ndarray
    best: int
    weight: float


def follow(sheets: Sequence[Sheet]) -> list[Table]:
    """The tables, each with all the views of each of its modules.

    Frames that follow each other are joined first. The doubtful fit between two lines of a flight
    is made last, by all their frames together.
    """
    patches = [
        _Patch(number, members, cells, sheet.outlines[members])
        for number, sheet in enumerate(sheets)
        for members, cells in _numbered(sheet.outlines)
    ]
    by_frame = defaultdict(list)
    for index, patch in enumerate(patches):
        by_frame[patch.frame].append(index)
    bounds = [(c.min((0, 1)), c.max((0, 1))) for c in (grid.corners(p.outlines) for p in patches)]
    votes = [
        _Vote(a, b, *vote)
        for f, g in _overlapping(sheets)
        for a in by_frame[f]
        for b in by_frame[g]
        if (bounds[a][0] < bounds[b][1]).all() and (bounds[b][0] < bounds[a][1]).all()
        if (vote := _shift(patches[a], patches[b], sheets[f], sheets[g]))
    ]
    groups = [_Group(index, patch) for index, patch in enumerate(patches)]
    _join(groups, [vote for vote in votes if patches[vote.b].frame - patches[vote.a].frame <= 2])
    _join(groups, votes)
    return [group.table for group in dict.fromkeys(groups)]


def _numbered(outlines: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each group of touching outlines, with grid coordinates found by walking from one of them."""
    if not len(outlines):
        return
    beside = defaultdict(list)
    links = grid.neighbours(outlines, 2.5 * grid.ALIKE)  # A lens bends those at the frame's edge.
    for i, j, step in zip(*(each.tolist() for each in links), strict=True):
        beside[i].append((j, step[0], step[1]))
        beside[j].append((i, -step[0], -step[1]))
    done: set[int] = set()
    for start in range(len(outlines)):
        if start not in done:
            done.add(start)
            taken, queue = {(0, 0): start}, [(start, 0, 0)]
            for i, x, y in queue:
                for j, dx, dy in beside[i]:
                    if j not in done and (x + dx, y + dy) not in taken:
                        done.add(j)
                        taken[x + dx, y + dy] = j
                        queue.append((j, x + dx, y + dy))
            yield np.array(list(taken.values())), np.array(list(taken))


def _overlapping(sheets: Sequence[Sheet]) -> list[tuple[int, int]]:
    """Each frame with its nearest, and a spread of the rest, which joins the flight's lines."""
    if not sheets:
        return []
    centres, pairs = np.array([sheet.centre for sheet in sheets]), set()
    tree = KDTree(centres)
    for f, sheet in enumerate(sheets):
        reach = max(sheet.size) / np.sqrt(np.abs(np.linalg.det(sheet.from_mosaic[:2, :2])))
        near = np.array(tree.query_ball_point(centres[f], reach * abs(sheet.from_mosaic[2, 2])))
        near = near[np.argsort(np.linalg.norm(centres[near] - centres[f], axis=1))]
        chosen = [*near[:5], *near[5 :: max(len(near) // (PARTNERS - 4), 1)], max(f - 1, 0)]
        pairs |= {(min(f, int(g)), max(f, int(g))) for g in chosen if g != f}
    return sorted(pairs)


def _shift(
    a: _Patch, b: _Patch, in_a: Sheet, in_b: Sheet
) -> tuple[np.ndarray, np.ndarray, int, float] | None:
    """The rest of a `_Vote`, whose weight is the best shift's lead over the next.

    A shift pays for its distance from where the mosaic puts b, and for each module that one frame
    shows where the other, with that place in view, has none.
    """
    distances = np.linalg.norm(b.outlines[:, None, 0] - a.outlines[:, 0], axis=2)
    partner = distances.argmin(axis=1)
    step = grid.steps(a.outlines[partner], b.outlines[:, 0])
    close = np.abs(step).max(axis=1) < 0.75
    halves = a.outlines[partner[0], 1:]
    if not close.any() or np.abs(b.outlines[0, 1:] @ np.linalg.inv(halves) - np.eye(2)).max() > 0.4:
        return None
    suggested = np.median((a.cells[partner] + step - b.cells)[close], axis=0)
    shifts = np.rint(suggested).astype(int) + SHIFTS
    slides = (shifts - suggested) @ (2 * halves)
    spread = 0.15 * grid.sides(a.outlines[0])[0] + SLIDE * np.hypot(*in_a.centre - in_b.centre) / 2
    same = (b.cells + shifts[:, None]) @ [1, 1j]
    same = same[:, :, None] == a.cells @ [1, 1j]
    lacking = np.zeros(len(shifts))
    for patch, sheet, sign, axis in ((b, in_a, 1, 2), (a, in_b, -1, 1)):
        moved = np.tile(patch.outlines, (len(shifts), 1, 1, 1))
        moved[:, :, 0] += sign * slides[:, None]
        empty = sheet.lacks(moved.reshape(-1, 3, 2)).reshape(len(shifts), -1)
        lacking += (empty & ~same.any(axis=axis)).sum(axis=1)
    costs = np.square(slides / spread).sum(axis=1) / 2 + 8 * np.log1p(lacking / 8)
    best, second = np.argsort(costs)[:2]
    if not (matched := same[best].sum()) or lacking[best] > 4 * matched + 4:
        return None
    weight = min(costs[second] - costs[best], 8) * matched / (matched + lacking[best] + 2)
    return shifts, lacking, int(best), float(weight)


class _Group:
    """Patches that are known to show one table, each with the offset of its cells."""

    def __init__(self, index: int, patch: _Patch) -> None:
        self.offsets = {index: np.zeros(2, int)}
        pairs = zip(patch.cells.tolist(), patch.members.tolist(), strict=True)
        self.table: Table = {(x, y): [(patch.frame, member)] for (x, y), member in pairs}

    def take(self, other: "_Group", shift: np.ndarray) -> bool:
        """Refuses if that would mostly make two modules of one frame the same."""
        dx, dy = shift.tolist()
        moved = {(x + dx, y + dy): views for (x, y), views in other.table.items()}
        shared = moved.keys() & self.table.keys()
        clashes = sum(not dict(moved[c]).keys().isdisjoint(dict(self.table[c])) for c in shared)
        if clashes > len(shared) / 2:
            return False
        for cell, views in moved.items():
            self.table[cell] = list((dict(views) | dict(self.table.get(cell, ()))).items())
        self.offsets |= {index: offset + shift for index, offset in other.offsets.items()}
        return True


def _join(groups: list[_Group], votes: list[_Vote]) -> None:
    """Joins groups in rounds, the surest first. Their votes add up as they grow."""
    for least in (6, 1, 0.1):
        busy: set[_Group] | None = None
        while busy is None or busy:
            busy = set()
            for lead, a, b, shift in sorted(_links(groups, votes), key=lambda link: -link[0]):
                if lead < least or {groups[a], groups[b]} <= busy or groups[a] is groups[b]:
                    continue
                if len(groups[a].offsets) < len(groups[b].offsets):
                    a, b, shift = b, a, -shift
                first, second = groups[a], groups[b]
                if first.take(second, first.offsets[a] + shift - second.offsets[b]):
                    for index in second.offsets:
                        groups[index] = first
                    busy.add(first)


def _links(
    groups: list[_Group], votes: list[_Vote]
) -> Iterator[tuple[float, int, int, np.ndarray]]:
    """For each two groups: the winning shift's lead, their first patches, and that shift.

    Two lines can drift a module apart on the mosaic, and then most votes are wrong alike. So a
    shift that leaves far fewer modules lacking, as the table's ends will show, overrules them.
    """
    ballots = defaultdict(list)
    for vote in votes:
        first, second = groups[vote.a], groups[vote.b]
        if first is not second:
            a, b = next(iter(first.offsets)), next(iter(second.offsets))
            moves = (first.offsets[vote.a] + vote.shifts - second.offsets[vote.b]) @ [1, 1j]
            ballots[min(a, b), max(a, b)].append((vote, (moves if a < b else -moves).tolist()))
    for (a, b), cast in ballots.items():
        weights: dict[complex, float] = defaultdict(float)
        for vote, moves in cast:
            weights[moves[vote.best]] += vote.weight
        winner = max(weights, key=weights.__getitem__)
        lead = weights[winner] - sorted([0, *weights.values()])[-2]
        gains: dict[complex, float] = defaultdict(float)
        for vote, moves in cast:
            if winner in moves:
                saved = vote.lacking[moves.index(winner)] / 2 - vote.lacking
                for move, gain in zip(moves, saved.tolist(), strict=True):
                    gains[move] += gain
        if gains[rival := max(gains, key=gains.__getitem__)] > 3:
            winner = rival
        yield lead, a, b, np.array([winner.real, winner.imag], int)
