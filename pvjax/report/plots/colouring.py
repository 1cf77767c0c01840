"""How a plot with a line for each variant tells the lines apart.

A few variants get a colour each, and a legend of their names. Names such as `p007` say nothing, so
the many points of a grid or a sampled space are coloured by the setting that matters most.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure

from pvjax.report.factors import important
from pvjax.report.plots.drawing import COLOURS, STRONG_COLOURS, panel_grid, wrapped
from pvjax.report.results import Results
from pvjax.report.settings import is_number, on_log_scale, value_of, value_text
from pvjax.report.tables.factors import term_names
from pvjax.report.variants import Variant, featured, lead_metric

MAX_LINES = 256
MAX_NUMBERS_IN_A_LEGEND = 6
_SCALE_HEIGHT = 0.5
_COLOUR_MAP = ListedColormap([matplotlib.colormaps["viridis"](i) for i in range(236)])
"""Viridis without its last yellows, which cannot be seen on white."""


@dataclass(frozen=True)
class Colouring:
    """The variants that a plot draws, and the key to their colours.

    Attributes:
        variants: Those that get a line.
        colours: The colour of each.
        legend: The name and colour of each entry of the legend, if there is no `scale`.
        scale: Maps a number to its colour, if the colours stand for numbers.
        scale_title: What those numbers are.
        caption: A sentence that explains the colours, if they need one.
    """

    variants: list[Variant]
    colours: list[Any]
    legend: list[tuple[str, Any]] = field(default_factory=list)
    scale: ScalarMappable | None = None
    scale_title: str = ""
    caption: str = ""

    @property
    def line_style(self) -> dict[str, Any]:
        """Matplotlib's options for a line. Many lines are thin, and show through each other."""
        return {"linewidth": 0.7, "alpha": 0.6} if len(self.variants) > len(COLOURS) else {}

    def panel_grid(self, count: int, columns: int) -> tuple[Figure, list[Axes]]:
        """Make a figure of `count` panels, below the legend or the colour bar."""
        if self.scale is None:
            return panel_grid(count, columns, legend=self.legend)
        figure, panels = panel_grid(count, columns, headroom=_SCALE_HEIGHT)
        height = figure.get_figheight()
        bar = figure.add_axes((0.4, 1 - 0.22 / height, 0.4, 0.1 / height))
        colour_bar = figure.colorbar(self.scale, bar, orientation="horizontal", format="{x:.3g}")
        if isinstance(self.scale.norm, LogNorm):  # It may span less than a power of ten.
            colour_bar.set_ticks(np.geomspace(*self.scale.get_clim(), 3).tolist())
        colour_bar.minorticks_off()
        title = wrapped(self.scale_title, 40)
        bar.text(-0.05, 0.5, title, ha="right", va="center", transform=bar.transAxes)
        return figure, panels


def colouring_of(results: Results, variants: Sequence[Variant]) -> Colouring:
    """Choose the variants that get a line, and colour them.

    Args:
        results: The sweep, with its statistics.
        variants: All its variants.
    """
    lead = lead_metric(variants)
    points = [v for v in variants if not v.is_ensemble and v.validation(lead) is not None]
    if not results.axes or len(points) <= STRONG_COLOURS:
        trained = [variant for variant in variants if not variant.is_ensemble]
        return by_name(featured(trained, results.reference)[: len(COLOURS)])

    drawn = points[:MAX_LINES]
    cut = ""
    if len(drawn) < len(points):
        cut = f" These are the first {MAX_LINES} of {len(points):,} variants."
    statistics = results.statistics
    if statistics and statistics.factors:
        factor = statistics.factors[0]
        name = term_names(statistics)[factor.key]
        caption = f"The colour shows {name}, which matters most."
        if factor not in important(statistics):
            caption = f"The colour shows {name}, whose effect is the largest but within noise."
        leading_key = factor.key.split(" + ")[0]
        values = [value_of(point.trials[0], leading_key) for point in drawn]
        if all(map(is_number, values)) or len(set(values)) <= len(COLOURS):
            return _by_value(drawn, values, name, caption + cut)

    scores: list[Hashable] = [lead.scale * (point.validation(lead) or 0) for point in drawn]
    caption = "The colour shows the variant's result on validation."
    return _by_value(drawn, scores, f"Validation {lead.title}", caption + cut)


def by_name(variants: Sequence[Variant]) -> Colouring:
    """Give each of a few variants a colour of its own, and name it in the legend."""
    colours = COLOURS[: len(variants)]
    legend = [(variant.label, colour) for variant, colour in zip(variants, colours, strict=True)]
    return Colouring(list(variants), colours, legend)


def _by_value(variants: list[Variant], values: list[Any], title: str, caption: str) -> Colouring:
    """Colour numbers along a scale, and give each of any other values a colour of its own."""
    levels = list(dict.fromkeys(values))
    if all(map(is_number, levels)):
        levels.sort()
        norm = LogNorm if on_log_scale(levels) else Normalize
        scale = ScalarMappable(norm(levels[0], levels[-1]), _COLOUR_MAP)
        colour_of = {level: scale.to_rgba(level) for level in levels}
        if len(levels) > MAX_NUMBERS_IN_A_LEGEND:
            colours = [colour_of[value] for value in values]
            return Colouring(variants, colours, scale=scale, scale_title=title, caption=caption)
    else:
        colour_of = dict(zip(levels, COLOURS, strict=False))
    legend = [(f"{title} = {value_text(level)}", colour_of[level]) for level in levels]
    return Colouring(variants, [colour_of[value] for value in values], legend, caption=caption)
