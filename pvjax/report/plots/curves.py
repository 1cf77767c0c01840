"""The plots with a line for each variant: training curves, and precision against recall."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from pvjax.console import one_line
from pvjax.report.formatting import metric_label
from pvjax.report.plots.drawing import COLOURS, MAX_PANELS, Plot, panel_grid
from pvjax.report.results import TrialResult
from pvjax.report.variants import Variant, finished, keys_of, metric_of

Curve = dict[float, float]
"""A value at each of some epochs."""

_TITLES = {
    "train_loss": "Training loss",
    "val_loss": "Validation loss",
    "learning_rate": "Learning rate",
}
_KEYS_IN_THE_STEP_LOG = {"train_loss": "loss", "learning_rate": "learning_rate"}


def training_curves(variants: Sequence[Variant]) -> Plot | None:
    """Draw a panel for each quantity in the trials' history, or return None if they have none."""
    keys = keys_of(keys_of(trial.history) for trial in finished(variants))
    keys = [key for key in keys if key not in ("epoch", "step")]
    if not keys:
        return None
    figure, panels = panel_grid(len(keys), columns=2, legend=_legend(variants))
    for key, axes in zip(keys, panels, strict=True):
        title, scale = _TITLES.get(key, metric_label(key)), 1
        if key.startswith("val_") and key not in _TITLES:
            metric = metric_of(variants, key.removeprefix("val_"))
            title, scale = f"Validation {metric.title}", metric.scale
        axes.set(title=title, xlabel="Epoch")
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
        for variant, colour in zip(variants, COLOURS, strict=False):
            curve = _mean_curve(variant, key)
            values = [scale * value for value in curve.values()]
            axes.plot(list(curve), values, color=colour, marker="." if len(curve) < 4 else "")
    return Plot(figure, "Each line is the mean over a variant's finished runs.")


def precision_recall(variants: Sequence[Variant]) -> Plot | None:
    """Draw a detector's precision against its recall for each class, or None for other tasks."""
    classes = keys_of(trial.curves for trial in finished(variants))[:MAX_PANELS]
    if not classes:
        return None
    columns = 2 if len(classes) < 5 else 3
    figure, panels = panel_grid(len(classes), columns, legend=_legend(variants))
    for name, axes in zip(classes, panels, strict=True):
        axes.set(title=one_line(name), xlabel="Recall (%)", ylabel="Precision (%)", ylim=(-2, 102))
        for variant, colour in zip(variants, COLOURS, strict=False):
            runs = [trial.curves[name] for trial in variant.tested if name in trial.curves]
            if runs:
                axes.plot(100 * np.mean(runs, axis=0), color=colour)
    return Plot(figure, "On the test split, at an IoU of 0.5. The area under a line is the AP50.")


def _mean_curve(variant: Variant, key: str) -> Curve:
    """Average the runs at the epochs of the longest: folds differ in steps, and some end early."""
    runs = [_curve(trial, key) for trial in variant.done]
    runs = [run for run in runs if run]
    if not runs:
        return {}
    epochs = list(max(runs, key=max))
    values = [np.interp(epochs, list(run), list(run.values()), right=np.nan) for run in runs]
    return dict(zip(epochs, np.nanmean(values, axis=0), strict=True))


def _curve(trial: TrialResult, key: str) -> Curve:
    """Read one run's curve, from its log of single steps if that has more points."""
    log_key = _KEYS_IN_THE_STEP_LOG.get(key)
    if len(trial.log) > len(trial.history) and log_key in trial.log[0]:
        epochs_per_step = trial.history[-1]["epoch"] / trial.history[-1]["step"]
        return {row["step"] * epochs_per_step: row[log_key] for row in trial.log}
    rows = [row for row in trial.history if math.isfinite(row.get(key, math.nan))]
    return {row["epoch"]: row[key] for row in rows}


def _legend(variants: Sequence[Variant]) -> list[tuple[str, Any]]:
    """Pair each variant's label with the colour of its lines."""
    return [(variant.label, colour) for variant, colour in zip(variants, COLOURS, strict=False)]
