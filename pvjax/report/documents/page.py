"""The HTML page: the outline, with plots, results by class, and the task's gallery."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pvjax.report.formatting import metric_label, percent
from pvjax.report.galleries import Thumbnails, galleries_of
from pvjax.report.outline import Chapter
from pvjax.report.tables.section import Section
from pvjax.report.templating import template
from pvjax.report.variants import Variant, best, featured, finite_mean, keys_of, variants_of
from pvjax.tasks.scores import Gallery

if TYPE_CHECKING:  # A page without plots does not wait for Matplotlib to load.
    from pvjax.report.plots.drawing import Plot

MAX_CONFUSION_CLASSES = 40
"""A confusion matrix of more classes cannot be read, and stays in `results.json`."""


@dataclass(frozen=True)
class ByClass:
    """One variant's test results, class by class.

    Attributes:
        name: The variant's label.
        is_best: The best variant's results are unfolded when the page opens.
        runs: The number of runs that they combine.
        table: The metrics of each class.
        confusion: For each true class, how often each class was predicted.
    """

    name: str
    is_best: bool
    runs: int
    table: Section
    confusion: dict[str, list[int]]


def page(
    chapters: Sequence[Chapter],
    plots: Mapping[str, "Plot"],
    gallery: Gallery | None = None,
    thumbnails: Thumbnails | None = None,
    is_interim: bool = False,
) -> str:
    """Write the text of `report.html`, which needs no other file and runs no script.

    Args:
        chapters: The report's outline.
        plots: The plots to embed, by `Chapter.stem`.
        gallery: Pictures of the best model at work, shown at the end.
        thumbnails: The test images that go with the tables of errors.
        is_interim: Whether a launch is still at work, so that the plots are not saved as files.
    """
    with_classes = [(chapter, _results_by_class(chapter)) for chapter in chapters]
    galleries = {}
    for chapter in chapters:
        if chapter.results and chapter.compares_variants:
            for key, of_table in galleries_of(chapter.results, thumbnails or {}).items():
                galleries[chapter.stem(key)] = of_table
    return template("page.html").render(
        chapters=with_classes,
        plots=plots,
        gallery=gallery,
        galleries=galleries,
        is_interim=is_interim,
    )


def _results_by_class(chapter: Chapter) -> list[ByClass]:
    """Break down the results of the chapter's featured variants, if their task has classes."""
    if not chapter.results or not chapter.compares_variants:
        return []
    variants = variants_of(chapter.results)
    best_name = next((leader.name for leader in best(variants)), None)
    breakdowns = []
    for variant in featured(variants, chapter.results.reference):
        table, confusion = _class_table(variant), _confusion(variant)
        if table.rows or confusion:
            is_best = variant.name == best_name
            runs = len(variant.tested)
            breakdowns.append(ByClass(variant.label, is_best, runs, table, confusion))
    return breakdowns


def _class_table(variant: Variant) -> Section:
    """Average each class's metrics over the variant's runs."""
    tables = [trial.per_class for trial in variant.tested]
    columns = keys_of(keys_of(table.values()) for table in tables)
    rows = []
    for name in keys_of(tables):
        cells = [name]
        for column in columns:
            mean = finite_mean(table.get(name, {}).get(column) for table in tables)
            cells.append(f"{mean or 0:,.0f}" if column == "support" else percent(mean))
        rows.append(cells)
    return Section("Mean over runs (%)", ["Class", *map(metric_label, columns)], rows)


def _confusion(variant: Variant) -> dict[str, list[int]]:
    """Sum the confusion matrices of the variant's runs."""
    trials = [trial for trial in variant.tested if trial.confusion]
    data = trials[0].data if trials else None
    if data is None or len(data.classes) > MAX_CONFUSION_CLASSES:
        return {}
    total = np.sum([trial.confusion for trial in trials], axis=0)
    return dict(zip(data.classes, total.tolist(), strict=True))
