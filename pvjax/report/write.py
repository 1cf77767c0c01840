"""The report's files in a workdir."""

import json
import math
import re
from typing import TYPE_CHECKING, Any

from etils import epath

from pvjax.console import one_line
from pvjax.report.documents import latex_document, latex_float, markdown_document
from pvjax.report.galleries import Thumbnails
from pvjax.report.outline import Chapter, outline
from pvjax.report.results import Comparison, Results, Statistics, TrialResult
from pvjax.report.settings import varying
from pvjax.report.statistics import with_statistics
from pvjax.report.text import csv_text, slug
from pvjax.report.variants import variants_of
from pvjax.storage.files import write_atomic
from pvjax.tasks.scores import Gallery

if TYPE_CHECKING:
    from pvjax.report.plots.drawing import Plot

FILES = ["results.json", "results.csv", "results.md", "results.tex", "report.html"]
THUMBNAILS_FILE = "results-thumbnails.json"
_CLASSES_FILE = "results-classes.csv"
_IMAGES_FILE = "results-images.csv"
_LABELS_FILE = "results-labels.csv"
_TABLE_OR_PLOT_FILE = re.compile(r"results-.+\.(pdf|svg|tex)")
_CSV_FIELDS = {
    *("name", "seed", "fold", "status", "dir", "error", "model", "params", "gmacs"),
    *("best_epoch", "images_per_second", "train_seconds"),
}
_OPTIONAL_CSV_FIELDS = ("variant", "trainable_params", "frames_per_second")


def in_the_way(folder: epath.Path) -> str | None:
    """Return the name of a file in `folder` that a report might replace, if there is one."""
    if folder.exists():
        for name in sorted(path.name for path in folder.iterdir()):
            is_ours = name in (*FILES, _CLASSES_FILE, _IMAGES_FILE, _LABELS_FILE, THUMBNAILS_FILE)
            if is_ours or _TABLE_OR_PLOT_FILE.fullmatch(name):
                return name
    return None


def write_tables(results: Results | Comparison, workdir: epath.Path) -> None:
    """Write `results.json`, `.csv`, `.md` and `.tex`. This is cheap enough to do during a sweep."""
    if isinstance(results, Results):
        results = with_statistics(results)
    write_atomic(workdir / "results.json", results_json(results))
    write_atomic(workdir / "results.csv", results_csv(results))
    write_atomic(workdir / "results.md", markdown_document(outline(results)))
    write_atomic(workdir / "results.tex", latex_document(outline(results, "page")))


def write_page(
    results: Results | Comparison,
    workdir: epath.Path,
    gallery: Gallery | None = None,
    thumbnails: Thumbnails | None = None,
) -> None:
    """Write `report.html`, each of its plots as SVG and PDF, and each of its tables as LaTeX."""
    from pvjax.report.documents.page import page

    chapters = outline(results, "page")
    experiment = slug(results.experiment) if isinstance(results, Results) else "comparison"
    for chapter in chapters:
        for section in chapter.sections:
            if section.key:
                stem = chapter.stem(section.key)
                label = stem.replace("results", experiment, 1)
                write_atomic(workdir / f"{stem}.tex", latex_float(chapter, section, label))
    plots = _plots_by_stem(chapters)
    for stem, plot in plots.items():
        write_atomic(workdir / f"{stem}.svg", plot.svg)
        write_atomic(workdir / f"{stem}.pdf", plot.pdf)
    write_atomic(workdir / "report.html", page(chapters, plots, gallery, thumbnails))


def write_interim_page(results: Results, workdir: epath.Path, with_plots: bool) -> None:
    """Write `report.html` alone, without the pictures and the files that only a paper needs."""
    from pvjax.report.documents.page import page

    chapters = outline(results, "page")
    plots = _plots_by_stem(chapters) if with_plots else {}
    write_atomic(workdir / "report.html", page(chapters, plots, is_interim=True))


def _plots_by_stem(chapters: list[Chapter]) -> dict[str, "Plot"]:
    """Draw the plots of all chapters."""
    # Matplotlib is slow to import, and the tables do not need it.
    from pvjax.report.plots.collection import plots_of

    plots = {}
    for chapter in chapters:
        if chapter.results:
            for key, plot in plots_of(chapter.results, chapter.compares_variants).items():
                plots[chapter.stem(key)] = plot
    return plots


