"""Work out which outlines, in all the frames of a flight, show the same module.

Positions alone cannot tell. Panels stand above the ground, so two views of one module can lie most
of a module apart on the mosaic. We use the tables' grids instead:

1. In each frame, touching modules form a *patch*, and get integer grid coordinates (cells).
2. Two patches of one table differ by an integer shift. Each overlapping pair casts a *vote* for a
   shift. The mosaic suggests it, and the table's edges decide: under a wrong shift, one frame shows
   modules where the other shows none.
3. Patches are merged into tables, the most certain votes first.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from pvjax.field import geometry
from pvjax.field.modules import grid

COMPARED_FRAMES = 14
"""Each frame is compared with about this many of the frames that overlap it."""
PARALLAX_PER_MOVE = 0.06
"""How far panels shift against the ground, as a fraction of the camera's movement."""
SHIFT_CANDIDATES = np.indices((3, 3)).reshape(2, -1).T - 1
"""The nine shifts that are tried, relative to the one that the mosaic suggests."""
MIN_LEADS = (6, 1, 0.1)
"""For each stage of merging, the lead in votes that a shift needs over the next best one."""

Cell = tuple[int, int]
"""A module's place in its table, counted in short and long sides from an arbitrary origin."""
ViewIndex = tuple[int, int]
"""A frame's index, and a module's index in that frame."""
Table = dict[Cell, list[ViewIndex]]


@dataclass(frozen=True)
class PlacedFrame:
    """A frame's modules on the mosaic.

    Attributes:
        outlines: [N, 3, 2], in mosaic pixels. All outlines of the flight point the same way.
        from_mosaic: The homography from the mosaic to the frame.
        size: The frame's width and height.
    """

    outlines: np.ndarray
    from_mosaic: np.ndarray
    size: geometry.Size

    @cached_property
    def centre(self) -> np.ndarray:
        """The frame's centre on the mosaic."""
        return geometry.project(np.linalg.inv(self.from_mosaic), geometry.centre(self.size))

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.outlines[:, 0])

    def shows_empty(self, outlines: np.ndarray) -> np.ndarray:
        """Return for each outline on the mosaic whether the frame shows its place as vacant."""
        corners_in_frame = geometry.project(self.from_mosaic, grid.corners(outlines))
        nearest_centres = self.outlines[self._tree.query(outlines[:, 0])[1], 0]
        is_empty = np.abs(grid.offsets(outlines, nearest_centres)).max(axis=1) > grid.MAX_GAP
        return is_empty & grid.inside(corners_in_frame, self.size, margin=4)


