"""A plot, saved once as SVG for the page and once as PDF for a paper; and the style of all."""

import base64
import contextlib
import io
import textwrap
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import matplotlib
from matplotlib import font_manager
from matplotlib.figure import Figure

from pvjax.report.text import one_line

WIDTH = 7.0
"""In inches: two columns of a journal."""
BLUE, ORANGE, GREY = "#0b5cad", "#c75000", "#6e7781"
_CHINESE_FONTS = {
    "Noto Sans CJK SC",
    "Noto Sans CJK JP",
    "WenQuanYi Micro Hei",
    "Microsoft YaHei",
    "Arial Unicode MS",
}


@dataclass(frozen=True)
class Plot:
    figure: Figure
    caption: str

    @cached_property
    def svg(self) -> bytes:
        return self._saved("svg", {"Date": None}, "DejaVu Sans")

    @cached_property
    def pdf(self) -> bytes:
        """In a font like a paper's Times, which is also embedded in a third of DejaVu's time."""
        return self._saved("pdf", {"CreationDate": None}, "STIXGeneral")

    @property
    def uri(self) -> str:
        return f"data:image/svg+xml;base64,{base64.b64encode(self.svg).decode()}"

    def _saved(self, kind: str, metadata: dict[str, None], font: str) -> bytes:
        with style(font):
            self.figure.savefig(buffer := io.BytesIO(), format=kind, metadata=metadata)
            self.figure.set_layout_engine(None)  # Laying out costs more than drawing.
        return buffer.getvalue()


def wrapped(name: str, letters: int = 36) -> str:
    return textwrap.fill(one_line(name), letters, max_lines=3, placeholder="…")


@contextlib.contextmanager
def style(font: str = "DejaVu Sans") -> Iterator[None]:
    """Names stay plain text. In an SVG file, the viewer's own fonts draw what ours cannot."""
    installed = _CHINESE_FONTS.intersection(font_manager.get_font_names())
    settings: Any = {
        "font.family": ["sans-serif", "DejaVu Sans", *sorted(installed)],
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
