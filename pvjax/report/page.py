"""The HTML page: the outline, with plots, confusion matrices and the task's gallery."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pvjax.report.drawing import Plot
from pvjax.report.figures import label, percent
from pvjax.report.intervals import mean
from pvjax.report.outline import Chapter
from pvjax.report.plots import featured
from pvjax.report.results import Results
from pvjax.report.section import Section
from pvjax.report.templating import template
from pvjax.report.variants import Variant, best, keys_of, variants_of
from pvjax.tasks.scores import Gallery

LARGEST_MATRIX = 40
"""A confusion matrix of more classes cannot be read, and stays in results.json."""


@dataclass(frozen=True)
class ByClass:
    """One variant, class by class. `confusion` holds a true class and its counts in each row."""

    name: str
    is_best: bool
    runs: int
    table: Section
    confusion: list[tuple[str, list[int]]]


def page(
    chapters: Sequence[Chapter], plots: Mapping[str, Plot], gallery: Gallery | None = None
) -> str:
    """`plots` are by the names of their files."""
    parts = [(c, _classes(c.results) if c.results and c.of_variants else []) for c in chapters]
    return template("page.html").render(chapters=parts, plots=plots, gallery=gallery)


def _classes(results: Results) -> list[ByClass]:
    variants = variants_of(results)
    leaders = [variant.name for variant in best(variants)]
    found = (_by_class(v, v.name in leaders[:1]) for v in featured(variants, results.reference))
    return [variant for variant in found if variant.table.rows or variant.confusion]


def _by_class(variant: Variant, is_best: bool) -> ByClass:
    runs = [trial.per_class for trial in variant.done]
    columns = keys_of(row for run in runs for row in run.values())
    rows = []
    for name in keys_of(runs):
        means = {c: mean(run.get(name, {}).get(c) for run in runs) for c in columns}
        cells = [f"{m or 0:,.0f}" if c == "support" else percent(m) for c, m in means.items()]
        rows.append([name, *cells])
    table = Section("Mean over runs (%)", ["Class", *map(label, columns)], rows)
    return ByClass(variant.label, is_best, len(runs), table, _confusion(variant))


def _confusion(variant: Variant) -> list[tuple[str, list[int]]]:
    """Counts summed over the variant's runs."""
    trials = [trial for trial in variant.done if trial.confusion]
    data = trials[0].data if trials else None
    if data is None or len(data.classes) > LARGEST_MATRIX:
        return []
    total = np.sum([trial.confusion for trial in trials], axis=0)
    return list(zip(data.classes, total.tolist(), strict=True))