@dataclass(frozen=True)
class _Patch:
    """What one frame shows of one table.

    Attributes:
        frame: The frame's index.
        members: The modules' indices in that frame, [N].
        cells: Their grid coordinates, [N, 2].
        outlines: Their outlines on the mosaic, [N, 3, 2].
    """

    frame: int
    members: np.ndarray
    cells: np.ndarray
    outlines: np.ndarray

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest corner of its bounding box on the mosaic."""
        corners = grid.corners(self.outlines)
        return corners.min((0, 1)), corners.max((0, 1))

    def overlaps(self, other: "_Patch") -> bool:
        """Return whether the two bounding boxes overlap."""
        (low, high), (other_low, other_high) = self.bounds, other.bounds
        return bool((low < other_high).all() and (other_low < high).all())


@dataclass(frozen=True)
class _Vote:
    """The opinion of two overlapping patches on how their cells correspond.

    Attributes:
        a: The first patch's index.
        b: The second patch's index.
        shifts: The candidates, [9, 2]. Adding the right one to b's cells gives a's cells.
        conflicts: For each shift, how many modules land where the other frame shows none.
        best: The index of the best shift.
        weight: How clearly it beats the second best.
    """

    a: int
    b: int
    shifts: np.ndarray
    conflicts: np.ndarray
    best: int
    weight: float


@dataclass(frozen=True)
class _Merge:
    """A proposal to merge the groups of patches a and b, with the `lead` of its shift in votes."""

    lead: float
    a: int
    b: int
    shift: np.ndarray


class _Group:
    """Patches that are known to show one table.

    Attributes:
        offsets: For each patch, by index, what to add to its cells to get the table's cells.
        table: The views of each of the table's modules.
    """

    def __init__(self, index: int, patch: _Patch) -> None:
        self.offsets = {index: np.zeros(2, int)}
        self.table: Table = {}
        for (x, y), member in zip(patch.cells.tolist(), patch.members.tolist(), strict=True):
            self.table[x, y] = [(patch.frame, member)]

    def absorb(self, other: "_Group", shift: np.ndarray) -> bool:
        """Add another group's views, with `shift` added to their cells, and report success.

        It fails if most of the shared cells would get two different modules of one frame.
        """
        dx, dy = shift.tolist()
        shifted = {(x + dx, y + dy): dict(views) for (x, y), views in other.table.items()}
        shared_cells = shifted.keys() & self.table.keys()
        clashes = 0
        for cell in shared_cells:
            clashes += any(frame in shifted[cell] for frame, _ in self.table[cell])
        if clashes > len(shared_cells) / 2:
            return False

        for cell, member_of_frame in shifted.items():
            member_of_frame.update(self.table.get(cell, ()))  # In a clash, our own view wins.
            self.table[cell] = list(member_of_frame.items())
        self.offsets |= {index: offset + shift for index, offset in other.offsets.items()}
        return True


def match_modules(frames: Sequence[PlacedFrame]) -> list[Table]:
    """Return the tables that the frames show, each with all the views of each of its modules.

    Args:
        frames: The frames of one plane, in the order of the flight. Each has at least one outline.
    """
    patches: list[_Patch] = []
    patches_of_frame = defaultdict(list)
    for number, frame in enumerate(frames):
        for members, cells in _number_cells(frame.outlines):
            patches_of_frame[number].append(len(patches))
            patches.append(_Patch(number, members, cells, frame.outlines[members]))

    votes = []
    for first, second in _frames_to_compare(frames):
        for a in patches_of_frame[first]:
            for b in patches_of_frame[second]:
                if patches[a].overlaps(patches[b]) and (vote := _vote(a, b, patches, frames)):
                    votes.append(vote)

    # Merge along each line of the flight first. The less certain fit between two lines is then
    # decided by all their frames together.
    groups = [_Group(index, patch) for index, patch in enumerate(patches)]
    consecutive = [vote for vote in votes if patches[vote.b].frame - patches[vote.a].frame <= 2]
    _merge_groups(groups, consecutive)
    _merge_groups(groups, votes)
    return [group.table for group in dict.fromkeys(groups)]


def _number_cells(outlines: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the indices and cells of each group of touching outlines, by breadth-first search."""
    if not len(outlines):
        return
    # The tolerance is wide because a lens bends the modules at the frame's edge.
    firsts, seconds, steps = grid.adjacent(outlines, 2.5 * grid.SHAPE_TOLERANCE)
    neighbours = defaultdict(list)
    for i, j, (dx, dy) in zip(firsts.tolist(), seconds.tolist(), steps.tolist(), strict=True):
        neighbours[i].append((j, dx, dy))
        neighbours[j].append((i, -dx, -dy))

    visited: set[int] = set()
    for start in range(len(outlines)):
        if start in visited:
            continue
        visited.add(start)
        module_at = {(0, 0): start}
        queue = [(start, 0, 0)]
        for i, x, y in queue:
            for j, dx, dy in neighbours[i]:
                if j not in visited and (x + dx, y + dy) not in module_at:
                    visited.add(j)
                    module_at[x + dx, y + dy] = j
                    queue.append((j, x + dx, y + dy))
        yield np.array(list(module_at.values())), np.array(list(module_at))


