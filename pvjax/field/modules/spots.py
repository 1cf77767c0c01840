"""Find hot spots on panels by their contrast with the table around them. No outline is needed.

A hot spot is a small peak that stands far above everything else on its part of the table. Warm
ground fails that test because it is rough, a table's edge because it is long, and the sun's glint
because it is wide.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from pvjax.field import geometry
from pvjax.field.findings import Sighting, box_corners
from pvjax.field.modules import grid
from pvjax.field.modules.crops import is_in_crop, texture_gain
from pvjax.field.modules.severity import HOT_SPOT_LABEL
from pvjax.field.modules.verdict import threshold_score
from pvjax.thermal.frame import Thermogram

LIKELY_PANELS = 0.65
"""The probability from which an area counts as panels."""
CERTAIN_PANELS = 0.95
"""A spot needs a pixel of this probability within `REACH`. Patches of grass are only likely."""
SMOOTHING = 0.6
"""The standard deviation, in pixels, of the blur that removes the noise of single pixels."""
MAX_SIDE = 14
"""The most pixels that a spot may span at half its height."""
REACH = 16
"""A spot is compared with the panels up to this many pixels away."""
MIN_PANEL_PIXELS = 60
MIN_ON_PANELS = 0.6
"""The fraction of a spot and its rim that must lie on panels."""
ROUGH_PERCENTILE = 90
"""A table's roughness is how far this percentile of its pixels lies above their median.
A higher one would let two neighbouring spots hide each other."""
MIN_ROUGHNESS = {"celsius": 0.4, "counts": 1, "grey": 2.5, "colour": 2.5}
"""A smoother table counts as this rough, in the frame's unit, so that noise makes no spot."""
FAULTY_RATIO = 4
"""A spot is a fault if its height is this many times its table's roughness."""
DOUBTFUL_RATIO = 6
"""A spot that is no hotter than the warm ground needs this ratio instead, because it may be ground
that shows through a gap between two tables."""
WARM_GROUND_PERCENTILE = 90
"""The level of the warm ground is this percentile of all pixels that lie on no panels."""
MIN_RATIO = 3
"""A lower peak is no spot at any threshold."""
MIN_COMMON_MARKS, COMMON_FRACTION = 6, 0.1
"""Spots are a common mark if at least six lie on outlines, and at least one per ten outlines."""
ABOVE_COMMON = 1.5
"""A spot must then be this many times as high as nine in ten of those marks."""
MAX_PEAKS = 200
"""Only the most prominent peaks of a frame are examined."""


@dataclass(frozen=True)
class Spot(Sighting):
    """A hot spot in one frame. Its `box` holds the pixels that reach half its height.

    Attributes:
        contrast: How much warmer than the table's median its hottest pixel is. It is in the greys
            of `crops`, with a gain that the roughness around the spot sets.
        delta_k: The same in kelvin, or None if the frame has no temperatures.
    """

    contrast: float
    delta_k: float | None

    @property
    def centre(self) -> np.ndarray:
        """The middle of its box, as (x, y)."""
        return np.reshape(self.box, (2, 2)).mean(axis=0)


def find_spots(thermogram: Thermogram, panels: np.ndarray) -> list[Spot]:
    """Return the hot spots on a frame's panels, the most prominent first.

    Args:
        thermogram: The frame.
        panels: Each pixel's probability of lying on panels, [H, W].
    """
    values = cv2.GaussianBlur(thermogram.values.astype(np.float32), (0, 0), SMOOTHING)
    reach = np.ones((2 * REACH + 1, 2 * REACH + 1))
    near_certain_panels = cv2.dilate((panels > CERTAIN_PANELS).astype(np.uint8), reach) > 0
    panels = _without_holes(panels > LIKELY_PANELS)
    ground = values[~panels]
    warm_ground = np.percentile(ground, WARM_GROUND_PERCENTILE) if len(ground) else -np.inf

    spots: list[Spot] = []
    for x, y in _peaks(values, panels, MIN_RATIO * MIN_ROUGHNESS[thermogram.unit]):
        if not near_certain_panels[y, x]:
            continue
        if any(spot.box[0] < x < spot.box[2] and spot.box[1] < y < spot.box[3] for spot in spots):
            continue
        if spot := _measure(thermogram, values, panels, warm_ground, x, y):
            spots.append(spot)
    return spots