def write_error_lists(results: Results, workdir: epath.Path) -> None:
    """Write the change by class, the changed images and the suspect labels as CSV files.

    A file without rows is written only to empty one that an earlier report has left.
    """
    classes: list[dict[str, Any]] = []
    images: list[dict[str, Any]] = []
    statistics = results.statistics or Statistics(figures={})
    for contrast in statistics.contrasts:
        pair = {"variant": contrast.name, "reference": contrast.reference}
        for difference in contrast.classes:
            row: dict[str, Any] = pair | {"class": difference.name, "metric": contrast.metric}
            if change := difference.change:
                low, high = change.interval or (None, None)
                row |= {"change": change.value, "low": low, "high": high}
            classes.append(row | difference.model_dump(include={"pairs", "p_value", "verdict"}))
        for outcome, changed in (("fixed", contrast.fixed), ("broken", contrast.broken)):
            images += [pair | {"outcome": outcome} | image.model_dump() for image in changed or ()]
    labels = [suspect.model_dump() for suspect in statistics.suspect_labels]

    for name, rows in {_CLASSES_FILE: classes, _IMAGES_FILE: images, _LABELS_FILE: labels}.items():
        if rows or (workdir / name).exists():
            write_atomic(workdir / name, csv_text(rows))


def results_json(results: Results | Comparison) -> str:
    """Return the text of `results.json`: strict JSON that loads as its class again."""
    storable: Results | Comparison
    if isinstance(results, Results):
        storable = _storable(results)
    else:
        workdirs = {one_line(name): _storable(each) for name, each in results.workdirs.items()}
        storable = results.model_copy(update={"workdirs": workdirs})
    return storable.model_dump_json(indent=1) + "\n"


def results_csv(results: Results | Comparison) -> str:
    """Return the text of `results.csv`. A setting that is a list is written as JSON."""
    rows = trial_rows(results)
    for row in rows:
        for key, value in row.items():
            if isinstance(value, tuple):
                row[key] = json.dumps(value)
    return csv_text(rows)


def trial_rows(results: Results | Comparison) -> list[dict[str, Any]]:
    """Make a row for each ended trial, with its unrounded metrics and the settings that vary.

    A tuned sweep also gets two flags. `chosen` marks the candidate that is best over all folds,
    and `tested` the runs behind the variant's test results, which each fold chose for itself.
    If the variants differ in cost, flags such as `pareto_gmacs` mark those on each front.
    """
    sweeps = results.workdirs if isinstance(results, Comparison) else {"": results}
    trials: list[TrialResult] = []
    workdir_names: list[str] = []
    swept_keys: set[str] = set()
    chosen: set[str] = set()
    tested: set[str] = set()
    on_front: dict[str, set[str]] = {}
    for name, sweep in sweeps.items():
        trials += sweep.trials
        workdir_names += [name] * len(sweep.trials)
        swept_keys.update(sweep.axes, sweep.tune)
        fronts = sweep.statistics.pareto_fronts if sweep.statistics else {}
        for variant in variants_of(sweep):
            for kind, front in fronts.items():
                if variant.name in front:
                    on_front.setdefault(kind, set()).update(trial.dir for trial in variant.trials)
            chosen.update(trial.dir for trial in variant.trials)
            tested.update(trial.dir for trial in variant.tested)
    settings = varying(trials, swept_keys)
    fields = set(_CSV_FIELDS)
    for field in _OPTIONAL_CSV_FIELDS:
        if any(getattr(trial, field) for trial in trials):
            fields.add(field)

    rows = []
    for index, trial in enumerate(trials):
        row: dict[str, Any] = {"workdir": workdir_names[index]} if workdir_names[index] else {}
        row |= trial.model_dump(include=fields)
        row |= _finite(trial.metrics)
        if trial.faults:
            row["fault_threshold"] = trial.faults.threshold
        row |= {f"val_{key}": value for key, value in _finite(trial.validation).items()}
        row |= {key: values[index] for key, values in settings.items()}
        if "variant" in fields:
            row |= {"chosen": trial.dir in chosen, "tested": trial.dir in tested}
        row |= {f"pareto_{kind}": trial.dir in folders for kind, folders in on_front.items()}
        rows.append(row)
    return rows


def _storable(results: Results) -> Results:
    """Copy results without what JSON cannot hold: NaN, and file names that are not Unicode."""
    trials = []
    for original in results.trials:
        trial = original.model_copy()
        trial.metrics, trial.validation = _finite(trial.metrics), _finite(trial.validation)
        trial.history = [_finite(row) for row in trial.history]
        trial.log = [_finite(row) for row in trial.log]
        if trial.error:
            trial.error = trial.error.encode(errors="backslashreplace").decode()
        if trial.data:
            trial.data = trial.data.model_copy()
            trial.data.skipped = list(map(one_line, trial.data.skipped))
            trial.data.skipped_shapes = list(map(one_line, trial.data.skipped_shapes))
        trials.append(trial)
    return results.model_copy(update={"trials": trials})


def _finite(metrics: dict[str, float]) -> dict[str, float]:
    """Leave out the values that are NaN or infinite."""
    return {key: value for key, value in metrics.items() if math.isfinite(value)}
