"""The picture that a paper would print: variants with intervals, a curve, or a heat map."""

import math
from collections.abc import Sequence

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from pvjax.report.drawing import BLUE, GREY, ORANGE, WIDTH, Plot, style, wrapped
from pvjax.report.figures import MISSING, Metric
from pvjax.report.grid import Grid, grid_of
from pvjax.report.results import Estimate, Results
from pvjax.report.settings import on_log_scale
from pvjax.report.tables import coverage
from pvjax.report.variants import Variant, best, label_of, lead_metric, shortlist, variants_of

MOST_ROWS = 40
MOST_COLUMNS = 12


def overview(results: Results) -> Plot | None:
    """Of the lead metric on the test images. None until a trial has finished."""
    variants = variants_of(results)
    metric = lead_metric(variants)
    if not any(metric.key in variant.test for variant in variants):
        return None
    grid = grid_of(variants) or Grid([], {})
    sizes = sorted(len(axis.values) for axis in grid.axes)
    with style():
        if len(sizes) == 1 and grid.axes[0].numbers:
            figure, remark = _curve(grid, metric, results.reference)
        elif len(sizes) == 2 and sizes[0] <= MOST_COLUMNS and sizes[1] <= MOST_ROWS:
            figure, remark = _heat_map(results, grid, metric)
        else:
            figure, remark = _forest(results, variants, metric)
    direction = " Lower is better." if metric.is_loss else ""
    caption = f"Test {metric.title} on {results.dataset}.{direction} {coverage(variants)} {remark}"
    return Plot(figure, " ".join(caption.split()))


def _forest(results: Results, variants: Sequence[Variant], metric: Metric) -> tuple[Figure, str]:
    """A row for each variant: its result, and beside it the paired change from the reference."""
    scored = [variant for variant in variants if metric.key in variant.test]
    shown, remarks = scored, []
    if len(scored) > MOST_ROWS:
        shown = shortlist(scored, results.reference, MOST_ROWS / 2)
        remarks.append(f"Of {len(scored):,} variants, the best by validation.")
    compared = results.statistics.differences if results.statistics else []
    changes = {difference.name: difference for difference in compared if difference.change}
    names = [wrapped(variant.label) for variant in shown]
    pitch = 0.14 + 0.14 * max((name.count("\n") + 1 for name in names), default=1)
    figure = Figure((WIDTH, 0.8 + pitch * len(shown)), layout="constrained")
    left, *right = figure.subplots(1, 2 if changes else 1, sharey=True, squeeze=False)[0]
    left.set(xlabel=f"Test {metric.title}", ylim=(len(shown) - 0.5, -0.5))
    left.set_yticks(range(len(shown)), names)
    for row, variant in enumerate(shown):
        _bar(left, row, variant.test[metric.key], metric, BLUE)
        if (difference := changes.get(variant.name)) and difference.change:
            colour = ORANGE if difference.verdict in ("better", "worse") else GREY
            _bar(right[0], row, difference.change, metric, colour, signed=True)
    for axes in right:
        unit = "" if metric.is_loss else " (points)"
        axes.set_xlabel(wrapped(f"Change from {label_of(results, results.reference or '')}{unit}"))
        axes.axvline(0, color="black", linewidth=0.8, zorder=1)
    if any(difference.verdict in ("better", "worse") for difference in changes.values()):
        remarks.append("An orange change is beyond noise.")
    for axes in figure.axes:
        axes.grid(axis="x")
        axes.spines["left"].set_visible(False)
        axes.tick_params(axis="y", length=0)
        axes.locator_params(axis="x", nbins=3 if metric.is_loss else 5)
    return figure, " ".join(remarks)


def _bar(
    axes: Axes, row: int, estimate: Estimate, metric: Metric, colour: str, signed: bool = False
) -> None:
    if estimate.interval:
        low, high = metric.scale * np.array(estimate.interval)
        axes.hlines(row, low, high, color=colour)
    axes.plot(metric.scale * estimate.value, row, "o", color=colour)
    text = metric.text(Estimate(value=estimate.value), signed)
    axes.text(1.02, row, text, va="center", transform=axes.get_yaxis_transform())


def _curve(grid: Grid, metric: Metric, reference: str | None) -> tuple[Figure, str]:
    (axis,) = grid.axes
    places = np.array(axis.numbers)
    variants = [grid.points[value,] for value in axis.values]
    estimates = [variant.test.get(metric.key) for variant in variants]
    values = metric.scale * np.array([e.value if e else np.nan for e in estimates])
    figure = Figure((WIDTH, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.plot(places, values, "o-", color=BLUE)
    remark = ""
    for place, value, estimate, variant in zip(places, values, estimates, variants, strict=True):
        if estimate and estimate.interval:
            low, high = metric.scale * np.array(estimate.interval)
            axes.vlines(place, low, high, color=BLUE)
        if estimate and variant.name == reference:
            axes.axhline(value, color=GREY, linestyle="--", linewidth=0.8, zorder=1)
            remark = f"The dashed line is the reference, {variant.label}."
    if on_log_scale(np.unique(places).tolist()):
        axes.set_xscale("log")
    step = math.ceil(len(places) / MOST_COLUMNS)
    axes.set_xticks(places[::step], axis.values[::step])
    axes.minorticks_off()
    axes.set(xlabel=wrapped(axis.name), ylabel=f"Test {metric.title}")
    axes.grid(axis="y")
    return figure, remark


def _heat_map(results: Results, grid: Grid, metric: Metric) -> tuple[Figure, str]:
    down, across = grid.axes
    turned = len(across.values) > MOST_COLUMNS
    if turned:
        down, across = across, down
    figure = Figure((WIDTH, 0.9 + 0.45 * len(down.values)), layout="constrained")
    axes = figure.subplots()
    cells = {}
    for place, variant in grid.points.items():
        row, column = place[::-1] if turned else place
        cells[down.values.index(row), across.values.index(column)] = variant
    values = np.full((len(down.values), len(across.values)), np.nan)
    for cell, variant in cells.items():
        if estimate := variant.test.get(metric.key):
            values[cell] = metric.scale * estimate.value
    colours = matplotlib.colormaps["Blues_r" if metric.is_loss else "Blues"]
    mesh = axes.pcolormesh(values, cmap=colours, edgecolor="white")
    bar = figure.colorbar(mesh, label=f"Test {metric.title}")
    if bar.solids:
        bar.solids.set(rasterized=False, edgecolor="face")
    leaders = [leader.name for leader in best(variants_of(results))]
    size = min(9, 45 / len(across.values))
    for (y, x), variant in cells.items():
        text = metric.text(variant.test.get(metric.key))
        dark = text != MISSING and sum(colours(mesh.norm(values[y, x]))[:3]) < 1.65
        ink = {"color": "white" if dark else "black", "ha": "center", "va": "center"}
        axes.text(x + 0.5, y + 0.5, text.replace(" ", "\n", 1), ink, size=size)
        if variant.name in leaders:
            axes.add_patch(Rectangle((x, y), 1, 1, fill=False, ec=ORANGE, lw=2, clip_on=False))
    letters = 70 // len(across.values)
    axes.set_xticks(
        np.arange(values.shape[1]) + 0.5,
        [wrapped(label_of(results, v), letters) for v in across.values],
    )
    axes.set_yticks(
        np.arange(values.shape[0]) + 0.5, [wrapped(label_of(results, v)) for v in down.values]
    )
    axes.set(xlabel=wrapped(across.name), ylabel=wrapped(down.name), ylim=(len(values), 0))
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)
    return figure, "The best by validation is framed." if axes.patches else ""
