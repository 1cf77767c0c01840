"""What a report says, in order: the verdict, the tables, what was left out, and the record.

The outline is plain text. The terminal and each kind of document draw it in their own way.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Literal

from pvjax.report.datasets import by_dataset
from pvjax.report.results import Comparison, Results
from pvjax.report.statistics import with_statistics
from pvjax.report.tables import record
from pvjax.report.tables.costs import cost_tables
from pvjax.report.tables.differences import difference_table
from pvjax.report.tables.errors import error_tables
from pvjax.report.tables.factors import factor_tables, factor_verdict
from pvjax.report.tables.listing import Listing
from pvjax.report.tables.main import brief_tables, full_tables
from pvjax.report.tables.section import Section
from pvjax.report.tables.side_by_side import side_by_side
from pvjax.report.tables.verdict import best_verdict, comparison_verdict, unpaired_verdict
from pvjax.report.text import slug
from pvjax.report.variants import finished, lead_metric, reference_label, variants_of

View = Literal["terminal", "page", "whole"]
MAX_ROWS = {"terminal": 20, "page": 40, "whole": math.inf}
"""In a sweep with more variants, a view shows only the best ones and the reference."""


@dataclass(frozen=True)
class Chapter:
    """The report on one sweep and one data set, or an overview of several.

    Attributes:
        title: Its heading.
        preface: The experiment's description, and how many trials are done.
        verdict: Its conclusions, in sentences.
        sections: Its tables and lists.
        results: What its plots show, if it has any.
        legend: What its variants are, for a table that is saved by itself.
        key: Sets its files apart from those of the other chapters.
        compares_variants: False for an overview of variants that were tested on different data.
    """

    title: str
    preface: list[str]
    verdict: list[str]
    sections: list[Section]
    results: Results | None = None
    legend: list[str] = field(default_factory=list)
    key: str = ""
    compares_variants: bool = True

    def stem(self, key: str) -> str:
        """Return the file name, without its suffix, of the table or plot with this key."""
        return "-".join(word for word in ("results", self.key, key) if word)

    @property
    def summary(self) -> list[str]:
        """The preface and the verdict, with which a document opens."""
        return [*self.preface, *self.verdict]


def outline(results: Results | Comparison, view: View = "whole") -> list[Chapter]:
    """Decide what a report says.

    Args:
        results: One sweep, or a comparison of workdirs. Missing statistics are computed.
        view: Where it will be shown. The terminal gets briefer tables.

    Returns:
        One chapter. For several data sets or workdirs, an overview and then a chapter for each.
    """
    if isinstance(results, Comparison):
        return _comparison_chapters(results, view)
    results = with_statistics(results)
    subsets = by_dataset(results)
    if len(subsets) == 1:
        return [_chapter(results, view)]

    variants = variants_of(results)
    table = side_by_side({subset.dataset: subset for subset in subsets}, MAX_ROWS[view])
    overview = Chapter(
        title=_title(results),
        preface=_preface(results),
        verdict=factor_verdict(results, variants),
        sections=[table, *factor_tables(results, variants)],
        results=results,
        compares_variants=False,
    )
    chapters = [replace(_chapter(s, view), title=s.dataset, preface=[]) for s in subsets]
    return [overview, *_with_keys(chapters)]


def _chapter(results: Results, view: View) -> Chapter:
    """Report on one sweep over one data set."""
    variants = variants_of(results)
    listing = Listing(results, variants, MAX_ROWS[view])
    sections = []
    if finished(variants):
        result_tables = brief_tables if view == "terminal" else full_tables
        sections += [*factor_tables(results, variants), *result_tables(results, listing)]
        if view != "terminal":
            sections += [*cost_tables(results, variants), *error_tables(results, variants)]
    sections += [*record.left_out(results), *record.provenance_tables(results)]

    verdict = [*factor_verdict(results, variants), *best_verdict(results, variants)]
    if results.reference and results.statistics:
        opening = f"Against {reference_label(results)}"
        verdict += comparison_verdict(
            opening, results.statistics.differences, variants, results.until
        )
        verdict += unpaired_verdict(results, variants)
    return Chapter(
        title=_title(results),
        preface=_preface(results),
        verdict=verdict,
        sections=[section for section in sections if not section.is_empty],
        results=results,
        legend=listing.legend,
    )


def _comparison_chapters(comparison: Comparison, view: View) -> list[Chapter]:
    """Report on several workdirs: side by side, as differences from the first, and then singly."""
    columns = {}
    for name, results in comparison.workdirs.items():
        subsets = by_dataset(results)
        for subset in subsets:
            columns[f"{name}: {subset.dataset}" if len(subsets) > 1 else name] = subset

    first = next(iter(comparison.workdirs))
    verdict, sections = [], [side_by_side(columns, MAX_ROWS[view])]
    for number, (name, differences) in enumerate(comparison.differences.items(), 1):
        results = comparison.workdirs[name]
        variants = variants_of(results)
        verdict += comparison_verdict(f"In {name} against {first}", differences, variants)
        listing = Listing(results, variants, MAX_ROWS[view])
        key, title = f"differences-{number}", f"{name} minus {first}"
        table = difference_table(key, title, differences, listing, lead_metric(variants))
        if table.rows:
            sections.append(replace(table, bold_rows=[]))
    overview = Chapter(" and ".join(comparison.workdirs), [], verdict, sections)

    chapters = []
    for name, results in columns.items():
        chapter = _chapter(results, view)
        preface = [f"{chapter.title}.", *chapter.preface]
        chapters.append(replace(chapter, title=name, preface=preface))
    return [overview, *_with_keys(chapters)]


def _with_keys(chapters: list[Chapter]) -> list[Chapter]:
    """Give each chapter a key for its file names, from its number and title."""
    return [replace(c, key=slug(f"{number} {c.title}")) for number, c in enumerate(chapters, 1)]


def _title(results: Results) -> str:
    """Name the experiment, its data and its scale."""
    return f"{results.experiment} on {results.dataset}, {results.scale} scale"


def _preface(results: Results) -> list[str]:
    """Give the experiment's description, if it has one, and its progress."""
    progress = record.progress(results)
    return [results.description, progress] if results.description else [progress]
