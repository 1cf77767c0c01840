"""The plot of which settings matter: the lead metric along each setting of a sweep."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullLocator

from pvjax.report.factors import factors_of, important
from pvjax.report.plots.drawing import BLUE, GREY, MAX_PANELS, ORANGE, Plot, panel_grid, wrapped
from pvjax.report.results import Effect, Results
from pvjax.report.settings import is_number, on_log_scale, value_text
from pvjax.report.tables.factors import share_text, term_names
from pvjax.report.variants import Variant, lead_metric

COLUMNS = 3
MAX_VALUES_AS_TICKS = 5


def effect_curves(results: Results, variants: Sequence[Variant]) -> Plot | None:
    """Draw a panel for each setting, or return None if the sweep has no surrogate."""
    statistics = results.statistics
    if not statistics or not statistics.surrogate:
        return None
    lead, by_name = lead_metric(variants), {variant.name: variant for variant in variants}
    points = [by_name[name] for name in statistics.surrogate.points]
    scores = lead.scale * np.array([point.test[lead.key].value for point in points])
    values, names = factors_of(results, points), term_names(statistics)

    factors = statistics.factors[:MAX_PANELS]
    figure, panels = panel_grid(len(factors), COLUMNS, height=2.1)
    for axes, factor in zip(panels, factors, strict=True):
        effect = statistics.surrogate.effects[factor.key]
        colour = ORANGE if factor in important(statistics) else BLUE
        positions = values[factor.key]
        if all(map(is_number, positions)):
            _draw_curve(axes, effect, lead.scale, colour)
        else:
            levels = list(dict.fromkeys(positions))
            positions = [levels.index(value) for value in positions]
            _draw_choices(axes, effect, lead.scale, colour)
        axes.plot(
            np.array(positions), scores, ".", color=GREY, alpha=0.5, markersize=4, markeredgewidth=0
        )
        axes.set_title(f"Share (%): {share_text(factor)}")
        axes.set_xlabel(wrapped(names[factor.key], 28))

    # All panels get one scale, so that a flat curve looks flat.
    limits = np.array([axes.get_ylim() for axes in panels])
    for axes in panels:
        axes.set_ylim(limits.min(), limits.max())
    for axes in panels[::COLUMNS]:
        axes.set_ylabel(f"Test {lead.title}")
    return Plot(
        figure,
        "Each dot is a variant. A curve is the surrogate's mean over the other settings, with a "
        "95% band for its shape, and is orange where the effect is beyond noise. Above it stands "
        "the setting's share of the variance.",
    )


def _draw_curve(axes: Axes, effect: Effect, scale: int, colour: str) -> None:
    """Draw a numeric setting's effect as a line in a band."""
    mean, low, high = scale * np.array([effect.mean, effect.low, effect.high])
    values: list[Any] = effect.values
    if on_log_scale(values):
        axes.set_xscale("log")
        decades = math.log10(values[-1] / values[0])
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3) if decades < 1.6 else (1,)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_locator(NullLocator())
    if len(values) <= MAX_VALUES_AS_TICKS:
        axes.set_xticks(values, list(map(value_text, values)))
    axes.fill_between(values, low, high, color=colour, alpha=0.25, linewidth=0, zorder=3)
    axes.plot(values, mean, color=colour, zorder=4)


def _draw_choices(axes: Axes, effect: Effect, scale: int, colour: str) -> None:
    """Draw the effect of each choice as a dot with a bar, at the positions 0, 1, 2 and so on."""
    mean, low, high = scale * np.array([effect.mean, effect.low, effect.high])
    positions = np.arange(len(effect.values))
    letters = max(5, 36 // len(positions))
    axes.set_xticks(positions, [wrapped(value_text(v), letters) for v in effect.values], size=6)
    axes.set_xlim(-0.5, len(positions) - 0.5)
    axes.vlines(positions, low, high, color=colour, zorder=3)
    axes.plot(positions, mean, "o", color=colour, zorder=4)
