"""The report as Markdown, ready to paste into a README."""

from collections.abc import Sequence

from pvjax.report.outline import Chapter
from pvjax.report.tables.section import Section
from pvjax.report.text import markdown


def markdown_document(chapters: Sequence[Chapter]) -> str:
    """Write the chapters of an outline as the text of `results.md`."""
    blocks = []
    for chapter in chapters:
        blocks.append(f"# {markdown(chapter.title)}")
        blocks += map(markdown, chapter.summary)
        for section in chapter.sections:
            blocks.append(f"## {markdown(section.title)}")
            if section.rows:
                blocks.append(_table(section))
            if section.notes:
                blocks.append("\n".join(f"- {markdown(note)}" for note in section.notes))
    return "\n\n".join(blocks) + "\n"


def _table(section: Section) -> str:
    """Write a pipe table, with its labels aligned left and its numbers right."""
    number_columns = len(section.header) - section.label_columns
    rule = ["---"] * section.label_columns + ["---:"] * number_columns
    header, *rows = (list(map(markdown, cells)) for cells in [section.header, *section.rows])
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [header, rule, *rows])
