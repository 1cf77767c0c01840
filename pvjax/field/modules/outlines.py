"""Outline every module in a frame.

The network gives two maps of probabilities [H, W]: `core` for the inside of a module, away from its
seams, and `table` for anything that looks like panels. A parallelogram is fitted to each core,
which gives an outline [3, 2] as `grid` defines it. Because modules form a regular grid, outlines
outside any grid are dropped, and holes in a grid are filled.
"""

import functools
import itertools
from dataclasses import dataclass

import cv2
import numpy as np

from pvjax.field import geometry
from pvjax.field.modules import grid
from pvjax.field.modules.coverage import SURE_PANELS, gaps
from pvjax.field.modules.grid import Layout
from pvjax.field.modules.network import INSET, segment

BEST_WIDTH = 19.0
"""Frames are resized until a module is about this many pixels wide."""
INITIAL_ZOOMS = (1 / 4, 1 / 2, 1, 2, 4)
MAX_PIXELS = 1_400_000
"""No frame is enlarged beyond this size."""
MAX_ASPECT = 5
SQUARE_ASPECT = 1.15
"""An outline with a smaller aspect ratio than this is square. It may be a foreshortened module,
but also a cell or half a module."""
SQUARE_MERIT = 0.1
"""Squares count this much in the search for a zoom, so that a module beats its 60 cells."""
DOUBLE_ASPECT = 2.4
"""An outline with a greater aspect ratio than this may be two modules end to end."""
MIN_GROUP = 3
"""This many adjacent outlines make a grid."""
RETRY_ZOOM_FACTORS = (2**-0.5, 1, 2**0.5)
CORE_LEVEL, STRICT_CORE_LEVEL = 0.64, 0.78
"""The probability from which a pixel is in a core. The strict level parts them at faint seams."""
MIN_FILL = 0.9
"""The fraction of its parallelogram that a core must fill."""
MAX_CUT = 0.125
"""The fraction of a module's side that may lie outside the frame."""
REQUIRED_SUPPORT = (0.65, 0.35, 0.1, 0)
"""The support that a vacant place on a table needs if 1, 2, 3 or 4 neighbours imply it."""
MAX_EXTENSION = 12
"""A grid is extended along its table by at most this many modules, as its errors add up."""


@dataclass(frozen=True)
class _Attempt:
    """The layout at one zoom. `merit` sums the outlines' sizes, weighted by their confidence.

    A size is the square root of an area in frame pixels. By area, a blurred table that is mistaken
    for one large module would beat the modules on it.

    If there are no outlines, `merit` is the fraction of the frame that looks like panels.
    """

    layout: Layout
    merit: float

    @property
    def search_merit(self) -> float:
        """The merit in a search over all zooms, at some of which cells look like modules."""
        is_square = _typical_aspect(self.layout) < SQUARE_ASPECT
        return SQUARE_MERIT * self.merit if is_square else self.merit


class _Attempts:
    """A cache of one frame's attempts. The network runs only once for each zoom."""

    def __init__(self, values: np.ndarray) -> None:
        self.size = geometry.size_of(values)
        self.max_zoom = max(1, np.sqrt(MAX_PIXELS / values.size))
        self._segmented = functools.cache(functools.partial(_segment_zoomed, values))
        self._made: dict[tuple[float, float], _Attempt] = {}

    def at(self, zoom: float, level: float = CORE_LEVEL) -> _Attempt:
        """Return the attempt at this zoom, whose cores are the pixels above `level`."""
        if (zoom, level) not in self._made:
            self._made[zoom, level] = _find_layout(*self._segmented(zoom), self.size, level)
        return self._made[zoom, level]


