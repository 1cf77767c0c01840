"""The report as Markdown and as LaTeX, ready to paste into a README or a paper."""

from pvjax.report.outline import Outline
from pvjax.report.section import Section
from pvjax.report.text import latex, markdown


def markdown_document(report: Outline) -> str:
    blocks = [f"# {markdown(report.title)}", *map(markdown, report.summary)]
    for section in report.sections:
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


def latex_document(report: Outline) -> str:
    """A fragment for `\\input`. Nothing in it floats, so notes stay beside their table."""
    blocks = [
        r"% Needs \usepackage{booktabs,graphicx}; names in Chinese also need ctex and XeLaTeX.",
        rf"\section*{{{latex(report.title)}}}",
        *map(latex, report.summary),
    ]
    for section in report.sections:
        blocks.append(rf"\subsection*{{{latex(section.title)}}}")
        if section.rows:
            blocks.append(_latex_table(section))
        blocks += [rf"{{\footnotesize\noindent {latex(note)}\par}}" for note in section.notes]
    return "\n\n".join(blocks) + "\n"


def _latex_table(section: Section) -> str:
    columns = "l" * section.labels + "r" * (len(section.header) - section.labels)
    header, *rows = (
        " & ".join(map(latex, row)) + r" \\" for row in [section.header, *section.rows]
    )
    return "\n".join(
        [
            r"\noindent\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{{columns}}}",
            r"\toprule",
            header,
            r"\midrule",
            *rows,
            r"\bottomrule",
            r"\end{tabular}}\smallskip",
        ]
    )
