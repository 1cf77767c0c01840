"""Gather whatever has ended in a workdir into its reports."""

from pvjax.report.results import Results
from pvjax.report.write import write_page, write_tables
from pvjax.sweep.box_gallery import samples
from pvjax.sweep.workdir import Workdir
from pvjax.tasks.classify.pictures import gallery


def merge(workdir: Workdir, page: bool = True) -> Results:
    """Any launch may call this at any time, and the last to do so sees every result."""
    with workdir.lock():
        results = workdir.results(workdir.manifest())
        write_tables(results, workdir.path)
        if page:
            pictures = gallery(results, workdir.path), samples(results, workdir.path)
            write_page(results, workdir.path, *pictures)
    return results
