"""What all plots share: their style, their grid of panels, and how they are saved."""

import base64
import contextlib
import io
import math
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import matplotlib
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pvjax.console import one_line

WIDTH = 7.0
"""In inches: two columns of a journal."""
BLUE, ORANGE, GREY = "#0b5cad", "#c75000", "#6e7781"
COLOURS = [matplotlib.colormaps["tab20"](i) for i in (*range(0, 20, 2), *range(1, 20, 2))]
"""One for each variant: the ten strong colours first, and then their pale counterparts."""
STRONG_COLOURS = 10
MAX_PANELS = 24

# The room around each panel for its ticks and titles, in inches.
_LEFT, _RIGHT, _BOTTOM, _TOP = 0.62, 0.12, 0.58, 0.27
_LEGEND_LETTERS_PER_LINE, _LEGEND_LETTERS_PER_NAME = 96, 48
_CHINESE_FONTS = {
    "Noto Sans CJK SC",
    "Noto Sans CJK JP",
    "WenQuanYi Micro Hei",
    "Microsoft YaHei",
    "Arial Unicode MS",
}


@dataclass(frozen=True)
class Plot:
    """A figure with the caption that the page shows below it."""

    figure: Figure
    caption: str

    @cached_property
    def svg(self) -> bytes:
        """The figure for the page. Its text stays text, which the viewer's own fonts draw."""
        return self._save("svg", {"Date": None}, font="DejaVu Sans")

    @cached_property
    def pdf(self) -> bytes:
        """The figure for a paper, in a font like Times, which is also quick to embed."""
        return self._save("pdf", {"CreationDate": None}, font="STIXGeneral")

    @property
    def uri(self) -> str:
        """The SVG as a `data:` address."""
        return f"data:image/svg+xml;base64,{base64.b64encode(self.svg).decode()}"

    def _save(self, file_format: str, metadata: dict[str, None], font: str) -> bytes:
        """Render the figure without a date, so that equal results give equal files."""
        buffer = io.BytesIO()
        with style(font):
            self.figure.savefig(buffer, format=file_format, metadata=metadata)
            # Laying out costs more than drawing, so the second format reuses the first's layout.
            self.figure.set_layout_engine(None)
        return buffer.getvalue()


@contextlib.contextmanager
def style(font: str = "DejaVu Sans") -> Iterator[None]:
    """Apply the report's style, in which a `$` in a name is never read as mathematics."""
    chinese_fonts = sorted(_CHINESE_FONTS.intersection(font_manager.get_font_names()))
    settings: Any = {
        "font.family": ["sans-serif", "DejaVu Sans", *chinese_fonts],
        "font.sans-serif": [font],
        "font.size": 9,
        "text.parse_math": False,
        "text.usetex": False,
        "axes.formatter.use_mathtext": False,
        "axes.formatter.useoffset": False,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.axisbelow": True,
        "axes.titlesize": 9,
        "axes.titley": 1.0,
        "grid.color": "#e6e9ed",
        "lines.markersize": 5,
        "pdf.fonttype": 42,
        "svg.fonttype": "none",
        "svg.hashsalt": "pvjax",
    }
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def wrapped(name: str, letters: int = 36) -> str:
    """Break a name into at most three lines of this many letters."""
    return textwrap.fill(one_line(name), letters, max_lines=3, placeholder="…")


def panel_grid(
    count: int,
    columns: int,
    height: float = 2.2,
    legend: Sequence[tuple[str, Any]] = (),
    marker: str = "",
    headroom: float = 0,
) -> tuple[Figure, list[Axes]]:
    """Make a figure of equal panels. They are placed by hand, because a layout engine is slow.

    Args:
        count: The number of panels.
        columns: How many stand side by side. A lone panel in a wider grid takes half the width.
        height: The height of a row of panels, in inches.
        legend: The name and colour of each entry of a legend above the panels.
        marker: What the legend shows in place of a line, such as "o" for a dot.
        headroom: Further room above the panels, in inches.

    Returns:
        The figure, and its panels in reading order.
    """
    names = [wrapped(name, _LEGEND_LETTERS_PER_NAME) for name, _ in legend]
    legend_columns, legend_height = _legend_size(names) if names else (0, 0.0)
    rows = math.ceil(count / columns)
    width = WIDTH / min(columns, max(count, 2))
    total_height = headroom + legend_height + rows * height
    figure = Figure((WIDTH, total_height))

    panels = []
    for index in range(count):
        row, column = divmod(index, columns)
        box = (
            (column * width + _LEFT) / WIDTH,
            ((rows - 1 - row) * height + _BOTTOM) / total_height,
            (width - _LEFT - _RIGHT) / WIDTH,
            (height - _BOTTOM - _TOP) / total_height,
        )
        axes = figure.add_axes(box)
        axes.locator_params(nbins=4)
        axes.grid(axis="y")
        # Fixed places for the titles save measuring every tick label at each drawing.
        axes.xaxis.set_label_coords(0.5, -0.25 / (height - _BOTTOM - _TOP))
        axes.yaxis.set_label_coords(-0.45 / (width - _LEFT - _RIGHT), 0.5)
        panels.append(axes)
    if legend:
        line_style = "none" if marker else "solid"
        lines = [Line2D([], [], color=colour, marker=marker, ls=line_style) for _, colour in legend]
        figure.legend(
            lines, names, loc="upper center", ncols=legend_columns, frameon=False, fontsize=8
        )
    return figure, panels


def _legend_size(names: Sequence[str]) -> tuple[int, float]:
    """Estimate how many columns of these names fit across a figure, and their height in inches."""
    longest = min(max(map(len, names)), _LEGEND_LETTERS_PER_NAME)
    columns = min(6, _LEGEND_LETTERS_PER_LINE // (8 + longest))
    lines_per_name = 1 + max(name.count("\n") for name in names)
    return columns, 0.15 + math.ceil(len(names) / columns) * (0.06 + 0.13 * lines_per_name)
