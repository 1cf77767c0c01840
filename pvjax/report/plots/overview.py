"""The plot that a paper would print: the variants with their intervals, lines, or a heat map."""

from collections.abc import Sequence

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from pvjax.report.formatting import Metric
from pvjax.report.plots.drawing import BLUE, GREY, ORANGE, WIDTH, Plot, style, wrapped
from pvjax.report.plots.grid import Grid, grid_of
from pvjax.report.plots.lines import line_plot, numeric_axis
from pvjax.report.results import Estimate, Results
from pvjax.report.tables.differences import SEED_NOT_COVERED, omits_the_seed
from pvjax.report.tables.notes import coverage
from pvjax.report.variants import (
    Variant,
    best,
    label_of,
    lead_metric,
    reference_label,
    shortlist,
    variants_of,
)

MAX_ROWS = 40
MAX_COLUMNS = 12
DECIDED = ("better", "worse")


def overview(results: Results) -> Plot | None:
    """Draw the lead metric on the test images, in the form that suits what the sweep varies.

    Returns:
        Lines along a numeric setting, a heat map for two other settings, and otherwise a row for
        each variant. None if no trial has finished.
    """
    variants = variants_of(results)
    metric = lead_metric(variants)
    if not any(metric.key in variant.test for variant in variants):
        return None
    grid = grid_of(variants) or Grid([], {})
    sizes = sorted(len(axis.values) for axis in grid.axes)
    with style():
        if axis := numeric_axis(grid):
            plot = line_plot(results, grid, axis, metric)
        elif len(sizes) == 2 and sizes[0] <= MAX_COLUMNS and sizes[1] <= MAX_ROWS:
            plot = _heat_map(results, grid, metric)
        else:
            plot = _forest(results, variants, metric)
    sentences = [
        f"Test {metric.title} on {results.dataset}.",
        "Lower is better." if metric.is_loss else "",
        coverage(variants),
        plot.caption,
    ]
    return Plot(plot.figure, " ".join(sentence for sentence in sentences if sentence))


def _forest(results: Results, variants: Sequence[Variant], metric: Metric) -> Plot:
    """Draw a row for each variant: its result, and beside it its change from the reference."""
    shown = [variant for variant in variants if metric.key in variant.test]
    remarks = []
    if len(shown) > MAX_ROWS:
        remarks.append(f"Of {len(shown):,} variants, the best by validation.")
        shown = shortlist(shown, results.reference, MAX_ROWS / 2)
    compared = results.statistics.differences if results.statistics else []
    differences = {difference.name: difference for difference in compared if difference.change}

    # The left panel has the results.
    names = [wrapped(variant.label) for variant in shown]
    lines_per_name = 1 + max((name.count("\n") for name in names), default=0)
    row_height = 0.14 * (1 + lines_per_name)
    figure = Figure((WIDTH, 0.8 + row_height * len(shown)), layout="constrained")
    panels = figure.subplots(1, 2 if differences else 1, sharey=True, squeeze=False)[0]
    panels[0].set(xlabel=f"Test {metric.title}", ylim=(len(shown) - 0.5, -0.5))
    panels[0].set_yticks(range(len(shown)), names)
    for row, variant in enumerate(shown):
        draw_interval(panels[0], row, variant.test[metric.key], metric, BLUE)

    # The right panel has the changes.
    if differences:
        for row, variant in enumerate(shown):
            difference = differences.get(variant.name)
            if difference and difference.change:
                colour = ORANGE if difference.verdict in DECIDED else GREY
                draw_interval(panels[1], row, difference.change, metric, colour, signed=True)
        reference = reference_label(results)
        title = wrapped(f"Change from {reference}{'' if metric.is_loss else ' (points)'}")
        if any(map(omits_the_seed, compared)):
            title += f"\nwith one run: {SEED_NOT_COVERED}"  # The PDF has no caption to say it.
        panels[1].set_xlabel(title)
        panels[1].axvline(0, color="black", linewidth=0.8, zorder=1)
    if any(difference.verdict in DECIDED for difference in compared):
        remarks.append("An orange change is beyond noise.")

    for axes in panels:
        axes.grid(axis="x")
        axes.spines["left"].set_visible(False)
        axes.tick_params(axis="y", length=0)
        axes.locator_params(axis="x", nbins=3 if metric.is_loss else 5)
    return Plot(figure, " ".join(remarks))


def draw_interval(
    axes: Axes, row: int, estimate: Estimate, metric: Metric, colour: str, signed: bool = False
) -> None:
    """Draw an estimate as a dot on a bar, and print its value to the right of the panel."""
    if estimate.interval:
        low, high = metric.scale * np.array(estimate.interval)
        axes.hlines(row, low, high, color=colour)
    axes.plot(metric.scale * estimate.value, row, "o", color=colour)
    text = metric.number(estimate.value, signed)
    axes.text(1.02, row, text, va="center", transform=axes.get_yaxis_transform())


def _heat_map(results: Results, grid: Grid, metric: Metric) -> Plot:
    """Draw the metric over the grid's two settings, with the result printed in each cell."""
    # The second setting runs across, unless it has too many values for that.
    is_transposed = len(grid.axes[1].values) > MAX_COLUMNS
    down, across = grid.axes[::-1] if is_transposed else grid.axes
    cells = {}
    values = np.full((len(down.values), len(across.values)), np.nan)
    for point, variant in grid.points.items():
        down_value, across_value = point[::-1] if is_transposed else point
        cell = down.values.index(down_value), across.values.index(across_value)
        cells[cell] = variant
        if metric.key in variant.test:
            values[cell] = metric.scale * variant.test[metric.key].value

    figure = Figure((WIDTH, 0.9 + 0.45 * len(down.values)), layout="constrained")
    axes = figure.subplots()
    colours = matplotlib.colormaps["Blues_r" if metric.is_loss else "Blues"]
    mesh = axes.pcolormesh(values, cmap=colours, edgecolor="white")
    colour_bar = figure.colorbar(mesh, label=f"Test {metric.title}")
    if colour_bar.solids:
        colour_bar.solids.set(rasterized=False, edgecolor="face")

    # Print each result, in white on a dark cell, and frame the best.
    leaders = {leader.name for leader in best(variants_of(results))}
    font_size = min(9, 45 / len(across.values))
    for (row, column), variant in cells.items():
        text = metric.text(variant.test.get(metric.key)).replace(" ", "\n", 1)
        value = values[row, column]
        is_dark = not np.isnan(value) and sum(colours(mesh.norm(value))[:3]) < 1.65
        ink = "white" if is_dark else "black"
        axes.text(
            column + 0.5, row + 0.5, text, color=ink, ha="center", va="center", size=font_size
        )
        if variant.name in leaders:
            frame = Rectangle((column, row), 1, 1, fill=False, ec=ORANGE, lw=2, clip_on=False)
            axes.add_patch(frame)

    letters = 70 // len(across.values)
    column_names = [wrapped(label_of(results, value), letters) for value in across.values]
    row_names = [wrapped(label_of(results, value)) for value in down.values]
    axes.set_xticks(np.arange(len(column_names)) + 0.5, column_names)
    axes.set_yticks(np.arange(len(row_names)) + 0.5, row_names)
    axes.set(xlabel=wrapped(across.name), ylabel=wrapped(down.name), ylim=(len(row_names), 0))
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)
    return Plot(figure, "The best by validation is framed." if axes.patches else "")
