"""The outline of every module in a frame: the network's marks, completed by the grid."""

import functools
import itertools
from typing import NamedTuple

import cv2
import numpy as np
from scipy.spatial import KDTree

from pvjax.field import geometry
from pvjax.field.modules import grid
from pvjax.field.modules.coverage import gaps
from pvjax.field.modules.network import INSET, mark

BEST_SIDE = 19.0
"""Frames are resized until a module is about this many pixels wide."""
ZOOMS = (1 / 4, 1 / 2, 1, 2)
WORKING_PIXELS = 1_400_000
"""No frame is enlarged beyond this."""
ASPECTS = (1.15, 3.6)
DOUBLED = 2.4
"""An outline with a greater aspect than this may be of two modules."""
LEAST_PATCH = 3
RETRIES = tuple(itertools.product((2**-0.5, 1, 2**0.5), (1, 2)))
"""Factors on the zoom, and powers of the cores' probability: a square widens a faint seam."""
CUT = 0.125
"""The share of a side that may lie beyond the frame."""


class Layout(NamedTuple):
    """A frame's `outlines` [N, 3, 2], and the mask [H, W] of all that looks like panels."""

    outlines: np.ndarray
    panels: np.ndarray


class Outliner:
    """Frames of one flight have modules of one size, so the last frame's zoom is tried first."""

    def __init__(self) -> None:
        self._zoom: float | None = None

    def __call__(self, values: np.ndarray) -> Layout:
        """`values` [H, W] may have any unit."""
        marks = functools.cache(lambda zoom: _marks(values, zoom))

        @functools.cache
        def at(zoom: float, power: int = 1) -> tuple[Layout, float]:
            core, table = marks(zoom)
            return _layout(core**power, table, geometry.size_of(values))

        most = max(1, np.sqrt(WORKING_PIXELS / values.size))
        zoom = self._zoom
        if zoom is None or zoom > most or len(at(zoom)[0].outlines) < 2 * LEAST_PATCH:
            zoom = max((z for z in ZOOMS if z <= most), key=lambda z: at(z)[1])
        if len(outlines := at(zoom)[0].outlines):
            best = min(BEST_SIDE / np.median(grid.sides(outlines)[:, 0]), most)
            if not 0.75 < best / zoom < 1.25:
                best = 2 ** (np.floor(2 * np.log2(best) + 0.5 * (best < most)) / 2)
                zoom = best if at(best)[1] > 0.8 * at(zoom)[1] else zoom
            self._zoom = zoom
        first = at(zoom)[0]
        if not gaps(first.panels, first.outlines):
            return first
        retried = (at(zoom * by, power)[0] for by, power in RETRIES if zoom * by <= most)
        fullest = max(retried, key=_covered)
        return fullest if _covered(fullest) > 1.05 * _covered(first) else first


def _covered(layout: Layout) -> float:
    """The outlined area. Very long outlines count half, as each may well hold two modules."""
    short, long = grid.sides(layout.outlines).T
    return float(grid.areas(layout.outlines) @ np.where(long > DOUBLED * short, 0.5, 1))


def _marks(values: np.ndarray, zoom: float) -> tuple[np.ndarray, np.ndarray]:
    size = tuple(round(side * zoom) for side in geometry.size_of(values))
    if min(size) < 16:
        return np.zeros((16, 16), np.float32), np.zeros((16, 16), np.float32)
    method = cv2.INTER_AREA if zoom < 1 else cv2.INTER_CUBIC
    return mark(cv2.resize(values.astype(np.float32), size, interpolation=method))


def _layout(core: np.ndarray, table: np.ndarray, size: geometry.Size) -> tuple[Layout, float]:
    """With the area in frame pixels that the network was sure of, or under 1 if there is none."""
    outlines, sureness = _fit(core)
    kept = _in_grid(outlines, sureness)
    panels = cv2.resize(table, size) > 0.9  # Grass often passes 0.5.
    if not kept.any():
        return Layout(np.zeros((0, 3, 2)), panels), float(panels.mean())
    back = geometry.scaling(size[0] / core.shape[1], size[1] / core.shape[0])
    merit = float(grid.areas(outlines[kept]) @ sureness[kept] ** 4 * back[0, 0] * back[1, 1])
    outlines = _completed(_evened(outlines[kept]), core, table)
    outlines = grid.carried(back, outlines)
    return Layout(grid.aligned(outlines[_nearly_whole(outlines, size)]), panels), merit


def _nearly_whole(outlines: np.ndarray, size: geometry.Size) -> np.ndarray:
    return grid.inside(grid.corners(outlines * [[1], [1 - 2 * CUT], [1 - 2 * CUT]]), size)


