"""The unit that the terminal, Markdown, LaTeX and HTML reports each draw in their own way."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Section:
    """A titled table with notes below it; either may be empty. All text is plain, not escaped.

    The first `labels` columns name a row, and the rest hold its figures. The terminal leaves out
    a section that is `detail`.
    """

    title: str
    header: list[str] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    labels: int = 1
    detail: bool = False
