"""The page's plots, as SVG. Names never enter them: the page sets its legends as HTML text."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pvjax.report.deployment import FEASIBLE_TOP1, Deployment
from pvjax.report.figures import label
from pvjax.report.intervals import mean
from pvjax.report.variants import Variant, finished, keys_of, metric_of

COLOURS = [to_hex(matplotlib.colormaps["tab20"](i)) for i in (*range(0, 20, 2), *range(1, 20, 2))]
MOST_CLASSES = 24
_CURVES = {
    "train_loss": "Training loss",
    "val_loss": "Validation loss",
    "learning_rate": "Learning rate",
}
_INK = "#57606a"


@dataclass(frozen=True)
class Plot:
    title: str
    uri: str


def curves(variants: Sequence[Variant]) -> list[Plot]:
    """A plot for each figure in the history, with a variant's mean over its runs as one line."""
    plots = []
    for key in keys_of(row for trial in finished(variants) for row in trial.history):
        if key in ("epoch", "step"):
            continue
        metric = metric_of(variants, key.removeprefix("val_"))
        is_metric = key.startswith("val_") and key not in _CURVES
        axes = _axes("Epoch")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        for variant, colour in zip(variants, COLOURS, strict=False):
            points = _mean_curve(variant, key)
            values = [metric.scale * value if is_metric else value for value in points.values()]
            axes.plot(list(points), values, color=colour, marker="." if len(points) < 4 else "")
        title = f"Validation {metric.title}" if is_metric else _CURVES.get(key, label(key))
        plots.append(Plot(title, _uri(axes)))
    return plots


def precision_recall(variants: Sequence[Variant]) -> list[Plot]:
    """A plot for each class, with a variant's mean over its runs as one line."""
    plots = []
    for name in keys_of(trial.curves for trial in finished(variants))[:MOST_CLASSES]:
        axes = _axes("Recall (%)")
        axes.set_ylim(-2, 102)
        for variant, colour in zip(variants, COLOURS, strict=False):
            if runs := [trial.curves[name] for trial in variant.done if name in trial.curves]:
                axes.plot(100 * np.mean(runs, axis=0), color=colour)
        plots.append(Plot(f"Precision (%) for {name}", _uri(axes)))
    return plots


def deployment_plots(entries: Sequence[Deployment]) -> list[Plot]:
    """Each score against accuracy. A point bears its variant's number in the legend."""
    plots = []
    for title, scores in (
        ("Efficiency", [entry.efficiency for entry in entries]),
        ("Scale", [entry.scale for entry in entries]),
    ):
        if all(score is None for score in scores):
            continue
        axes = _axes(f"{title} score")
        axes.axhline(100 * FEASIBLE_TOP1, color=_INK, linestyle="--", linewidth=1)
        axes.margins(0.08)
        for number, (entry, score) in enumerate(zip(entries, scores, strict=True), start=1):
            if score is not None:
                point = score, 100 * entry.top1
                axes.plot(*point, "o", color="#1a7f37" if entry.feasible else "#1f77b4", ms=12)
                axes.text(
                    *point, str(number), color="white", ha="center", va="center_baseline", size=7
                )
        plots.append(Plot(f"Top-1 (%) against {title.lower()}", _uri(axes)))
    return plots


def _mean_curve(variant: Variant, key: str) -> dict[float, float]:
    by_epoch: dict[float, list[float | None]] = {}
    for trial in variant.done:
        for row in trial.history:
            by_epoch.setdefault(row["epoch"], []).append(row.get(key))
    means = {epoch: mean(by_epoch[epoch]) for epoch in sorted(by_epoch)}
    return {epoch: value for epoch, value in means.items() if value is not None}


def _axes(x_label: str) -> Axes:
    axes = Figure(figsize=(4.8, 3.1)).add_axes((0.14, 0.15, 0.83, 0.79))
    axes.set_xlabel(x_label, color=_INK)
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0, colors=_INK, labelsize=9)
    axes.grid(color="#e6e9ed")
    return axes


def svg_uri(svg: bytes) -> str:
    return f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"


def _uri(axes: Axes) -> str:
    """A data URI, the same for the same figures."""
    svg = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "pvjax"}):
        axes.figure.canvas.print_figure(svg, format="svg", metadata={"Date": None})
    return svg_uri(svg.getvalue())
