"""Detect warm strings: runs of modules that are equally warm, and so look healthy side by side.

Wind and the camera's gain change a row's level by as much as a fault does, but gradually. An open
string starts and ends sharply, at a seam. So a run counts if its row steps up to it and down from
it, or if it is much warmer than the plant.

All levels here are relative: 1 is warm enough to be a fault.
"""

import itertools
import warnings

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import find_peaks

MIN_MODULES = 5
STEP_WINDOW = 3
"""A step is the difference, within one frame, between this many modules on each side of a seam.
Each side gives its median, so that one cool module makes no step."""
MIN_STEP, MIN_MEAN_STEP = 0.9, 1.3
"""The minimum for the step at each end of a string, and for the mean of both."""
MIN_LEVEL_AT_TABLE_END = 0.6
"""The end of a table shows no step, so a run that reaches it must itself be this warm."""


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
        if len(known) < MIN_MODULES:
            continue

        end_steps = []
        if start > 0:
            end_steps.append(steps[start])
        if stop < len(levels):
            end_steps.append(-steps[stop])
        level, mean_step = np.median(known), np.mean(end_steps or [0])
        min_level = 0 if len(end_steps) == 2 else MIN_LEVEL_AT_TABLE_END
        if mean_step >= MIN_MEAN_STEP and level >= min_level:
            warmth[start:stop] = mean_step
        elif level >= 1:
            warmth[start:stop] = level
    return warmth