class Outliner:
    """Finds the modules of one frame after another.

    The network knows only a narrow range of module sizes, so each frame is tried at several zooms.
    The frames of one flight have modules of one size, so the zoom of the previous frame of the
    same size is tried first.
    """

    def __init__(self) -> None:
        self._zoom_of_size: dict[geometry.Size, float] = {}

    def __call__(self, values: np.ndarray) -> Layout:
        """Return the layout of a frame [H, W], whose values may have any unit."""
        attempts = _Attempts(values)
        zoom = self._choose_zoom(attempts)
        layout = attempts.at(zoom).layout
        may_be_doubles = _typical_aspect(layout) > DOUBLE_ASPECT
        if not may_be_doubles and not gaps(layout.panels, layout.outlines):
            return layout

        # Some modules have no outline of their own. Try nearby zooms, and the strict level.
        retries = []
        for factor, level in itertools.product(RETRY_ZOOM_FACTORS, (CORE_LEVEL, STRICT_CORE_LEVEL)):
            if zoom * factor <= attempts.max_zoom:
                retries.append(attempts.at(zoom * factor, level).layout)
        return _merge_retries(layout, retries)

    def _choose_zoom(self, attempts: _Attempts) -> float:
        """Return the zoom that suits a frame, and remember it if any modules are found there."""
        # Search for a zoom, unless the previous frame's still finds two grids' worth of modules.
        zoom = self._zoom_of_size.get(attempts.size)
        if zoom is None or len(attempts.at(zoom).layout.outlines) < 2 * MIN_GROUP:
            zooms = [each for each in INITIAL_ZOOMS if each <= attempts.max_zoom]
            zoom = max(zooms, key=lambda each: attempts.at(each).search_merit)
        outlines = attempts.at(zoom).layout.outlines
        if not len(outlines):
            return zoom

        # Now that the modules' size is known, move to the zoom that suits the network best.
        ideal = min(BEST_WIDTH / np.median(grid.sides(outlines)[:, 0]), attempts.max_zoom)
        if not 0.75 < ideal / zoom < 1.25:
            # Every new size costs a compilation, so zooms are rounded to powers of √2.
            exponent = min(np.rint(2 * np.log2(ideal)), np.floor(2 * np.log2(attempts.max_zoom)))
            ideal = 2 ** (exponent / 2)
            if attempts.at(ideal).merit > 0.8 * attempts.at(zoom).merit:
                zoom = ideal
        self._zoom_of_size[attempts.size] = zoom
        return zoom


def _merge_retries(layout: Layout, retries: list[Layout]) -> Layout:
    """Keep a layout unless a retry covers clearly more, and fill its gaps from all the retries.

    In an oblique view, the near and the far modules each have their own best zoom.
    """
    fullest = max(retries, key=_outlined_area)
    if _outlined_area(fullest) > 1.05 * _outlined_area(layout):
        layout = fullest
    outlines = layout.outlines
    for retry in retries:
        outlines = _completed(outlines, retry.outlines)
    return Layout(outlines, layout.panels)


def _typical_aspect(layout: Layout) -> float:
    """Return the median aspect ratio of a layout's outlines, or a module's usual 2 without any."""
    return float(np.median(_aspects(layout.outlines))) if len(layout.outlines) else 2.0


def _outlined_area(layout: Layout) -> float:
    """Sum the outlines' areas. A very long outline counts half, as it may hold two modules."""
    weights = np.where(_aspects(layout.outlines) > DOUBLE_ASPECT, 0.5, 1)
    return float(grid.areas(layout.outlines) @ weights)


