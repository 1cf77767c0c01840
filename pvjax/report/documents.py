"""The report as Markdown and as LaTeX, ready to paste into a README or a paper."""

from collections.abc import Sequence

from pvjax.report.outline import Chapter
from pvjax.report.section import Section
from pvjax.report.text import latex, markdown

_NEEDS = r"% Needs \usepackage{booktabs,graphicx}; names in Chinese also need ctex and XeLaTeX."


def markdown_document(chapters: Sequence[Chapter]) -> str:
    blocks = []
    for chapter in chapters:
        blocks += [f"# {markdown(chapter.title)}", *map(markdown, chapter.summary)]
        for section in chapter.sections:
            blocks.append(f"## {markdown(section.title)}")
            if section.rows:
                blocks.append(_markdown_table(section))
            if section.notes:
                blocks.append("\n".join(f"- {markdown(note)}" for note in section.notes))
    return "\n\n".join(blocks) + "\n"


def _markdown_table(section: Section) -> str:
    rule = ["---" if i < section.labels else "---:" for i in range(len(section.header))]
    header, *rows = ([*map(markdown, row)] for row in [section.header, *section.rows])
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, rule, *rows])


def latex_document(chapters: Sequence[Chapter]) -> str:
    """A fragment for `\\input`. Nothing in it floats, so notes stay beside their table."""
    blocks = [_NEEDS]
    for chapter in chapters:
        blocks += [rf"\section*{{{latex(chapter.title)}}}", *map(latex, chapter.summary)]
        for section in chapter.sections:
            blocks.append(rf"\subsection*{{{latex(section.title)}}}")
            if section.rows:
                blocks.append(_latex_table(section))
            blocks += map(_latex_note, section.notes)
    return "\n\n".join(blocks) + "\n"


def latex_float(chapter: Chapter, section: Section, label: str) -> str:
    """One table for a paper, which says all by itself what its variants are."""
    of_variants = section.header[0] == "Variant"
    bold = " The best by validation is in bold." * (of_variants and bool(section.best))
    notes = dict.fromkeys([*chapter.legend * of_variants, *section.notes])
    lines = [
        _NEEDS,
        r"\begin{table}[t]",
        r"\centering",
        rf"\caption{{{latex(f'{section.title}: {chapter.title}.{bold}')}}}",
        rf"\label{{tab:{label}}}",
        _latex_table(section),
        r"\par\raggedright",
        *map(_latex_note, notes),
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _latex_note(note: str) -> str:
    return rf"{{\footnotesize\noindent {latex(note)}\par}}"


def _latex_table(section: Section) -> str:
    def line(cells: list[str], bold: bool = False) -> str:
        return " & ".join(rf"\textbf{{{c}}}" if bold else c for c in map(latex, cells)) + r" \\"

    columns = "l" * section.labels + "r" * (len(section.header) - section.labels)
    return "\n".join(
        [
            r"\noindent\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{{columns}}}",
            r"\toprule",
            line(section.header),
            r"\midrule",
            *(line(row, index in section.best) for index, row in enumerate(section.rows)),
            r"\bottomrule",
            r"\end{tabular}}\smallskip",
        ]
    )
