"""The plots of several panels: effect curves, training curves, precision-recall, deployment."""

import math
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from pvjax.report import factors
from pvjax.report.deployment import FEASIBLE_TOP1, deployments
from pvjax.report.drawing import BLUE, GREY, ORANGE, WIDTH, Plot, style, wrapped
from pvjax.report.figures import label
from pvjax.report.overview import overview
from pvjax.report.results import Effect, Results, TrialResult
from pvjax.report.settings import is_number, on_log_scale, value_text
from pvjax.report.text import one_line
from pvjax.report.variants import (
    Variant,
    finished,
    keys_of,
    lead_metric,
    metric_of,
    shortlist,
    variants_of,
)

COLOURS = [matplotlib.colormaps["tab20"](i) for i in (*range(0, 20, 2), *range(1, 20, 2))]
MOST_PANELS = 24
_CURVES = {
    "train_loss": "Training loss",
    "val_loss": "Validation loss",
    "learning_rate": "Learning rate",
}
_LOGGED = {"train_loss": "loss", "learning_rate": "learning_rate"}


def plots(results: Results, of_variants: bool = True) -> dict[str, Plot]:
    """By the name of their files. Variants are compared only within one data set."""
    variants = variants_of(results)
    with style():
        drawn = {"factors": effects(results, variants)}
        if of_variants:
            shown = featured(variants, results.reference)
            drawn |= {
                "plot": overview(results),
                "curves": curves([v for v in shown if v.done[0].history]),
                "precision-recall": precision_recall(shown),
                "deployment": deployment(variants) if results.deployment_score else None,
            }
    return {key: plot for key, plot in drawn.items() if plot}


def featured(variants: Sequence[Variant], reference: str | None) -> list[Variant]:
    """As many as colours can tell apart."""
    return shortlist([variant for variant in variants if variant.done], reference, len(COLOURS))


def effects(results: Results, variants: Sequence[Variant]) -> Plot | None:
    """A panel for each setting, all on one scale, so that a flat curve looks flat."""
    if not (statistics := results.statistics) or not (fit := statistics.surrogate):
        return None
    lead, by_name = lead_metric(variants), {variant.name: variant for variant in variants}
    points, titles = [by_name[name] for name in fit.points], factors.titles(statistics)
    values, important = factors.factors_of(results, points), factors.important(statistics)
    scores = lead.scale * np.array([point.test[lead.key].value for point in points])
    figure, panels = _panels(len(shares := statistics.factors[:MOST_PANELS]), 3, height=2.1)
    for index, (axes, share) in enumerate(zip(panels, shares, strict=True)):
        colour = ORANGE if share in important else BLUE
        _effect(axes, fit.effects[share.key], values[share.key], scores, lead.scale, colour)
        axes.set_title(f"Share (%): {factors.share_text(share)}")
        axes.set_xlabel(wrapped(titles[share.key], 28))
        axes.set_ylabel(f"Test {lead.title}" * (index % 3 == 0))
    limits = [limit for axes in panels for limit in axes.get_ylim()]
    for axes in panels:
        axes.set_ylim(min(limits), max(limits))
    return Plot(
        figure,
        "Each dot is a variant. A curve is the surrogate's mean over the other settings, with a "
        "95% band for its shape, and is orange where the effect is beyond noise. Above it stands "
        "the setting's share of the variance.",
    )


