"""Gather whatever has ended in a workdir into its reports."""

import zipfile

from etils import epath

from pvjax import console
from pvjax.report.results import Results
from pvjax.report.variants import ranked, variants_of
from pvjax.report.write import write_page, write_plot, write_tables
from pvjax.sweep.workdir import Workdir
from pvjax.tasks.registry import is_known, task_class
from pvjax.tasks.scores import Gallery


def merge(workdir: Workdir, page: bool = True) -> Results:
    """Any launch may call this at any time, and the last to do so sees every result."""
    with workdir.lock():
        results = workdir.results(workdir.manifest())
        write_tables(results, workdir.path)
        if page:
            write_plot(results, workdir.path)
            write_page(results, workdir.path, _gallery(results, workdir.path))
    return results


def _gallery(results: Results, workdir: epath.Path) -> Gallery | None:
    """Of the first run of the best variant by validation. A report is worth having without it."""
    for trial in (trial for variant, _ in ranked(variants_of(results)) for trial in variant.done):
        task, folder = trial.settings["task"], workdir / trial.dir
        try:
            if gallery := is_known(task) and task_class(task).gallery(folder):
                return gallery
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            reason = str(error).partition("\n")[0]
            console.warn(f"the report has no gallery, as {folder} is incomplete: {reason}")
            break
    return None
