"""A workdir's report files."""

import math

from etils import epath

from pvjax.report.documents import latex_document, markdown_document
from pvjax.report.outline import outline
from pvjax.report.results import Results, TrialResult
from pvjax.report.statistics import with_statistics
from pvjax.report.text import csv_text, one_line
from pvjax.storage.files import write_atomic
from pvjax.tasks.scores import Gallery

FILES = ["results.json", "results.csv", "results.md", "results.tex", "report.html"]
FILES += ["results-plot.pdf", "results-plot.svg"]


def write_tables(results: Results, workdir: epath.Path) -> None:
    """results.json, .csv, .md and .tex. Cheap enough to call after every trial."""
    results = with_statistics(results)
    write_atomic(workdir / "results.json", results_json(results))
    write_atomic(workdir / "results.csv", results_csv(results))
    report = outline(results)
    write_atomic(workdir / "results.md", markdown_document(report))
    write_atomic(workdir / "results.tex", latex_document(report))


def write_page(results: Results, workdir: epath.Path, gallery: Gallery | None = None) -> None:
    """report.html: one page that needs no other file and no network."""
    from pvjax.report.page import page  # matplotlib is slow to import, and tables don't need it.

    write_atomic(workdir / "report.html", page(results, gallery))


def write_plot(results: Results, workdir: epath.Path) -> None:
    """The picture that opens the page, as results-plot.pdf and .svg."""
    from pvjax.report.overview import overview

    if picture := overview(with_statistics(results)):
        write_atomic(workdir / "results-plot.svg", picture.svg)
        write_atomic(workdir / "results-plot.pdf", picture.pdf)


def results_json(results: Results) -> str:
    """Strict JSON that loads as `Results` again."""
    trials = [_storable(trial) for trial in results.trials]
    return results.model_copy(update={"trials": trials}).model_dump_json(indent=1) + "\n"


def results_csv(results: Results) -> str:
    """A row for each trial, with its figures as unrounded fractions."""
    plain = {"name", "seed", "fold", "status", "model", "params", "gmacs"}
    plain |= {"best_epoch", "images_per_second", "train_seconds", "dir", "error"}
    if any(trial.frames_per_second for trial in results.trials):
        plain.add("frames_per_second")
    return csv_text(
        [
            trial.model_dump(include=plain)
            | _finite(trial.metrics)
            | {f"val_{key}": value for key, value in _finite(trial.validation).items()}
            for trial in results.trials
        ]
    )


def _storable(trial: TrialResult) -> TrialResult:
    """Without what JSON cannot hold: a diverged run's NaN, and file names that are not Unicode."""
    update: dict[str, object] = {
        "metrics": _finite(trial.metrics),
        "validation": _finite(trial.validation),
        "history": [_finite(row) for row in trial.history],
        "error": trial.error and trial.error.encode(errors="backslashreplace").decode(),
    }
    if trial.data:
        lists = trial.data.model_dump(include={"skipped", "skipped_shapes"})
        update["data"] = trial.data.model_copy(
            update={key: list(map(one_line, lines)) for key, lines in lists.items()}
        )
    return trial.model_copy(update=update)


def _finite(figures: dict[str, float]) -> dict[str, float]:
    return {key: value for key, value in figures.items() if math.isfinite(value)}