def _completed(outlines: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Add those of `others` that lie on vacant places, and are shaped like the nearest outline."""
    if not len(outlines) or not len(others):
        return outlines
    # Two attempts may point in opposite directions, and then no shapes would match.
    together = grid.aligned(np.concatenate([outlines, others]))
    outlines, others = np.split(together, [len(outlines)])

    nearest = outlines[grid.nearest_to(outlines, others[:, 0], 1)[:, 0]]
    is_alike = grid.same_shape(nearest, others, 2 * grid.SHAPE_TOLERANCE)
    return np.concatenate([outlines, others[is_alike & _is_vacant(others, outlines)]])


def _is_vacant(proposals: np.ndarray, outlines: np.ndarray) -> np.ndarray:
    """Return which proposals [M, 3, 2] overlap none of the outlines [N, 3, 2] by much."""
    nearby_centres = outlines[grid.nearest_to(outlines, proposals[:, 0], 6), 0]
    clearance = np.abs(grid.offsets(proposals[:, None], nearby_centres)).max(axis=2).min(axis=1)
    return np.asarray(clearance > 0.8)


def _segment_zoomed(values: np.ndarray, zoom: float) -> tuple[np.ndarray, np.ndarray]:
    """Resize a frame, and return its probabilities of a core and of a table at that size."""
    size = tuple(round(side * zoom) for side in geometry.size_of(values))
    if min(size) < 16:
        return np.zeros((16, 16), np.float32), np.zeros((16, 16), np.float32)
    interpolation = cv2.INTER_AREA if zoom < 1 else cv2.INTER_CUBIC
    return segment(cv2.resize(values.astype(np.float32), size, interpolation=interpolation))


def _find_layout(
    core: np.ndarray, table: np.ndarray, size: geometry.Size, level: float
) -> _Attempt:
    """Turn the network's probabilities at some zoom into the layout of a frame of `size`."""
    outlines, confidence = _fit_parallelograms(core, level)
    in_grid = _in_grid(outlines, confidence)
    panels = cv2.resize(table, size)
    if not in_grid.any():
        return _Attempt(
            Layout(np.zeros((0, 3, 2)), panels), merit=float((panels > SURE_PANELS).mean())
        )

    outlines, confidence = outlines[in_grid], confidence[in_grid]
    to_frame = geometry.scaling(size[0] / core.shape[1], size[1] / core.shape[0])
    merit = float(np.sqrt(grid.areas(outlines)) @ confidence**4 * to_frame[0, 0])
    outlines = _fill_grid(_smooth_shapes(outlines), core, table)
    outlines = grid.transform(to_frame, outlines)
    return _Attempt(Layout(grid.aligned(outlines[_nearly_whole(outlines, size)]), panels), merit)


def _nearly_whole(outlines: np.ndarray, size: geometry.Size) -> np.ndarray:
    """Return which outlines the image's edge cuts by no more than `MAX_CUT`."""
    shrunk = outlines * [[1], [1 - 2 * MAX_CUT], [1 - 2 * MAX_CUT]]
    return grid.inside(grid.corners(shrunk), size)


def _fit_parallelograms(
    core: np.ndarray, level: float = CORE_LEVEL
) -> tuple[np.ndarray, np.ndarray]:
    """Return an outline for each core that is a parallelogram, and each one's mean probability.

    The fit uses moments. Whitening a parallelogram by its covariance makes it a square. With that
    square's points as complex numbers z, the mean of z⁴ is −2.4·exp(4iθ), where θ is its rotation.
    """
    # Label the cores. Label 0 is the background.
    count, labels = cv2.connectedComponents((core > level).astype(np.uint8), connectivity=4)
    at_edge = np.unique(np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1], [0]]))
    pixel_counts = np.bincount(labels.ravel(), minlength=count)
    confidence = np.bincount(labels.ravel(), core.ravel(), count) / np.maximum(pixel_counts, 1)

    # Weight the pixels at a core's border by their probability, for sub-pixel accuracy.
    dilated = cv2.dilate(labels.astype(np.float32), np.ones((3, 3))).astype(int)
    y, x = np.nonzero((dilated > 0) & (core > 0.25))
    label, weight = dilated[y, x], np.minimum(2 * core[y, x] - 0.5, 1)
    core_area = np.bincount(label, weight, count) + 1e-9

    def mean_per_core(values: np.ndarray) -> np.ndarray:
        return np.bincount(label, weight * values, count) / core_area

    # Whiten each core with the Cholesky factor of its covariance.
    centre = np.column_stack([mean_per_core(x), mean_per_core(y)])
    dx, dy = x - centre[label, 0], y - centre[label, 1]
    xx, xy, yy = mean_per_core(dx * dx), mean_per_core(dx * dy), mean_per_core(dy * dy)
    covariance = np.array([[xx, xy], [xy, yy]]).transpose(2, 0, 1)
    cholesky = np.linalg.cholesky(covariance + 1e-3 * np.eye(2))
    white_x = dx / cholesky[label, 0, 0]
    white = white_x + 1j * (dy - cholesky[label, 1, 0] * white_x) / cholesky[label, 1, 1]

    # Find the square's rotation, and undo the whitening. A unit variance is a half side of √3.
    z4 = np.square(np.square(white))
    angle = np.arctan2(-mean_per_core(z4.imag), -mean_per_core(z4.real)) / 4
    rotation = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    half_sides = np.sqrt(3) * rotation.transpose(2, 0, 1) @ cholesky.mT

    # Grow the core back to its module, and put the short side first.
    quarter_area = np.abs(np.linalg.det(half_sides))
    lengths = np.linalg.norm(half_sides, axis=2)
    half_sides *= (1 + INSET * lengths[:, ::-1] / quarter_area[:, None])[..., None]
    long_is_first = (lengths[:, 0] > lengths[:, 1])[:, None, None]
    half_sides = np.where(long_is_first, half_sides[:, ::-1], half_sides)
    outlines = np.concatenate([centre[:, None], half_sides], axis=1)

    short, long = grid.sides(outlines).T
    keep = (pixel_counts >= 12) & (confidence > 0.7)
    keep &= core_area > MIN_FILL * 4 * quarter_area
    keep &= long < MAX_ASPECT * short
    keep &= grid.areas(outlines) > 0.6 * short * long  # It is not too sheared.
    keep[at_edge.astype(int)] = False
    return grid.aligned(_turn_squares(outlines[keep])), confidence[keep]


def _aspects(outlines: np.ndarray) -> np.ndarray:
    """Return each outline's long side divided by its short side."""
    short, long = grid.sides(outlines).T
    return np.asarray(long / short)


