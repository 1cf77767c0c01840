"""The report in a terminal. A wide table continues below; no name or number is ever cut."""

from collections.abc import Iterator

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from pvjax.report.outline import outline
from pvjax.report.results import Comparison, Results
from pvjax.report.section import Section
from pvjax.report.text import one_line

_GAP = 2


def print_results(results: Results | Comparison, console: Console) -> None:
    """The verdict comes last, where the eye is when the command ends."""

    def write(line: str, style: str = "") -> None:
        console.print(Text(one_line(line), style), soft_wrap=not console.is_terminal)

    first, *rest = outline(results, "terminal")
    for chapter in [*rest, first]:
        write(chapter.title, "bold")
        for line in chapter.preface:
            write(line)
        for section in (section for section in chapter.sections if not section.detail):
            console.line()
            write(section.title, "bold")
            for table in _tables(section, console.width):
                console.print(table, crop=False)
                console.line()
            for note in section.notes:
                write(note, "dim" if section.rows else "")
        console.line()
        for line in chapter.verdict:
            write(line)
        console.line(chapter is not first)


def _tables(section: Section, width: int) -> Iterator[Table]:
    """As many columns as fit at a time, each time after the columns that name the rows."""
    header, *rows = ([*map(one_line, row)] for row in [section.header, *section.rows])
    if not rows:
        return
    widths = [max(map(cell_len, column)) for column in zip(header, *rows, strict=True)]

    def needed(columns: list[int]) -> int:
        return sum(widths[i] + _GAP for i in columns) - _GAP

    labels = list(range(section.labels))
    blocks = [labels.copy()]
    is_wide = needed(list(range(len(header)))) > width and needed(labels) > width / 2
    if is_wide and 1 < len(labels) < len(header) and len({row[0] for row in rows}) == len(rows):
        labels = [0]  # The settings stand once, and the names alone lead the results.
        blocks.append([0])
    for index in range(section.labels, len(header)):
        if blocks[-1] != labels and needed([*blocks[-1], index]) > width:
            blocks.append(labels.copy())
        blocks[-1].append(index)
    for block in blocks:
        table = Table(
            box=box.SIMPLE_HEAD,
            width=needed(block),
            padding=(0, 0, 0, _GAP - 1),
            pad_edge=False,
            show_edge=False,
        )
        for i in block:
            table.add_column(Text(header[i]), justify="left" if i < section.labels else "right")
        for index, row in enumerate(rows):
            table.add_row(*(Text(row[i], "bold" * (index in section.best)) for i in block))
        yield table
