"""A workdir's report files."""

import json
import math
import re
from typing import Any

from etils import epath

from pvjax.report.documents import latex_document, latex_float, markdown_document
from pvjax.report.outline import outline
from pvjax.report.results import Comparison, Results, TrialResult
from pvjax.report.settings import varying
from pvjax.report.statistics import with_statistics
from pvjax.report.text import csv_text, one_line, slug
from pvjax.report.variants import variants_of
from pvjax.storage.files import write_atomic
from pvjax.tasks.scores import Gallery

FILES = ["results.json", "results.csv", "results.md", "results.tex", "report.html"]
_PARTS = r"results-.+\.(pdf|svg|tex)"


def in_the_way(folder: epath.Path) -> str | None:
    """The name of a file there that a report might replace."""
    names = sorted(path.name for path in folder.iterdir()) if folder.exists() else []
    ours = (name for name in names if name in FILES or re.fullmatch(_PARTS, name))
    return next(ours, None)


def write_tables(results: Results | Comparison, workdir: epath.Path) -> None:
    """results.json, .csv, .md and .tex. Cheap enough to call while a sweep runs."""
    results = with_statistics(results) if isinstance(results, Results) else results
    write_atomic(workdir / "results.json", results_json(results))
    write_atomic(workdir / "results.csv", results_csv(results))
    write_atomic(workdir / "results.md", markdown_document(outline(results)))
    write_atomic(workdir / "results.tex", latex_document(outline(results, "page")))


def write_page(
    results: Results | Comparison, workdir: epath.Path, gallery: Gallery | None = None
) -> None:
    """report.html, which needs no other file; its plots as PDF, and its tables as LaTeX."""
    from pvjax.report.page import page  # matplotlib is slow to import, and tables don't need it.
    from pvjax.report.plots import plots

    chapters, drawn = outline(results, "page"), dict[str, Any]()
    name = slug(results.experiment) if isinstance(results, Results) else "comparison"
    for chapter in chapters:
        for section in (section for section in chapter.sections if section.key):
            label = (stem := chapter.stem(section.key)).replace("results", name, 1)
            write_atomic(workdir / f"{stem}.tex", latex_float(chapter, section, label))
        own = plots(chapter.results, chapter.of_variants) if chapter.results else {}
        drawn |= {chapter.stem(key): plot for key, plot in own.items()}
    for stem, plot in drawn.items():
        write_atomic(workdir / f"{stem}.svg", plot.svg)
        write_atomic(workdir / f"{stem}.pdf", plot.pdf)
    write_atomic(workdir / "report.html", page(chapters, drawn, gallery))


def results_json(results: Results | Comparison) -> str:
    """Strict JSON that loads as its class again."""

    def storable(own: Results) -> Results:
        return own.model_copy(update={"trials": list(map(_storable, own.trials))})

    if isinstance(results, Results):
        return storable(results).model_dump_json(indent=1) + "\n"
    workdirs = {one_line(name): storable(own) for name, own in results.workdirs.items()}
    return results.model_copy(update={"workdirs": workdirs}).model_dump_json(indent=1) + "\n"


def results_csv(results: Results | Comparison) -> str:
    rows = trial_rows(results)
    return csv_text(
        [{k: json.dumps(x) if isinstance(x, tuple) else x for k, x in row.items()} for row in rows]
    )


def trial_rows(results: Results | Comparison) -> list[dict[str, Any]]:
    """A row for each trial: the settings that vary, by key, and its unrounded metrics."""
    parts = results.workdirs if isinstance(results, Comparison) else {"": results}
    trials = [trial for part in parts.values() for trial in part.trials]
    homes = [name for name, part in parts.items() for _ in part.trials]
    settings = varying(trials, {key for part in parts.values() for key in (*part.axes, *part.tune)})
    plain = {"name", "seed", "fold", "status", "model", "params", "gmacs"}
    plain |= {"best_epoch", "images_per_second", "train_seconds", "dir", "error"}
    plain |= {
        key for key in ("variant", "frames_per_second") if any(getattr(t, key) for t in trials)
    }
    chosen = {t.dir for part in parts.values() for v in variants_of(part) for t in v.trials}
    return [
        ({"workdir": home} if home else {})
        | trial.model_dump(include=plain)
        | _finite(trial.metrics)
        | {f"val_{key}": value for key, value in _finite(trial.validation).items()}
        | {key: values[row] for key, values in settings.items()}
        | ({"chosen": trial.dir in chosen} if "variant" in plain else {})
        for row, (home, trial) in enumerate(zip(homes, trials, strict=True))
    ]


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