def _effect(
    axes: Axes, effect: Effect, values: list[Any], scores: np.ndarray, scale: int, colour: str
) -> None:
    middle, low, high = scale * np.array([effect.mean, effect.low, effect.high])
    if all(map(is_number, values)):
        places, dots = effect.values, values
        if on_log_scale(sorted(set(values))):
            axes.set_xscale("log")
            decades = math.log10(places[-1] / places[0])
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 3) if decades < 1.6 else (1,)))
            axes.xaxis.set_major_formatter("{x:g}")
            axes.xaxis.set_minor_locator(NullLocator())
        if len(places) < 6:
            axes.set_xticks(places, list(map(value_text, places)))
        axes.fill_between(places, low, high, color=colour, alpha=0.25, linewidth=0, zorder=3)
        axes.plot(places, middle, color=colour, zorder=4)
    else:
        levels = list(dict.fromkeys(values))
        places, dots = list(range(len(levels))), list(map(levels.index, values))
        names = [wrapped(value_text(level), max(5, 36 // len(levels))) for level in levels]
        axes.set_xticks(places, names, size=6)
        axes.set_xlim(-0.5, len(levels) - 0.5)
        axes.vlines(places, low, high, color=colour, zorder=3)
        axes.plot(places, middle, "o", color=colour, zorder=4)
    axes.plot(dots, scores, ".", color=GREY, alpha=0.5, markersize=4, markeredgewidth=0)


def curves(variants: Sequence[Variant]) -> Plot | None:
    keys = keys_of(row for trial in finished(variants) for row in trial.history)
    if not (keys := [key for key in keys if key not in ("epoch", "step")]):
        return None
    figure, panels = _panels(len(keys), 2, _lines(variants))
    for key, axes in zip(keys, panels, strict=True):
        metric = metric_of(variants, key.removeprefix("val_"))
        is_metric = key.startswith("val_") and key not in _CURVES
        title = f"Validation {metric.title}" if is_metric else _CURVES.get(key, label(key))
        axes.set(title=title, xlabel="Epoch")
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
        for variant, colour in zip(variants, COLOURS, strict=False):
            points = _mean_curve(variant, key)
            values = [metric.scale * value if is_metric else value for value in points.values()]
            axes.plot(list(points), values, color=colour, marker="." if len(points) < 4 else "")
    return Plot(figure, "Each line is the mean over a variant's finished runs.")


def _mean_curve(variant: Variant, key: str) -> dict[float, float]:
    """At the epochs of the longest run: folds differ in steps, and a run may have ended early."""
    runs = [curve for trial in variant.done if (curve := _curve(trial, key))]
    epochs = list(max(runs, key=max, default={}))
    values = [np.interp(epochs, list(run), list(run.values()), right=np.nan) for run in runs]
    return dict(zip(epochs, np.nanmean(values, 0), strict=True)) if runs else {}


def _curve(trial: TrialResult, key: str) -> dict[float, float]:
    """By epoch. From the log of single steps if that has the key, as validations may be few."""
    if len(trial.log) > len(trial.history) and _LOGGED.get(key) in trial.log[0]:
        per_step = trial.history[-1]["epoch"] / trial.history[-1]["step"]
        return {row["step"] * per_step: row[_LOGGED[key]] for row in trial.log}
    return {
        row["epoch"]: row[key] for row in trial.history if math.isfinite(row.get(key, math.nan))
    }


def precision_recall(variants: Sequence[Variant]) -> Plot | None:
    if not (names := keys_of(trial.curves for trial in finished(variants))[:MOST_PANELS]):
        return None
    figure, panels = _panels(len(names), 2 if len(names) < 5 else 3, _lines(variants))
    for name, axes in zip(names, panels, strict=True):
        axes.set(title=one_line(name), xlabel="Recall (%)", ylabel="Precision (%)", ylim=(-2, 102))
        for variant, colour in zip(variants, COLOURS, strict=False):
            if runs := [trial.curves[name] for trial in variant.done if name in trial.curves]:
                axes.plot(100 * np.mean(runs, axis=0), color=colour)
    return Plot(figure, "On the test split, at an IoU of 0.5. The area under a line is the AP50.")


def deployment(variants: Sequence[Variant]) -> Plot | None:
    """Each score against accuracy. A point bears its variant's number in the legend."""
    labels = {
        variant.name: variant.label for variant in shortlist(variants, None, 2 * len(COLOURS))
    }
    entries = [entry for entry in deployments(variants) if entry.name in labels]
    scores = {"Efficiency": [e.efficiency for e in entries], "Scale": [e.scale for e in entries]}
    if not (scores := {k: own for k, own in scores.items() if any(s is not None for s in own)}):
        return None
    legend = [(f"{i}  {labels[entry.name]}", "none") for i, entry in enumerate(entries, 1)]
    figure, panels = _panels(len(scores), 2, legend, height=2.8)
    for (title, own), axes in zip(scores.items(), panels, strict=True):
        axes.set(xlabel=f"{title} score", ylabel="Top-1 (%)")
        axes.axhline(100 * FEASIBLE_TOP1, color=GREY, linestyle="--", linewidth=1)
        axes.margins(0.08)
        for number, (entry, score) in enumerate(zip(entries, own, strict=True), 1):
            if score is not None:
                point = score, 100 * entry.top1
                axes.plot(*point, "o", color=ORANGE if entry.feasible else BLUE, ms=12)
                axes.text(
                    *point, str(number), color="white", ha="center", va="center_baseline", size=7
                )
    return Plot(figure, "A model on or above the dashed line is feasible.")


def _lines(variants: Sequence[Variant]) -> list[tuple[str, Any]]:
    return [(variant.label, colour) for variant, colour in zip(variants, COLOURS, strict=False)]


def _panels(
    count: int, across: int, legend: Sequence[tuple[str, Any]] = (), height: float = 2.2
) -> tuple[Figure, list[Axes]]:
    """Panels below a legend. They are placed by hand, in inches: a layout engine is slow."""
    names = [wrapped(name, 48) for name, _ in legend]
    columns = min(6, 96 // (8 + max((min(len(name), 48) for name in names), default=0)))
    lines = max((name.count("\n") + 1 for name in names), default=1)
    top = math.ceil(len(names) / columns) * (0.06 + 0.13 * lines) + 0.15 * bool(names)
    rows, width = math.ceil(count / across), WIDTH / min(across, max(count, 2))
    figure, panels = Figure((WIDTH, total := top + rows * height)), []
    for row, column in (divmod(index, across) for index in range(count)):
        box = column * width + 0.62, (rows - 1 - row) * height + 0.58, width - 0.74, height - 0.85
        panels.append(axes := figure.add_axes(np.divide(box, (WIDTH, total) * 2).tolist()))
        axes.locator_params(nbins=4)
        axes.grid(axis="y")
    if legend:
        handles = [Line2D([], [], color=colour) for _, colour in legend]
        figure.legend(handles, names, loc="upper center", ncols=columns, frameon=False, fontsize=8)
    return figure, panels
