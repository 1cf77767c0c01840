"""Keep a workdir's report up to date while its sweep runs, at a bounded cost."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator

from pvjax import console
from pvjax.config import plugins
from pvjax.sweep.merge import write_interim_report
from pvjax.sweep.workdir import Workdir
from pvjax.train.mesh import is_writer
from pvjax.train.trainer import Stopped

MAX_FRACTION = 0.02
"""The fraction of a launch's time that may go into refreshing its report."""
PLOTS_AFTER_SECONDS = 300
"""Before this, the page has only tables, because plots would take more than that fraction."""
FIRST_PLOTS_SECONDS = 5
"""The time that is set aside for the first plots, which have to load Matplotlib."""
POLL_SECONDS = 1


class Refresher:
    """Rewrites the report when there are new results and the time for it has been saved up.

    Args:
        workdir: The sweep's folder.
        clock: Gives the time in seconds.
    """

    def __init__(self, workdir: Workdir, clock: Callable[[], float] = time.monotonic) -> None:
        self._workdir, self._clock = workdir, clock
        self._began = clock()
        self._reported_results = workdir.results_stored
        self._spent_seconds = self._last_seconds = 0.0
        self._has_drawn_plots = False

    @property
    def is_stale(self) -> bool:
        """Whether this launch has stored a result that the report lacks."""
        return self._workdir.results_stored > self._reported_results

    def refresh_if_due(self) -> None:
        """Refresh a stale report, unless that is likely to exceed `MAX_FRACTION` of the time."""
        elapsed = self._clock() - self._began
        with_plots = elapsed >= PLOTS_AFTER_SECONDS
        expected_seconds = 2 * self._last_seconds  # A report grows with its results.
        if with_plots and not self._has_drawn_plots:
            expected_seconds += FIRST_PLOTS_SECONDS
        if self.is_stale and self._spent_seconds + expected_seconds <= MAX_FRACTION * elapsed:
            self.refresh(with_plots)

    def refresh(self, with_plots: bool = False) -> None:
        """Write the report now. Once it has had plots, it keeps them."""
        began = self._clock()
        self._reported_results = self._workdir.results_stored
        self._has_drawn_plots |= with_plots
        try:
            write_interim_report(self._workdir, self._has_drawn_plots)
        except Exception as error:  # Training matters more, and a final report follows.
            console.warn(f"the report could not be refreshed: {plugins.describe(error)}")
        self._last_seconds = self._clock() - began
        self._spent_seconds += self._last_seconds


@contextlib.contextmanager
def refreshing(workdir: Workdir) -> Iterator[None]:
    """Make sure that `report.html` exists, and refresh it from a thread during this block."""
    if not is_writer():
        yield
        return
    refresher, has_ended = Refresher(workdir), threading.Event()
    if not (workdir.path / "report.html").exists():
        refresher.refresh()

    def poll() -> None:
        while not has_ended.wait(POLL_SECONDS):
            refresher.refresh_if_due()

    thread = threading.Thread(target=poll, name="report", daemon=True)
    thread.start()
    try:
        try:
            yield
        finally:
            has_ended.set()
            thread.join()
    except Stopped:  # No final report will follow.
        if refresher.is_stale:
            refresher.refresh()
        raise
