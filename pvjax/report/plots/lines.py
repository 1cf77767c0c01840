"""A metric along a numeric setting, as lines with bands: learning curves, for example."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pvjax.report.formatting import Metric
from pvjax.report.plots.drawing import (
    BLUE,
    COLOURS,
    GREY,
    STRONG_COLOURS,
    Plot,
    panel_grid,
    wrapped,
)
from pvjax.report.plots.grid import Axis, Grid
from pvjax.report.references import is_paired_by_point
from pvjax.report.results import Estimate, Results
from pvjax.report.settings import on_log_scale
from pvjax.report.tables.differences import SEED_NOT_COVERED, omits_the_seed
from pvjax.report.variants import Variant, finite_mean, label_of

TRAINING_SIZE = "max_train"
LETTERS_ACROSS = 80
"""How many letters of tick labels fit across a figure."""
MAX_MARKED_POINTS = 24
MAX_FILLED_BANDS = 4


@dataclass(frozen=True)
class _Line:
    """Variants that differ only in the numeric setting, with their rising positions along it."""

    label: str
    colour: Any
    variants: list[Variant]
    positions: list[float]


def numeric_axis(grid: Grid) -> Axis | None:
    """Return the setting along which a grid is drawn as lines, or None if it suits no such plot.

    That is the size of the training set, or else the only numeric setting. Two other numeric
    settings, such as a learning rate and a weight decay, are equals and suit a heat map.
    """
    candidates = [axis for axis in grid.axes if axis.name == TRAINING_SIZE]
    candidates = candidates or [axis for axis in grid.axes if axis.numbers]
    if len(candidates) != 1:
        return None
    lines = math.prod(len(axis.values) for axis in grid.axes if axis is not candidates[0])
    return candidates[0] if lines <= STRONG_COLOURS else None


def line_plot(results: Results, grid: Grid, axis: Axis, metric: Metric) -> Plot:
    """Draw the metric along `axis`, with a line for each combination of the other settings.

    If each point has a reference of its own, a second panel has the paired changes from it.
    """
    position_of = _positions(grid, axis)
    lines = _lines(results, grid, axis, position_of)
    compared = results.statistics.differences if results.statistics else []
    changes = {difference.name: difference.change for difference in compared if difference.change}
    has_changes = bool(changes) and is_paired_by_point(results)

    legend = [(line.label, line.colour) for line in lines] if len(lines) > 1 else []
    count = 2 if has_changes else 1
    figure, panels = panel_grid(count, columns=count, height=3.2, legend=legend)
    remarks = ["The bands join those intervals."]

    # The first panel has the results.
    is_crowded = len(lines) > MAX_FILLED_BANDS
    for line in lines:
        estimates = [variant.test.get(metric.key) for variant in line.variants]
        _draw_band(panels[0], line, estimates, metric, is_crowded)
    panels[0].set_ylabel(f"Test {metric.title}")
    for variant in grid.points.values():
        if variant.name == results.reference and metric.key in variant.test:
            value = metric.scale * variant.test[metric.key].value
            panels[0].axhline(value, color=GREY, linestyle="--", linewidth=0.8, zorder=1)
            remarks.append(f"The dashed line is the reference, {variant.label}.")

    # The second has the changes.
    if has_changes:
        for line in lines:
            estimates = [changes.get(variant.name) for variant in line.variants]
            _draw_band(panels[1], line, estimates, metric, is_crowded)
        panels[1].axhline(0, color="black", linewidth=0.8, zorder=1)
        reference = label_of(results, results.reference or "")
        title = f"Change from {reference}{'' if metric.is_loss else ' (points)'}"
        panels[1].set_ylabel(wrapped(title, 40))
        if any(map(omits_the_seed, compared)):  # The PDF has no caption to say it.
            panels[1].set_title(f"With one run: {SEED_NOT_COVERED}")
        remarks.append(f"Each change is paired with {reference} at the same point.")

    for axes in panels:
        _label_axis(axes, axis, position_of, LETTERS_ACROSS // len(panels))
        axes.locator_params(axis="y", nbins=6)
    return Plot(figure, " ".join(remarks))


def _positions(grid: Grid, axis: Axis) -> dict[str, float]:
    """Place each value of the axis. A limit on the training set may exceed the images there are."""
    if axis.name != TRAINING_SIZE:
        return dict(zip(axis.values, axis.numbers or (), strict=True))
    index = grid.axes.index(axis)
    sizes: dict[str, list[float | None]] = {value: [] for value in axis.values}
    for point, variant in grid.points.items():
        sizes[point[index]] += [t.data.split_sizes.get("train") for t in variant.done if t.data]
    means = {value: finite_mean(found) for value, found in sizes.items()}
    return {value: round(mean) for value, mean in means.items() if mean}


def _lines(results: Results, grid: Grid, axis: Axis, position_of: dict[str, float]) -> list[_Line]:
    """Gather the variants that agree in every setting but `axis`."""
    index = grid.axes.index(axis)
    members: dict[str, dict[str, Variant]] = {}
    for point, variant in grid.points.items():
        words = []
        for other, value in zip(grid.axes, point, strict=True):
            if other is not axis:
                words.append(f"{other.name}={value}" if other.name else value)
        members.setdefault(",".join(words), {})[point[index]] = variant

    lines = []
    colours = COLOURS if len(members) > 1 else [BLUE]
    for (name, by_value), colour in zip(members.items(), colours, strict=False):
        values = [value for value in by_value if value in position_of]
        values.sort(key=position_of.__getitem__)
        variants = [by_value[value] for value in values]
        positions = [position_of[value] for value in values]
        lines.append(_Line(label_of(results, name), colour, variants, positions))
    return lines


def _draw_band(
    axes: Axes, line: _Line, estimates: Sequence[Estimate | None], metric: Metric, is_crowded: bool
) -> None:
    """Draw estimates as a line in the band of their intervals. A missing one leaves a gap."""
    rows = np.full((len(estimates), 3), np.nan)
    for row, estimate in zip(rows, estimates, strict=True):
        if estimate:
            row[:] = estimate.value, *(estimate.interval or (np.nan, np.nan))
    values, low, high = metric.scale * rows.T
    if np.isnan(values).all():
        return
    alpha = 0.08 if is_crowded else 0.18
    axes.fill_between(line.positions, low, high, color=line.colour, alpha=alpha, linewidth=0)
    is_marked = len(values) <= MAX_MARKED_POINTS
    if is_marked:  # A point without neighbours has no band, so each gets a bar too.
        axes.vlines(line.positions, low, high, color=line.colour, alpha=0.4, linewidth=0.8)
    axes.plot(line.positions, values, "o-", color=line.colour, markersize=4 if is_marked else 2)


def _label_axis(axes: Axes, axis: Axis, position_of: dict[str, float], letters: int) -> None:
    """Put ticks at the values that were tried, on a logarithmic scale if they are spaced so."""
    is_training_size = axis.name == TRAINING_SIZE
    text_at = {}
    for value, position in position_of.items():
        text_at[position] = f"{position:,}" if is_training_size else value
    ticks = sorted(text_at)
    if is_training_size or on_log_scale(ticks):
        axes.set_xscale("log")
    letters_per_tick = 3 + max(map(len, text_at.values()), default=0)
    ticks = ticks[:: max(1, math.ceil(len(ticks) * letters_per_tick / letters))]
    axes.set_xticks(ticks, [text_at[tick] for tick in ticks])
    axes.minorticks_off()
    axes.set_xlabel("Training images" if is_training_size else wrapped(axis.name))