def _frames_to_compare(frames: Sequence[PlacedFrame]) -> list[tuple[int, int]]:
    """Pair each frame with its nearest, and with a sample of the others, to reach the next line."""
    if not frames:
        return []
    centres = np.array([frame.centre for frame in frames])
    tree = KDTree(centres)
    pairs = set()
    for index, frame in enumerate(frames):
        # Search within the frame's long side, as measured on the mosaic.
        shrinkage = np.sqrt(np.abs(np.linalg.det(frame.from_mosaic[:2, :2])))
        radius = max(frame.size) / shrinkage * abs(frame.from_mosaic[2, 2])
        near = np.array(tree.query_ball_point(centres[index], radius))
        near = near[np.argsort(np.linalg.norm(centres[near] - centres[index], axis=1))]
        stride = max(len(near) // (COMPARED_FRAMES - 4), 1)
        previous = max(index - 1, 0)
        for other in [*near[:5].tolist(), *near[5::stride].tolist(), previous]:
            if other != index:
                pairs.add((min(index, other), max(index, other)))
    return sorted(pairs)


def _vote(
    index_a: int, index_b: int, patches: Sequence[_Patch], frames: Sequence[PlacedFrame]
) -> _Vote | None:
    """Score the shifts between two patches. Return None if they do not show the same table."""
    a, b = patches[index_a], patches[index_b]
    frame_a, frame_b = frames[a.frame], frames[b.frame]

    # The mosaic suggests a shift: the median offset of b's modules from their nearest in a.
    distances = np.linalg.norm(b.outlines[:, None, 0] - a.outlines[:, 0], axis=2)
    nearest = distances.argmin(axis=1)
    offsets = grid.offsets(a.outlines[nearest], b.outlines[:, 0])
    is_close = np.abs(offsets).max(axis=1) < 0.75
    half_sides = a.outlines[nearest[0], 1:]
    shape_difference = np.abs(b.outlines[0, 1:] @ np.linalg.inv(half_sides) - np.eye(2)).max()
    if not is_close.any() or shape_difference > 0.4:
        return None
    suggested = np.median((a.cells[nearest] + offsets - b.cells)[is_close], axis=0)
    shifts = np.rint(suggested).astype(int) + SHIFT_CANDIDATES

    # Each shift implies that b is displaced on the mosaic. Parallax makes some of that likely.
    displacements = (shifts - suggested) @ (2 * half_sides)
    camera_move = np.hypot(*frame_a.centre - frame_b.centre)
    deviation = 0.15 * grid.sides(a.outlines[0])[0] + PARALLAX_PER_MOVE * camera_move / 2

    # Count the unmatched modules that land where the other frame shows no module.
    shifted_cells = geometry.to_complex(b.cells + shifts[:, None])
    same_cell = shifted_cells[:, :, None] == geometry.to_complex(a.cells)  # [shifts, b, a]
    conflicts = np.zeros(len(shifts))
    conflicts += _count_conflicts(b, displacements, same_cell.any(axis=2), frame_a)
    conflicts += _count_conflicts(a, -displacements, same_cell.any(axis=1), frame_b)

    costs = np.square(displacements / deviation).sum(axis=1) / 2 + 8 * np.log1p(conflicts / 8)
    best, second_best = np.argsort(costs)[:2]
    matched = same_cell[best].sum()
    if not matched or conflicts[best] > 4 * matched + 4:
        return None
    weight = min(costs[second_best] - costs[best], 8) * matched / (matched + conflicts[best] + 2)
    return _Vote(index_a, index_b, shifts, conflicts, int(best), float(weight))


def _count_conflicts(
    patch: _Patch, displacements: np.ndarray, is_matched: np.ndarray, other: PlacedFrame
) -> np.ndarray:
    """Count, for each displacement, the unmatched modules on places that `other` shows empty."""
    moved = np.tile(patch.outlines, (len(displacements), 1, 1, 1))
    moved[:, :, 0] += displacements[:, None]
    is_empty = other.shows_empty(moved.reshape(-1, 3, 2)).reshape(len(displacements), -1)
    return (is_empty & ~is_matched).sum(axis=1)


def _merge_groups(groups: list[_Group], votes: list[_Vote]) -> None:
    """Merge groups in place, the most certain first. `groups` holds the group of each patch."""
    for min_lead in MIN_LEADS:
        # Larger groups share more votes, so count them again after each round of merges.
        while _merge_round(groups, votes, min_lead):
            pass


def _merge_round(groups: list[_Group], votes: list[_Vote], min_lead: float) -> bool:
    """Carry out the merges that have a lead of `min_lead`, and return whether there were any."""
    grown: set[_Group] = set()
    for merge in sorted(_propose_merges(groups, votes), key=lambda merge: -merge.lead):
        a, b, shift = merge.a, merge.b, merge.shift
        # If both groups have grown in this round, the count of their votes is out of date.
        if merge.lead < min_lead or {groups[a], groups[b]} <= grown or groups[a] is groups[b]:
            continue
        if len(groups[a].offsets) < len(groups[b].offsets):
            a, b, shift = b, a, -shift
        larger, smaller = groups[a], groups[b]
        if larger.absorb(smaller, larger.offsets[a] + shift - smaller.offsets[b]):
            for index in smaller.offsets:
                groups[index] = larger
            grown.add(larger)
    return bool(grown)


def _propose_merges(groups: list[_Group], votes: list[_Vote]) -> Iterator[_Merge]:
    """Yield the winning shift of every two groups that share a vote."""
    # A group is named by its first patch. Restate each vote's shifts between those two patches,
    # as complex numbers so that they can be keys.
    ballots = defaultdict(list)
    for vote in votes:
        first, second = groups[vote.a], groups[vote.b]
        if first is second:
            continue
        a, b = next(iter(first.offsets)), next(iter(second.offsets))
        shifts = geometry.to_complex(first.offsets[vote.a] + vote.shifts - second.offsets[vote.b])
        ballots[min(a, b), max(a, b)].append((vote, (shifts if a < b else -shifts).tolist()))
    for (a, b), ballot in ballots.items():
        winner, lead = _count_votes(ballot)
        yield _Merge(lead, a, b, np.array([winner.real, winner.imag], int))


def _count_votes(ballot: list[tuple[_Vote, list[complex]]]) -> tuple[complex, float]:
    """Return the winning shift between two groups, and the lead of the most voted shift."""
    weights: dict[complex, float] = defaultdict(float)
    for vote, shifts in ballot:
        weights[shifts[vote.best]] += vote.weight
    winner = max(weights, key=lambda shift: weights[shift])
    lead = weights[winner] - sorted([0, *weights.values()])[-2]

    # Two lines of a flight can drift a module apart on the mosaic, and then most votes make the
    # same mistake. So a shift with well under half of the winner's conflicts overrules it.
    savings: dict[complex, float] = defaultdict(float)
    for vote, shifts in ballot:
        if winner in shifts:
            saved = vote.conflicts[shifts.index(winner)] / 2 - vote.conflicts
            for shift, saving in zip(shifts, saved.tolist(), strict=True):
                savings[shift] += saving
    rival = max(savings, key=lambda shift: savings[shift])
    return (rival if savings[rival] > 3 else winner), lead
