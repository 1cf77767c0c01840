"""A whole launch: plan, check, claim the workdir, train, report."""

import contextlib
import glob
import os
import threading
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax

from pvjax import console, runtime
from pvjax.config.schema import parse
from pvjax.errors import InputError
from pvjax.report.results import Results
from pvjax.sweep import preflight
from pvjax.sweep.dry_run import target
from pvjax.sweep.dry_run.slices import Slice
from pvjax.sweep.experiment import Experiment, plain_settings
from pvjax.sweep.halving import check_halving, halve
from pvjax.sweep.merge import merge
from pvjax.sweep.plan import Trial, plan, select
from pvjax.sweep.record import record_missing_metric_sums
from pvjax.sweep.resume import as_stored, given_keys
from pvjax.sweep.runner import Callback, Runner
from pvjax.sweep.workdir import Manifest, Workdir, config_differences
from pvjax.tasks.registry import task_class
from pvjax.tasks.task import clear_caches
from pvjax.train.mesh import is_writer, on_any_host


@dataclass(frozen=True)
class Launch:
    """A checked plan in its workdir. `skipped` tells whether the data has unreadable files."""

    workdir: Workdir
    trials: list[Trial]
    chosen: list[Trial]
    skipped: bool
    halving: bool

    def train(
        self, stop: threading.Event, profile: bool = False, callbacks: Sequence[Callback] = ()
    ) -> None:
        """Until the chosen trials have ended. Once `stop` is set, it saves and raises `Stopped`."""

        def run(trials: list[Trial], fraction: float) -> None:
            Runner(self.workdir, self.trials, stop, callbacks, fraction).run(trials)

        with _trace(self.workdir) if profile else contextlib.nullcontext():
            if self.halving:
                halve(self.workdir, self.chosen, run)
            else:
                run(self.chosen, 1)

    def report(self) -> Results:
        if not is_writer():
            return self.workdir.results(self.workdir.manifest())
        record_missing_metric_sums(self.workdir, self.trials)
        results = merge(self.workdir)
        console.say(f"Report: {self.workdir.path / 'report.html'}")
        return results

    @property
    def flawless(self) -> bool:
        ours = filter(None, map(self.workdir.result, self.chosen))
        return not self.skipped and all(result.status in ("done", "stopped") for result in ours)


