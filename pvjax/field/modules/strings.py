"""Detect warm strings: runs of modules that are equally warm, and so look healthy side by side.

An open string starts and ends sharply, at a seam. So each row is split at its sharp steps, and a
run between them counts if it is warmer than the plant. The steps alone prove nothing, as a healthy
run between two cool modules has them too.

All levels here are relative: 1 is warm enough to be a fault.
"""

import itertools
import warnings

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import find_peaks

MIN_MODULES = 5
STEP_WINDOW = 3
"""A step is the difference, within one frame, between this many modules on each side of a seam."""
MIN_STEP = 0.7


def warm_strings(lifts: np.ndarray) -> np.ndarray:
    """Find the warm strings of one table.

    Args:
        lifts: Each module's level above the plant's typical one, [frames, rows, columns]. It is NaN
            where a frame does not show the module.

    Returns:
        [rows, columns]: the warmth of the string that each module is in, or 0 if it is in none.
    """
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # All-NaN medians.
        padded = np.pad(lifts, [(0, 0), (0, 0), (STEP_WINDOW, STEP_WINDOW)], constant_values=np.nan)
        windows = np.nanmedian(sliding_window_view(padded, STEP_WINDOW, axis=2), axis=3)
        steps_per_frame = windows[..., STEP_WINDOW:] - windows[..., :-STEP_WINDOW]
        steps = np.nan_to_num(np.nanmedian(steps_per_frame, axis=0))
        levels = np.nanmedian(lifts, axis=0)
        return np.array([_strings_in_row(*row) for row in zip(levels, steps, strict=True)])


def _strings_in_row(levels: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Split a row at its sharp steps, and judge each run. `steps[i]` is the rise into module i."""
    rises, _ = find_peaks(steps, MIN_STEP, distance=STEP_WINDOW)
    falls, _ = find_peaks(-steps, MIN_STEP, distance=STEP_WINDOW)
    warmth = np.zeros(len(levels))
    for start, stop in itertools.pairwise(sorted([0, *rises, *falls, len(levels)])):
        run = levels[start:stop]
        known = run[np.isfinite(run)]
        if len(known) >= MIN_MODULES and np.median(known) >= 1:
            warmth[start:stop] = np.median(known)
    return warmth
