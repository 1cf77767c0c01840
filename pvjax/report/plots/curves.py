"""The plots with a line for each variant: training curves, and precision against recall."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.ticker import MaxNLocator

from pvjax.console import one_line
from pvjax.report.formatting import metric_label
from pvjax.report.plots.colouring import Colouring
from pvjax.report.plots.drawing import MAX_PANELS, Plot, wrapped
from pvjax.report.results import TrialResult
from pvjax.report.settings import value_of
from pvjax.report.variants import Variant, finished, keys_of, metric_of

Curve = dict[float, float]
"""A value at each of some epochs or steps."""

MAX_POINTS_IN_A_PANEL = 20_000
"""Beyond this, the lines of a panel are thinned, or the page would grow by megabytes."""

_TITLES = {
    "train_loss": "Training loss",
    "val_loss": "Validation loss",
    "learning_rate": "Learning rate",
    "train_gradient_norm": "Gradient norm",
}
_SOWN_TITLES = {"train_losses/": "Added loss", "train_metrics/": "Logged metric"}


def training_curves(colouring: Colouring) -> Plot | None:
    """Draw a panel for each quantity that the trials logged, or return None if there is none."""
    variants = colouring.variants
    trials = finished(variants)
    # With `train.steps`, an epoch is not a pass over the data.
    unit = "step" if any(value_of(trial, "train.steps") for trial in trials) else "epoch"
    curves = {}
    for key in _quantities(trials):
        by_variant = [_mean_curve(variant, key, unit) for variant in variants]
        if any(len(curve) > 1 for curve in by_variant):
            curves[key] = by_variant
    if not curves:
        return None

    keys = list(curves)[:MAX_PANELS]
    figure, panels = colouring.panel_grid(len(keys), columns=2)
    for key, axes in zip(keys, panels, strict=True):
        title, scale = _title_and_scale(variants, key)
        axes.set(title=wrapped(title, 48), xlabel=unit.capitalize())
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
        stride = math.ceil(sum(map(len, curves[key])) / MAX_POINTS_IN_A_PANEL)
        for curve, colour in zip(curves[key], colouring.colours, strict=True):
            # Thinning starts from the end, so that the last point stays.
            positions = list(curve)[::-stride][::-1]
            values = [scale * curve[position] for position in positions]
            marker = "." if len(curve) < 4 else ""
            axes.plot(positions, values, color=colour, marker=marker, **colouring.line_style)

    sentences = ["Each line is the mean over a variant's finished runs.", colouring.caption]
    if not any(key.startswith("val_") for key in keys):
        sentences.append("Validation ran once. For its curves, lower train.eval_every.")
    return Plot(figure, " ".join(filter(None, sentences)))


def precision_recall(colouring: Colouring) -> Plot | None:
    """Draw a detector's precision against its recall for each class, or None for other tasks."""
    classes = keys_of(trial.curves for trial in finished(colouring.variants))[:MAX_PANELS]
    if not classes:
        return None
    figure, panels = colouring.panel_grid(len(classes), columns=2 if len(classes) < 5 else 3)
    for name, axes in zip(classes, panels, strict=True):
        axes.set(title=one_line(name), xlabel="Recall (%)", ylabel="Precision (%)", ylim=(-2, 102))
        for variant, colour in zip(colouring.variants, colouring.colours, strict=True):
            runs = [trial.curves[name] for trial in variant.tested if name in trial.curves]
            if runs:
                axes.plot(100 * np.mean(runs, axis=0), color=colour, **colouring.line_style)
    caption = "On the test split, at an IoU of 0.5. The area under a line is the AP50."
    return Plot(figure, f"{caption} {colouring.caption}".strip())


def _quantities(trials: Sequence[TrialResult]) -> list[str]:
    """List what the trials recorded, by its key in the history: the losses, and then the others."""
    keys = keys_of(keys_of(trial.history) for trial in trials)
    if any(trial.log for trial in trials):
        keys.append("train_gradient_norm")
    keys = [key for key in dict.fromkeys(keys) if key not in ("epoch", "step")]
    about_the_optimizer = ("learning_rate", "train_gradient_norm")
    return sorted(keys, key=lambda key: key in about_the_optimizer)


def _title_and_scale(variants: Sequence[Variant], key: str) -> tuple[str, int]:
    """Return a quantity's title, and the factor from its stored values to the drawn ones."""
    if key in _TITLES:
        return _TITLES[key], 1
    for prefix, kind in _SOWN_TITLES.items():
        if key.startswith(prefix):
            return f"{kind}: {key.removeprefix(prefix)}", 1
    if key.startswith("val_"):
        metric = metric_of(variants, key.removeprefix("val_"))
        return f"Validation {metric.title}", metric.scale
    return metric_label(key), 1


def _mean_curve(variant: Variant, key: str, unit: str) -> Curve:
    """Average the runs at the points of the longest: folds differ in steps, and some end early."""
    runs = [_curve(trial, key, unit) for trial in variant.done]
    runs = [run for run in runs if run]
    if not runs:
        return {}
    positions = list(max(runs, key=max))
    values = [np.interp(positions, list(run), list(run.values()), right=np.nan) for run in runs]
    return dict(zip(positions, np.nanmean(values, axis=0), strict=True))


def _curve(trial: TrialResult, key: str, unit: str) -> Curve:
    """Read one run's curve from its validations, or from its log of steps if that has more."""
    at_validations = _finite_points(trial.history, unit, key)
    if not trial.log:
        return at_validations
    at_steps = _finite_points(trial.log, "step", key.removeprefix("train_"))
    if len(at_steps) <= len(at_validations):
        return at_validations
    units_per_step = trial.history[-1][unit] / trial.history[-1]["step"]
    return {step * units_per_step: value for step, value in at_steps.items()}


def _finite_points(rows: Sequence[dict[str, float]], position_key: str, key: str) -> Curve:
    """Pick one quantity out of the rows that have a finite value for it."""
    return {row[position_key]: row[key] for row in rows if math.isfinite(row.get(key, math.nan))}
