"""The plot of the lead metric against GMACs and parameters, with the Pareto front."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, LogLocator, NullLocator

from pvjax.report.costs import COST_TITLES, cost_of, rivals_in_cost
from pvjax.report.plots.colouring import by_name
from pvjax.report.plots.drawing import COLOURS, GREY, STRONG_COLOURS, Plot, panel_grid
from pvjax.report.results import Results
from pvjax.report.variants import Variant, best_first, keys_of, lead_metric

MIN_RATIO_FOR_LOG_SCALE = 10


def cost_plot(results: Results, variants: Sequence[Variant]) -> Plot | None:
    """Draw a panel for each cost in which the variants differ, or return None if there is none."""
    fronts = results.statistics.pareto_fronts if results.statistics else {}
    lead = lead_metric(variants)
    rivals = [variant for variant in rivals_in_cost(results, variants) if lead.key in variant.test]
    if not fronts or not rivals:
        return None

    # Of many variants, only those on a front are named.
    named = rivals
    if len(rivals) > STRONG_COLOURS:
        on_a_front = keys_of(fronts.values())
        named = [v for v in best_first(rivals) if v.name in on_a_front][: len(COLOURS)]
    colouring = by_name(named)
    colour_of = dict(zip((variant.name for variant in named), colouring.colours, strict=True))
    figure, panels = panel_grid(len(fronts), len(fronts), 2.8, colouring.legend, marker="o")

    for (kind, front), axes in zip(fronts.items(), panels, strict=True):
        points = {}
        for variant in rivals:
            cost, estimate = cost_of(variant, kind), variant.test[lead.key]
            if not cost:
                continue
            points[variant.name] = cost, lead.scale * estimate.value
            colour = colour_of.get(variant.name)
            if colour is None:
                continue
            if estimate.interval:
                low, high = lead.scale * np.array(estimate.interval)
                axes.vlines(cost, low, high, color=colour, linewidth=1, alpha=0.6)
            axes.plot(*points[variant.name], "o", color=colour, zorder=3)

        others = np.array([point for name, point in points.items() if name not in colour_of])
        if len(others):
            axes.plot(*others.T, ".", color=GREY, alpha=0.4, markeredgewidth=0, zorder=1)
        steps = np.array([points[name] for name in front if name in points]).reshape(-1, 2)
        axes.step(*steps.T, "o-", where="post", color="black", lw=0.8, ms=9, mfc="none", zorder=2)
        _label_axis(axes, kind, [cost for cost, _ in points.values()])
    panels[0].set_ylabel(f"Test {lead.title}")

    caption = (
        "The line joins the ringed variants of the Pareto front. Validation chose them, so another "
        "variant may pass them on test. The bars are 95% intervals."
    )
    return Plot(figure, caption if named is rivals else f"{caption} Grey dots are the others.")


def _label_axis(axes: Axes, kind: str, costs: list[float]) -> None:
    """Name the cost, and put it on a logarithmic scale if it varies widely."""
    axes.set_xlabel(COST_TITLES[kind])
    ratio = max(costs, default=1) / min(costs, default=1)
    if ratio >= MIN_RATIO_FOR_LOG_SCALE:
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3) if ratio < 30 else (1,), numticks=5))
        axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter("{x:g}" if kind == "gmacs" else EngFormatter())
    axes.margins(0.08)
