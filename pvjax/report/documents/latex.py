"""The report as LaTeX, ready to include in a paper."""

from collections.abc import Sequence

from pvjax.report.outline import Chapter
from pvjax.report.tables.section import Section
from pvjax.report.text import latex

_PACKAGES = r"% Needs \usepackage{booktabs,graphicx}; names in Chinese also need ctex and XeLaTeX."


def latex_document(chapters: Sequence[Chapter]) -> str:
    """Write an outline as a fragment for `\\input`. Nothing floats, so notes stay in place."""
    blocks = [_PACKAGES]
    for chapter in chapters:
        blocks.append(rf"\section*{{{latex(chapter.title)}}}")
        blocks += map(latex, chapter.summary)
        for section in chapter.sections:
            blocks.append(rf"\subsection*{{{latex(section.title)}}}")
            if section.rows:
                blocks.append(_table(section))
            blocks += map(_note, section.notes)
    return "\n\n".join(blocks) + "\n"


def latex_float(chapter: Chapter, section: Section, label: str) -> str:
    """Write one table as a float that can be understood without the rest of the report.

    Args:
        chapter: Gives the caption, and the legend that says what the variants are.
        section: The table.
        label: It can be cited as `tab:` followed by this.
    """
    caption, notes = f"{section.title}: {chapter.title}.", section.notes
    if section.header[0] == "Variant":
        notes = list(dict.fromkeys([*chapter.legend, *notes]))
        if section.bold_rows:
            caption += " The best by validation is in bold."
    lines = [
        _PACKAGES,
        r"\begin{table}[t]",
        r"\centering",
        rf"\caption{{{latex(caption)}}}",
        rf"\label{{tab:{label}}}",
        _table(section),
        r"\par\raggedright",
        *map(_note, notes),
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _note(note: str) -> str:
    """Write a note as a paragraph in small type."""
    return rf"{{\footnotesize\noindent {latex(note)}\par}}"


def _table(section: Section) -> str:
    """Write a booktabs table, which shrinks if it is wider than the line."""
    number_columns = len(section.header) - section.label_columns
    alignment = "l" * section.label_columns + "r" * number_columns
    lines = [
        r"\noindent\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        rf"\begin{{tabular}}{{{alignment}}}",
        r"\toprule",
        _row(section.header),
        r"\midrule",
        *(_row(cells, index in section.bold_rows) for index, cells in enumerate(section.rows)),
        r"\bottomrule",
        r"\end{tabular}}\smallskip",
    ]
    return "\n".join(lines)


def _row(cells: list[str], bold: bool = False) -> str:
    """Write one row of a table."""
    texts = [latex(cell) for cell in cells]
    if bold:
        texts = [rf"\textbf{{{text}}}" for text in texts]
    return " & ".join(texts) + r" \\"
