"""`pvjax.run` trains a sweep from a script or a notebook, and changes no setting of the process."""

import os
import threading
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

from pvjax import cluster, runtime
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
    until: float | None = None,
    callbacks: Sequence[Callback] = (),
) -> NotebookResults:
    """Train an experiment's trials, write its reports, and return its results.

    An interrupt saves the running trials and is raised again, and the same call then resumes
    them. On a CPU, call `pvjax.runtime.configure()` first to get the command line's speed.

    Args:
        experiment: A shipped experiment's name, a TOML file, or a dict with such a file's entries.
        data: A data set's name, a folder or a zip file. By default, the experiment's.
        scale: "quick", "medium" or "paper".
        seeds: How many seeds each variant runs with. By default, the experiment's number.
        workdir: The folder for the results. By default, `runs/EXPERIMENT-DATA`.
        overrides: Values by config key, as in `{"train.epochs": 4}`.
        only: The variants, trial folders or patterns to train. By default, all.
        halving: Whether to stop poor variants early, by successive halving.
        until: Add seeds in rounds, until each variant's difference from the reference is decided,
            or is known to be under this many points. `seeds` is then the maximum, by default 16.
        callbacks: Functions `f(trial, step, metrics)`. They get the loss, the gradient norm and
            the learning rate every `run.log_every` steps, and each validation's metrics. One
            that raises `pvjax.Prune` stops that trial alone.

    Returns:
        The contents of `results.json`, which a notebook shows as tables. A trial that fails does
        not raise: its `status` and `error` say what happened.

    Raises:
        InputError: The experiment, a setting or the data cannot be used.
    """
    only = [only] if isinstance(only, str) else only
    loaded = load_experiment(experiment, scale)
    sweep = Sweep(loaded, scale, overrides, data, seeds, only, until=until)
    cluster.require_joined_hosts()
    launch = sweep.open(os.fspath(workdir) if workdir else None, halving)
    runtime.suggest_configure()

    # An interrupt lands in the caller's thread, which only waits, and so never inside a step.
    stop = threading.Event()
    with ThreadPoolExecutor(1, "sweep") as pool:
        training = pool.submit(launch.train, stop, callbacks=callbacks)
        try:
            while not training.done():
                wait([training], timeout=0.2)
        finally:
            stop.set()
    training.result()
    return NotebookResults.of(launch.report(), launch.workdir.path)
