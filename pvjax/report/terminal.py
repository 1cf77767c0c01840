"""The report in a terminal. A wide table continues below, so no name or number is ever cut."""

from dataclasses import replace

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from pvjax.console import one_line
from pvjax.report.outline import Chapter, outline
from pvjax.report.results import Comparison, Results
from pvjax.report.tables.evaluation import CHANGES_KEY, SOURCES_KEY
from pvjax.report.tables.section import Section

COLUMN_GAP = 2


def print_results(results: Results | Comparison, console: Console) -> None:
    """Print a brief report. The overview and verdict come last, where the reader's eye is."""
    overview, *chapters = outline(results, "terminal")
    for chapter in chapters:
        _print_chapter(chapter, console)
        console.line()
    _print_chapter(overview, console)


def print_sources(results: Results, console: Console) -> None:
    """Print only the tables about the further test sets, with no verdict on the sweep's own."""
    for chapter in outline(results, "terminal"):
        sections = [s for s in chapter.sections if s.key in (SOURCES_KEY, CHANGES_KEY)]
        if sections:
            _print_chapter(replace(chapter, sections=sections, verdict=[]), console)


def _print_chapter(chapter: Chapter, console: Console) -> None:
    """Print a chapter's preface, its sections other than the details, and its verdict."""

    def write(line: str, style: str = "") -> None:
        console.print(Text(one_line(line), style), soft_wrap=not console.is_terminal)

    write(chapter.title, "bold")
    for line in chapter.preface:
        write(line)
    for section in chapter.sections:
        if section.is_detail:
            continue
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


def _tables(section: Section, max_width: int) -> list[Table]:
    """Lay a section's table out as one table, or as several if it is too wide."""
    if not section.rows:
        return []
    header, *rows = (list(map(one_line, cells)) for cells in [section.header, *section.rows])
    widths = [max(map(cell_len, column)) for column in zip(header, *rows, strict=True)]
    tables = []
    for columns in _column_blocks(section, widths, max_width):
        table = Table(
            box=box.SIMPLE_HEAD,
            width=_width_of(columns, widths),
            padding=(0, 0, 0, COLUMN_GAP - 1),
            pad_edge=False,
            show_edge=False,
        )
        for column in columns:
            is_label = column < section.label_columns
            table.add_column(Text(header[column]), justify="left" if is_label else "right")
        for index, cells in enumerate(rows):
            style = "bold" if index in section.bold_rows else ""
            table.add_row(*(Text(cells[column], style) for column in columns))
        tables.append(table)
    return tables


def _column_blocks(section: Section, widths: list[int], max_width: int) -> list[list[int]]:
    """Split the column indices into blocks that fit. Each starts with those that name the rows."""
    all_columns = list(range(len(widths)))
    labels, numbers = all_columns[: section.label_columns], all_columns[section.label_columns :]
    blocks = [labels.copy()]

    # Wide settings are printed once, if the first column alone can name the rows after that.
    is_too_wide = _width_of(all_columns, widths) > max_width
    has_wide_settings = len(labels) > 1 and _width_of(labels, widths) > max_width / 2
    has_distinct_names = len({cells[0] for cells in section.rows}) == len(section.rows)
    if is_too_wide and has_wide_settings and has_distinct_names and numbers:
        labels = [0]
        blocks.append(labels.copy())

    for column in numbers:
        if blocks[-1] != labels and _width_of([*blocks[-1], column], widths) > max_width:
            blocks.append(labels.copy())
        blocks[-1].append(column)
    return blocks


def _width_of(columns: list[int], widths: list[int]) -> int:
    """Return the width of a table with these columns."""
    return sum(widths[column] for column in columns) + COLUMN_GAP * (len(columns) - 1)