def _turn_squares(outlines: np.ndarray) -> np.ndarray:
    """Make the long sides of square outlines point like those of the frame's longer outlines.

    Noise decides which side of a square is the longer one, and neighbours must agree on it.
    """
    if not len(outlines):
        return outlines
    aspects = _aspects(outlines)
    upper_quartile = np.argsort(aspects)[3 * len(outlines) // 4]
    long_direction = outlines[upper_quartile, 2]
    alignments = np.abs(outlines[:, 1:] @ long_direction) / grid.sides(outlines)
    short_alignment, long_alignment = alignments.T
    is_turned = (aspects < SQUARE_ASPECT) & (short_alignment > long_alignment)
    return np.where(is_turned[:, None, None], outlines[:, [0, 2, 1]], outlines)


def _in_grid(outlines: np.ndarray, confidence: np.ndarray) -> np.ndarray:
    """Return which outlines are part of a grid, or are confident and shaped like a nearby grid."""
    if not len(outlines):
        return np.zeros(0, bool)
    group = grid.connected_groups(outlines)
    group_sizes = np.bincount(group)
    size = group_sizes[group]
    group_confidence = (np.bincount(group, confidence) / group_sizes)[group]
    reliable = (size >= MIN_GROUP) & (group_confidence > 0.8)
    reliable |= (size > 1) & (group_confidence > 0.93)
    if not reliable.any():
        return reliable

    references = outlines[reliable]
    nearby = references[grid.nearest_to(references, outlines[:, 0], 9)]
    has_typical_shape = grid.same_shape(np.median(nearby, axis=1), outlines)
    in_large_grid = reliable & (size >= 2 * MIN_GROUP)
    return in_large_grid | (has_typical_shape & (reliable | (confidence > 0.88)))


def _smooth_shapes(outlines: np.ndarray) -> np.ndarray:
    """Give each outline the median shape of similar ones nearby, since a fault can dent a core."""
    nearby = outlines[grid.nearest(outlines, 7)]
    nearby[~grid.same_shape(outlines[:, None], nearby)] = np.nan
    return np.concatenate([outlines[:, :1], np.nanmedian(nearby, axis=1)[:, 1:]], axis=1)


def _fill_grid(outlines: np.ndarray, core: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Add the modules that their neighbours imply, where blur, a glint or a fault hid the seams."""
    # Measure the grid's pitch along each axis, in sides of a module.
    i, j, steps = grid.adjacent(outlines)
    spacings = np.abs(grid.offsets(outlines[i], outlines[j, 0]))
    pitch = []
    for axis in (0, 1):
        along_axis = steps[:, axis] != 0
        pitch.append(np.median(spacings[along_axis, axis]) if along_axis.any() else 1.02)
    to_neighbours = 2 * np.vstack([np.diag(pitch), -np.diag(pitch)])

    for _ in range(MAX_EXTENSION):
        # Every outline proposes its four neighbours. Keep the proposals on vacant places.
        proposals = outlines.repeat(4, axis=0)
        proposals[:, 0] += (to_neighbours @ outlines[:, 1:]).reshape(-1, 2)
        is_vacant = _is_vacant(proposals, outlines)
        proposals = proposals[is_vacant & _nearly_whole(proposals, geometry.size_of(core))]
        accepted = _accept_proposals(proposals, core, table)
        if not accepted:
            break
        outlines = np.concatenate([outlines, accepted])
    return outlines


def _accept_proposals(
    proposals: np.ndarray, core: np.ndarray, table: np.ndarray
) -> list[np.ndarray]:
    """Return an outline for each place where enough proposals [N, 3, 2] and the network agree.

    Proposals that coincide are averaged. The more there are, the less support the maps must give.
    """
    on_table = _mean_inside(table, proposals, 0.8)
    in_core = _mean_inside(core, proposals, 0.5)
    available = on_table > 0.5
    accepted = []
    for index in np.argsort(-in_core):
        if not available[index]:
            continue
        distances = np.abs(grid.offsets(proposals[index], proposals[:, 0])).max(axis=1)
        coinciding = available & (distances < 0.25)
        if on_table[index] * in_core[index] >= REQUIRED_SUPPORT[min(coinciding.sum(), 4) - 1]:
            accepted.append(proposals[coinciding].mean(axis=0))
            available &= distances > 0.8
    return accepted


def _mean_inside(probabilities: np.ndarray, outlines: np.ndarray, fraction: float) -> np.ndarray:
    """Average a map over 5×5 points that span the central `fraction` of each outline's sides."""
    ticks = np.linspace(-fraction, fraction, 5)
    coefficients = np.stack([np.ones((5, 5)), *np.meshgrid(ticks, ticks)], axis=-1).reshape(-1, 3)
    last_pixel = np.subtract(geometry.size_of(probabilities), 1)
    x, y = np.rint(coefficients @ outlines).astype(int).clip(0, last_pixel).T
    return probabilities[y, x].mean(axis=0)
