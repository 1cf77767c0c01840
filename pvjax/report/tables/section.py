"""The unit of a report, which the terminal, Markdown, LaTeX and HTML each draw in their own way."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Section:
    """A titled table with notes below it. Either may be empty. All text is plain, not escaped.

    Attributes:
        title: The heading.
        header: The column names.
        rows: The cells of each row.
        notes: What a reader needs to know in order to trust the table.
        label_columns: How many columns, from the left, name a row and are aligned as text.
        is_detail: A detail comes last on the page, and is not printed in the terminal.
        key: If given, the table is also saved as a LaTeX file with this in its name.
        bold_rows: The indices of the rows to set in bold.
    """

    title: str
    header: list[str] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    label_columns: int = 1
    is_detail: bool = False
    key: str = ""
    bold_rows: list[int] = field(default_factory=list)

    @property
    def is_empty(self) -> bool:
        """Whether it is a table without rows, or a list without notes."""
        return not (self.rows if self.header else self.notes)
