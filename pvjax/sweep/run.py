"""`pvjax.run`: a sweep from a script or a notebook, which leaves the process as it is."""

import os
import threading
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

from pvjax.report.notebook import NotebookResults
from pvjax.sweep.experiment import load_experiment
from pvjax.sweep.runner import Callback
from pvjax.sweep.sweep import Sweep

PathLike = str | os.PathLike[str]


def run(
    experiment: PathLike | Mapping[str, Any],
    *,
    data: PathLike | None = None,
    scale: str = "quick",
    seeds: int | None = None,
    workdir: PathLike | None = None,
    overrides: Mapping[str, Any] | None = None,
    only: str | Sequence[str] = (),
    halving: bool = False,
    callbacks: Sequence[Callback] = (),
) -> NotebookResults:
    """Train an experiment's trials, write its reports, and return its results.

    `experiment` is a shipped one's name, a TOML file, or a dict with such a file's entries. The
    other arguments are the flags of `python -m pvjax.launch`. An interrupt saves the running
    trials and is raised again, and the same call then resumes them.

    Each of `callbacks` is called as `f(trial, step, metrics)`: with the loss, gradient norm and
    learning rate every `run.log_every` steps, and with each validation's metrics.
    """
    only = [only] if isinstance(only, str) else only
    sweep = Sweep(load_experiment(experiment, scale), scale, overrides, data, seeds, only)
    launch, stop = sweep.open(os.fspath(workdir) if workdir else None, halving), threading.Event()
    # An interrupt lands in the caller's thread, which only waits, and so never inside a step.
    with ThreadPoolExecutor(1, "sweep") as pool:
        training = pool.submit(launch.train, stop, callbacks=callbacks)
        try:
            while not wait([training], timeout=0.2).done:
                pass
        finally:
            stop.set()
    training.result()
    return NotebookResults(**dict(launch.report()))
