"""The HTML page: the outline, with plots, confusion matrices and the task's gallery."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pvjax.report.deployment import deployments
from pvjax.report.figures import label, percent
from pvjax.report.intervals import mean
from pvjax.report.outline import outline
from pvjax.report.overview import overview
from pvjax.report.plots import COLOURS, curves, deployment_plots, precision_recall, svg_uri
from pvjax.report.results import Results
from pvjax.report.section import Section
from pvjax.report.statistics import with_statistics
from pvjax.report.tables import DEPLOYMENT
from pvjax.report.templating import template
from pvjax.report.variants import Variant, best, keys_of, ranked, variants_of
from pvjax.tasks.scores import Gallery

LARGEST_MATRIX = 40
"""A confusion matrix of more classes cannot be read, and stays in results.json."""


@dataclass(frozen=True)
class ClassFigures:
    """One variant, class by class. `confusion` holds a true class and its counts in each row."""

    name: str
    runs: int
    table: Section
    confusion: list[tuple[str, list[int]]]


def page(results: Results, gallery: Gallery | None = None) -> str:
    results = with_statistics(results)
    variants = variants_of(results)
    featured = _featured(variants, results.reference)
    trained = [variant for variant in featured if any(trial.history for trial in variant.done)]
    scored = deployments(variants) if results.deployment_score else []
    classes = [_class_figures(variant) for variant in featured]
    return template("page.html").render(
        report=outline(results),
        overview=(picture := overview(results)) and (picture.caption, svg_uri(picture.svg)),
        best=[variant.name for variant in best(variants)] if len(variants) > 1 else [],
        left_out=sum(bool(variant.done) for variant in variants) - len(featured),
        curves=curves(trained),
        legend=[(variant.name, colour) for variant, colour in zip(trained, COLOURS, strict=False)],
        deployment={"title": DEPLOYMENT, "entries": scored, "plots": deployment_plots(scored)},
        classes=[figures for figures in classes if figures.table.rows or figures.confusion],
        gallery=gallery,
        precision_recall=precision_recall(trained),
        percent=percent,
    )


def _featured(variants: Sequence[Variant], reference: str | None) -> list[Variant]:
    """The reference and the best by validation, as many as colours can tell apart."""
    done = {variant.name: variant for variant in variants if variant.done}
    order = [reference or "", *(variant.name for variant, _ in ranked(variants)), *done]
    chosen = [name for name in dict.fromkeys(order) if name in done][: len(COLOURS)]
    return [variant for name, variant in done.items() if name in chosen]


def _class_figures(variant: Variant) -> ClassFigures:
    runs = [trial.per_class for trial in variant.done]
    columns = keys_of(row for run in runs for row in run.values())
    rows = []
    for name in keys_of(runs):
        means = {c: mean(run.get(name, {}).get(c) for run in runs) for c in columns}
        cells = [f"{m or 0:,.0f}" if c == "support" else percent(m) for c, m in means.items()]
        rows.append([name, *cells])
    table = Section("Mean over runs (%)", ["Class", *map(label, columns)], rows)
    return ClassFigures(variant.name, len(runs), table, _confusion(variant))


def _confusion(variant: Variant) -> list[tuple[str, list[int]]]:
    """Counts summed over the variant's runs."""
    trials = [trial for trial in variant.done if trial.confusion]
    data = trials[0].data if trials else None
    if data is None or len(data.classes) > LARGEST_MATRIX:
        return []
    total = np.sum([trial.confusion for trial in trials], axis=0)
    return list(zip(data.classes, total.tolist(), strict=True))