class Sweep:
    def __init__(
        self,
        experiment: Experiment,
        scale: str,
        overrides: Mapping[str, Any] | None = None,
        data: str | os.PathLike[str] | None = None,
        seeds: int | None = None,
        only: Sequence[str] = (),
        shard: str | None = None,
    ) -> None:
        source = {} if data is None else {"data.source": data}
        self.overrides = plain_settings({**(overrides or {}), **source})
        if (seeds := self.overrides.pop("seeds", None) if seeds is None else seeds) is not None:
            chosen = {"seeds": seeds, "shipped": experiment.shipped - {"seeds"}}
            experiment = parse(Experiment, dict(experiment) | chosen, "--seeds")
        self.experiment, self.scale, self.only, self.shard = experiment, scale, only, shard

    def dry_run(self) -> list[dict[str, Any]]:
        """A row for each trial. No data is prepared, and nothing is written."""
        trials = self._plan()
        chosen = select(trials, self.only, self.shard)
        costs = {name: preflight.estimate(t, trials) for name, t in _variants(chosen).items()}
        return [costs[t.name] | {"seed": t.config.seed, "dir": t.dir} for t in chosen]

    def dry_run_on(self, slice_: Slice, compiling: bool) -> list[dict[str, Any]]:
        """The same rows, with what each step asks of a TPU slice. Compiling reads the data."""
        trials = self._plan()
        chosen = select(trials, self.only, self.shard)
        return target.dry_run(chosen, trials, slice_, compiling) if chosen else []

    def open(self, path: str | None, halving: bool = False) -> Launch:
        """Check all that can be checked, prepare the data, and store the plan in the workdir."""
        runtime.check_machine()
        experiment, trials = self._resumed(path)
        chosen, variants = select(trials, self.only, self.shard), _variants(trials)
        if halving:
            check_halving(trials, self.shard)
        for trial in variants.values():
            preflight.check(trial, trials)
        workdir = self._workdir(path, trials)
        _keep_out_of_the_data(workdir, variants.values())
        tasks = {name: task_class(t.config.task)(t.config) for name, t in variants.items()}
        manifest = Manifest(
            experiment=experiment.name,
            dataset=_dataset_name(trials),
            scale=self.scale,
            fingerprints={name: task.dataset.fingerprint for name, task in tasks.items()},
            given=sorted(given_keys(self.experiment, self.overrides)),
            trials=trials,
            **experiment.model_dump(
                include={"description", "reference", "labels", "deployment_score", "published"}
            ),
            axes=list(self.experiment.grid),
        )
        workdir.admit(manifest)
        for name in _variants(chosen):
            tasks[name].refuse_leaks()
            _ = tasks[name].dataset.records
        if is_writer():
            workdir.record(manifest)
            console.say(
                f"{experiment.name} on {manifest.dataset}: {len(chosen)} trials in {workdir.path}"
                f", on {runtime.devices()}"
            )
        on_any_host(False)
        skipped = any(task.dataset.skipped for task in tasks.values())
        return Launch(workdir, trials, chosen, skipped, halving)

    def _plan(self) -> list[Trial]:
        clear_caches()
        for key in self.overrides.keys() & self.experiment.grid.keys():
            console.warn(f"--set {key} overrides the grid, whose trials now all share that value.")
        return plan(self.experiment, self.overrides)

    def _resumed(self, path: str | None) -> tuple[Experiment, list[Trial]]:
        """The experiment and its trials, as they were if the workdir began under another recipe."""
        experiment, trials = self.experiment, self._plan()
        # The default workdir's name needs a look at the data, which a mistake should not wait for.
        if not path and not glob.glob(f"runs/{glob.escape(experiment.name)}-*"):
            return experiment, trials
        workdir = self._workdir(path, trials)
        stored = workdir.begun()
        if not stored or (stored.experiment, stored.scale) != (experiment.name, self.scale):
            return experiment, trials
        earlier = as_stored(experiment, self.overrides, stored)
        resumed = plan(earlier, self.overrides)
        then, now = ({n: t.config for n, t in _variants(x).items()} for x in (resumed, trials))
        changes = config_differences(then, now) + [
            f"no variant {n} there" for n in now.keys() - then
        ]
        if not changes:
            return experiment, trials
        console.warn(
            f"{workdir.path} was begun under other settings than {experiment.name} has now "
            f"({changes[0]}), and goes on with those that it stored. To start afresh, give "
            "another --workdir or delete this one."
        )
        return earlier, resumed

    def _workdir(self, path: str | None, trials: list[Trial]) -> Workdir:
        if path:
            return Workdir(path)
        words = [self.experiment.name, _dataset_name(trials).replace(" ", "")]
        return Workdir(str(Path("runs", "-".join(words + [self.scale] * (self.scale != "quick")))))


def _variants(trials: list[Trial]) -> dict[str, Trial]:
    """One trial of each."""
    return {trial.name: trial for trial in trials if not trial.members}


def _dataset_name(trials: list[Trial]) -> str:
    configs = (trial.config for trial in _variants(trials).values())
    return " + ".join(dict.fromkeys(task_class(c.task).prepared(c.data)[0].name for c in configs))


def _keep_out_of_the_data(workdir: Workdir, trials: Iterable[Trial]) -> None:
    for source in {trial.config.data.source for trial in trials}:
        folder = Path(source).expanduser()
        if folder.is_dir() and Path(str(workdir.path)).resolve().is_relative_to(folder.resolve()):
            raise InputError(f"{workdir.path} lies in the data {source}. Give another --workdir.")


def _trace(workdir: Workdir) -> Any:
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    return jax.profiler.trace(str(workdir.path / "profile"), profiler_options=options)