def _fit(core: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A parallelogram for each core that has that shape, and the core's mean probability.

    Whitening by its covariance makes a parallelogram a square. With its points as complex numbers
    z, the mean of z⁴ is then -2.4·exp(4iθ), where θ is the square's turn.
    """
    count, labels = cv2.connectedComponents((core > 0.5).astype(np.uint8), connectivity=4)
    cut = np.unique(np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1], [0]]))
    sizes = np.bincount(labels.ravel(), minlength=count)
    sureness = np.bincount(labels.ravel(), core.ravel(), count) / np.maximum(sizes, 1)
    grown = cv2.dilate(labels.astype(np.float32), np.ones((3, 3))).astype(int)
    y, x = np.nonzero((grown > 0) & (core > 0.25))
    owner, weight = grown[y, x], np.minimum(2 * core[y, x] - 0.5, 1)
    area = np.bincount(owner, weight, count) + 1e-9

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(owner, weight * values, count) / area

    centre = np.column_stack([mean(x), mean(y)])
    dx, dy = x - centre[owner, 0], y - centre[owner, 1]
    xy = mean(dx * dy)
    covariance = np.array([[mean(dx * dx), xy], [xy, mean(dy * dy)]]).transpose(2, 0, 1)
    root = np.linalg.cholesky(covariance + 1e-3 * np.eye(2))
    real = dx / root[owner, 0, 0]
    fourth = np.square(np.square(real + 1j * (dy - root[owner, 1, 0] * real) / root[owner, 1, 1]))
    turn = np.arctan2(-mean(fourth.imag), -mean(fourth.real)) / 4
    square = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    halves = np.sqrt(3) * square.transpose(2, 0, 1) @ root.mT
    quarter, lengths = np.abs(np.linalg.det(halves)), np.linalg.norm(halves, axis=2)
    halves *= (1 + INSET * lengths[:, ::-1] / quarter[:, None])[..., None]
    halves = np.where((lengths[:, 0] > lengths[:, 1])[:, None, None], halves[:, ::-1], halves)
    outlines = np.concatenate([centre[:, None], halves], axis=1)

    short, long = grid.sides(outlines).T
    good = (sizes >= 12) & (area > 0.93 * 4 * quarter) & (sureness > 0.7)
    good &= (long > ASPECTS[0] * short) & (long < ASPECTS[1] * short)
    good &= grid.areas(outlines) > 0.75 * short * long
    good[cut] = False
    return grid.aligned(outlines[good]), sureness[good]


def _in_grid(outlines: np.ndarray, sureness: np.ndarray) -> np.ndarray:
    """Which outlines stand in a row of their like, or look like the nearest that do."""
    if not len(outlines):
        return np.zeros(0, bool)
    patch = grid.patches(outlines)
    sizes = np.bincount(patch)
    sure = np.bincount(patch, sureness) / sizes
    firm = ((sizes >= LEAST_PATCH) & (sure > 0.8) | (sizes > 1) & (sure > 0.93))[patch]
    if not firm.any():
        return firm
    models = outlines[firm]
    near = KDTree(models[:, 0]).query(outlines[:, 0], range(1, min(9, len(models)) + 1))[1]
    usual = grid.alike(np.median(models[near], axis=1), outlines)
    return usual & (firm | (sureness > 0.88)) | firm & (sizes[patch] >= 2 * LEAST_PATCH)


def _evened(outlines: np.ndarray) -> np.ndarray:
    """Each outline with the median shape of its like nearby, since a fault can dent a core."""
    near = outlines[grid.nearest(outlines, 7)]
    near[~grid.alike(outlines[:, None], near)] = np.nan
    return np.concatenate([outlines[:, :1], np.nanmedian(near, axis=1)[:, 1:]], axis=1)


def _completed(outlines: np.ndarray, core: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Adds the modules that their neighbours imply, where a glint or a fault hid the seams.

    The more neighbours point to a place, the less of the network's support it needs.
    """
    i, j, step = grid.neighbours(outlines)
    spans = np.abs(grid.steps(outlines[i], outlines[j, 0]))
    pitch = [np.median(spans[on, k]) if (on := step[:, k] != 0).any() else 1.02 for k in (0, 1)]
    moves = 2 * np.vstack([np.diag(pitch), -np.diag(pitch)])
    size = geometry.size_of(core)
    for _ in range(6):
        guesses = outlines.repeat(4, axis=0)
        guesses[:, 0] += (moves @ outlines[:, 1:]).reshape(-1, 2)
        near = KDTree(outlines[:, 0]).query(guesses[:, 0], range(1, min(6, len(outlines)) + 1))[1]
        clear = np.abs(grid.steps(guesses[:, None], outlines[near, 0])).max(axis=2).min(axis=1)
        guesses = guesses[(clear > 0.8) & _nearly_whole(guesses, size)]
        on_table, in_core = _mean_over(table, guesses, 0.8), _mean_over(core, guesses, 0.5)
        free, added = on_table > 0.5, []
        for index in np.argsort(-in_core):
            if free[index]:
                apart = np.abs(grid.steps(guesses[index], guesses[:, 0])).max(axis=1)
                same = free & (apart < 0.25)
                support = on_table[index] * in_core[index]
                if support >= (0.7, 0.35, 0.1, 0)[min(same.sum(), 4) - 1]:
                    added.append(guesses[same].mean(axis=0))
                    free &= apart > 0.8
        if not added:
            break
        outlines = np.concatenate([outlines, added])
    return outlines


def _mean_over(chances: np.ndarray, outlines: np.ndarray, share: float) -> np.ndarray:
    """The mean over the middle of each outline, out to `share` of its sides."""
    ticks = np.linspace(-share, share, 5)
    spots = np.stack([np.ones((5, 5)), *np.meshgrid(ticks, ticks)], axis=-1).reshape(-1, 3)
    last = np.subtract(geometry.size_of(chances), 1)
    x, y = np.rint(spots @ outlines).astype(int).clip(0, last).T
    return chances[y, x].mean(axis=0)
