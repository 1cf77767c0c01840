"""Detect warm strings: runs of modules that are equally warm, and so look healthy side by side.

Wind and the camera's gain change a row's level by as much as a fault does, but gradually. An open
string starts and ends sharply, at a seam. So a run counts if its row steps up to it and down from
it, or if it is much warmer than the other modules of its frames.

All levels here are relative: 1 is warm enough to be a fault.
"""

import itertools
import warnings

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import find_peaks

MIN_MODULES = 5
STEP_WINDOW = 4
"""A step is the difference, within one frame, between this many modules on each side of a seam.
Each side gives its median, so that one cool module makes no step."""
MIN_IN_WINDOW = 3
"""At the end of a table or a frame, a side still needs this many modules to outvote a cool one."""
MIN_STEP, MIN_MEAN_STEP = 1.1, 1.3
"""The minimum for the step at each end of a string, and for the mean of both."""
MIN_LEVEL_AT_TABLE_END = 0.6
"""The end of a table shows no step, so a run that reaches it must itself be this warm."""


def warm_strings(lifts: np.ndarray) -> np.ndarray:
    """Find the warm strings of one table.

    Args:
        lifts: Each module's level above the cooler modules of its frame, less what is usual in the
            plant, [frames, rows, columns]. It is NaN where a frame does not show the module.

    Returns:
        [rows, columns]: the warmth of the string that each module is in, or 0 if it is in none.
    """
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # All-NaN medians.
        padded = np.pad(lifts, [(0, 0), (0, 0), (STEP_WINDOW, STEP_WINDOW)], constant_values=np.nan)
        in_windows = sliding_window_view(padded, STEP_WINDOW, axis=2)
        windows = np.nanmedian(in_windows, axis=3)
        windows[np.isfinite(in_windows).sum(axis=3) < MIN_IN_WINDOW] = np.nan
        steps_per_frame = windows[..., STEP_WINDOW:] - windows[..., :-STEP_WINDOW]
        steps = np.nan_to_num(np.nanmedian(steps_per_frame, axis=0))
        jumps = np.nan_to_num(np.nanmedian(np.diff(lifts, axis=2, prepend=np.nan), axis=0))
        levels = np.nanmedian(lifts, axis=0)
        return np.array([_strings_in_row(*row) for row in zip(levels, steps, jumps, strict=True)])


def _strings_in_row(levels: np.ndarray, steps: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """Split a row at its sharp steps, and return each module's warmth as `warm_strings` does.

    Args:
        levels: Each module's level, or NaN if it is unknown.
        steps: The rise at each seam, between the windows on both sides. Seam i precedes module i.
        jumps: The rise into each module from the single one before it.
    """
    step_at = _sharp_steps(steps, jumps)
    warmth = np.zeros(len(levels))
    for start, stop in itertools.pairwise(sorted({0, *step_at, len(levels)})):
        known = start + np.flatnonzero(np.isfinite(levels[start:stop]))
        if len(known) < MIN_MODULES:
            continue

        # How far the run stands above the row at each of its ends.
        end_steps = []
        if start in step_at:
            end_steps.append(step_at[start])
        if stop in step_at:
            end_steps.append(-step_at[stop])
        mean_step = np.mean(end_steps) if end_steps and min(end_steps) > 0 else 0

        level = np.median(levels[known])
        min_level = 0 if len(end_steps) == 2 else MIN_LEVEL_AT_TABLE_END
        measured = slice(known[0], known[-1] + 1)
        if mean_step >= MIN_MEAN_STEP and level >= min_level:
            warmth[measured] = mean_step
        elif level >= 1:
            warmth[measured] = level
    return warmth


def _sharp_steps(steps: np.ndarray, jumps: np.ndarray) -> dict[int, float]:
    """Return a row's sharp rises and falls, by the index of the first module after each."""
    step_at = {}
    for sign in (1, -1):
        peaks, _ = find_peaks(sign * steps, MIN_STEP, distance=STEP_WINDOW)
        for peak in peaks.tolist():
            # Noise can move the peak by one seam. Adjacent modules tell which it is.
            seams = [seam for seam in (peak, peak - 1, peak + 1) if seam < len(jumps)]
            step_at[seams[np.argmax(sign * jumps[seams])]] = steps[peak]
    return step_at
