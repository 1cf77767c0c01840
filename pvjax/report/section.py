"""The unit that the terminal, Markdown, LaTeX and HTML reports each draw in their own way."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Section:
    """A titled table with notes below it; either may be empty. All text is plain, not escaped.

    The first `labels` columns name a row, and `best` lists the rows to set in bold. A table with
    a `key` is also a LaTeX file of that name. A `detail` comes last, and not in the terminal.
    """

    title: str
    header: list[str] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    labels: int = 1
    detail: bool = False
    key: str = ""
    best: list[int] = field(default_factory=list)