def unoutlined_spots(spots: list[Spot], outlines: np.ndarray) -> list[Spot]:
    """Keep the spots that lie in no crop of a frame's outlines [N, 3, 2], and are no common mark.

    A crop leaves out its module's seams, so the classifier would never see a spot on one.
    If many of the outlined modules have a spot, such as a warm junction box, then so do the others.
    """
    marks = [spot for spot in spots if grid.holds(outlines, spot.centre).any()]
    uncropped = [spot for spot in spots if not is_in_crop(outlines, spot.centre).any()]
    if len(marks) < max(MIN_COMMON_MARKS, COMMON_FRACTION * len(outlines)):
        return uncropped

    def stands_out(spot: Spot) -> bool:
        other_marks = [mark.contrast for mark in marks if mark is not spot]
        return bool(spot.contrast > ABOVE_COMMON * np.percentile(other_marks, 90))

    return [spot for spot in uncropped if stands_out(spot)]


def _without_holes(panels: np.ndarray) -> np.ndarray:
    """Fill the dents and small holes of a mask of panels.

    A very hot spot can leave a hole, because it does not look like a part of a module.
    """
    disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (7, 7))
    closed = cv2.morphologyEx(panels.astype(np.uint8), cv2.MORPH_CLOSE, disc)
    _, holes, statistics, _ = cv2.connectedComponentsWithStats(1 - closed)
    is_small = statistics[:, cv2.CC_STAT_AREA] <= MAX_SIDE**2
    return np.asarray((closed > 0) | is_small[holes.astype(int)])


def _peaks(values: np.ndarray, panels: np.ndarray, min_height: float) -> list[list[int]]:
    """Return the (x, y) of the local maxima on panels, the highest above their table first."""
    # Measure against the mean of the panels alone. Against cold ground, every table is a peak.
    window, weights = (2 * REACH + 1, 2 * REACH + 1), panels.astype(np.float32)
    height = values - cv2.blur(values * weights, window) / (cv2.blur(weights, window) + 1e-6)
    is_peak = (values == cv2.dilate(values, np.ones((9, 9)))) & panels & (height > min_height)

    # A clipped glint is a plateau of equal maxima, and must count as one.
    _, plateaus = cv2.connectedComponents(is_peak.astype(np.uint8))
    y, x = np.nonzero(is_peak)
    _, firsts = np.unique(plateaus[y, x], return_index=True)
    y, x = y[firsts], x[firsts]
    return np.column_stack([x, y])[np.argsort(-height[y, x])[:MAX_PEAKS]].tolist()


def _measure(
    thermogram: Thermogram,
    values: np.ndarray,
    panels: np.ndarray,
    warm_ground: float,
    x: int,
    y: int,
) -> Spot | None:
    """Compare the peak at (x, y) with the panels around it, and with the level of the warm ground.

    Returns None if it is no spot.
    """
    left, top = max(x - REACH, 0), max(y - REACH, 0)
    window = np.s_[top : y + REACH + 1, left : x + REACH + 1]
    around, on_panels = values[window], panels[window]
    level = np.median(around[on_panels])
    height = float(values[y, x] - level)
    if height <= 0:
        return None

    # The spot is the region round the peak that reaches half its height. It must be small.
    is_warm = (around > level + height / 2).astype(np.uint8)
    _, regions, bounds, _ = cv2.connectedComponentsWithStats(is_warm)
    region = regions[y - top, x - left]
    box_x, box_y, width, length = bounds[region, :4].tolist()
    x0, y0 = left + box_x - 0.5, top + box_y - 0.5
    box = (x0, y0, x0 + width, y0 + length)
    # What touches the frame's edge may be the tip of something large.
    is_whole = grid.inside(box_corners(box)[None], geometry.size_of(values), margin=1)[0]
    if max(width, length) > MAX_SIDE or not is_whole:
        return None

    # The rest of the table must be flat by comparison.
    with_rim = cv2.dilate((regions == region).astype(np.uint8), np.ones((5, 5))) > 0
    table = around[on_panels & ~with_rim]
    if len(table) < MIN_PANEL_PIXELS or on_panels[with_rim].mean() < MIN_ON_PANELS:
        return None
    level, high = np.percentile(table, [50, ROUGH_PERCENTILE])
    roughness = max(high - level, MIN_ROUGHNESS[thermogram.unit])
    ratio = (values[y, x] - level) / roughness
    if ratio < MIN_RATIO:
        return None

    faulty_ratio = FAULTY_RATIO if values[y, x] > warm_ground else DOUBTFUL_RATIO
    excess = float(thermogram.values[window][regions == region].max() - level)
    return Spot(
        label=HOT_SPOT_LABEL,
        score=threshold_score(ratio / faulty_ratio),
        box=box,
        contrast=excess * texture_gain(roughness, thermogram.unit),
        delta_k=None if thermogram.celsius is None else excess,
    )
