"""Warm strings in a table, whose modules look healthy beside each other.

Wind and the camera's gain change a row's level slowly, and by as much as a fault does. An open
string starts and ends at a seam. So a run counts if its row steps up to it and down from it, or if
it is much warmer than the plant.
"""

import itertools
import warnings

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import find_peaks

LEAST_STRING = 5
FLANK = 2
"""A step is between the means of so many modules on each side of a seam, in one frame."""
LEAST_STEP, MEAN_STEP = 0.9, 1.1
AT_AN_END = 0.6
"""A table's end shows no step, so a run that reaches it must itself be this warm."""


def warm_runs(lifts: np.ndarray) -> np.ndarray:
    """[rows, columns]: the height of the string that each module is in, or 0.

    `lifts` [frames, rows, columns] has each module's level over the plant's usual one, where 1 is
    enough for a fault, and NaN where a frame does not show it.
    """
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # Means of only NaN.
        padded = np.pad(lifts, [(0, 0), (0, 0), (FLANK, FLANK)], constant_values=np.nan)
        means = np.nanmean(sliding_window_view(padded, FLANK, axis=2), axis=3)
        steps = np.nan_to_num(np.nanmedian(means[..., FLANK:] - means[..., :-FLANK], axis=0))
        levels = np.nanmedian(lifts, axis=0)
        return np.array([_in_row(*row) for row in zip(levels, steps, strict=True)])


def _in_row(levels: np.ndarray, steps: np.ndarray) -> np.ndarray:
    seams = [find_peaks(sign * steps, LEAST_STEP, distance=FLANK)[0] for sign in (1, -1)]
    heights = np.zeros(len(levels))
    for start, stop in itertools.pairwise(sorted([0, *np.concatenate(seams), len(levels)])):
        run = levels[start:stop][np.isfinite(levels[start:stop])]
        sides = [steps[start]] * bool(start) + [-steps[stop]] * bool(stop < len(levels))
        if len(run) >= LEAST_STRING:
            level, step = np.median(run), np.mean(sides or [0])
            is_bounded = step >= MEAN_STEP and level >= (0 if len(sides) == 2 else AT_AN_END)
            heights[start:stop] = step if is_bounded else level * (level >= 1)
    return heights
