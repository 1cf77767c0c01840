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
from pvjax.sweep.design import expanded
from pvjax.sweep.dry_run import target
from pvjax.sweep.dry_run.slices import Slice
from pvjax.sweep.dry_run.totals import totals
from pvjax.sweep.experiment import Experiment, plain_settings
from pvjax.sweep.halving import check_halving, halve
from pvjax.sweep.identity import first_task, identify, warn_of_twins
from pvjax.sweep.manifest import Manifest, changed_settings, deciding
from pvjax.sweep.merge import merge
from pvjax.sweep.plan import Trial, one_of_each, plan, select
from pvjax.sweep.provenance import this_launch
from pvjax.sweep.record import record_missing_metric_sums
from pvjax.sweep.resume import REPORTED, as_stored, given_keys, stored_experiment
from pvjax.sweep.runner import Callback, Runner
from pvjax.sweep.upkeep import find_damage, keep_the_best
from pvjax.sweep.workdir import Workdir
from pvjax.tasks.registry import task_class
from pvjax.tasks.task import Task, clear_caches
from pvjax.train.mesh import is_writer, on_any_host
from pvjax.version import __version__
from pvjax.weights.sources import pin_revisions


@dataclass(frozen=True)
class Launch:
    """A checked plan in its workdir. `skipped` tells whether the data has unreadable files."""

    workdir: Workdir
    trials: list[Trial]
    chosen: list[Trial]
    skipped: bool
    halving: bool
    running: contextlib.ExitStack
    """Until it closes, no other launch may change the stored plan."""

    def train(
        self, stop: threading.Event, profile: bool = False, callbacks: Sequence[Callback] = ()
    ) -> None:
        """Until the chosen trials have ended. Once `stop` is set, it saves and raises `Stopped`."""

        def run(trials: list[Trial], fraction: float) -> None:
            Runner(self.workdir, self.trials, stop, callbacks, fraction).run(trials)

        with self.running, _trace(self.workdir) if profile else contextlib.nullcontext():
            if self.halving:
                halve(self.workdir, self.chosen, run)
            else:
                run(self.chosen, 1)

    def report(self) -> Results:
        if not is_writer():
            return self.workdir.results(self.workdir.manifest())
        record_missing_metric_sums(self.workdir, self.trials)
        keep_the_best(self.workdir, self.trials, write_models=True)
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
        self.stored = Workdir(experiment.workdir).manifest() if experiment.workdir else None
        if self.stored:
            experiment, scale = stored_experiment(self.stored), self.stored.scale
        source = {} if data is None else {"data.source": data}
        self.overrides = plain_settings({**(overrides or {}), **source})
        if (seeds := self.overrides.pop("seeds", None) if seeds is None else seeds) is not None:
            chosen = {"seeds": seeds, "shipped": experiment.shipped - {"seeds"}}
            experiment = parse(Experiment, dict(experiment) | chosen, "--seeds")
        self.experiment, self.scale, self.only, self.shard = experiment, scale, only, shard

    def dry_run(self, slice_: Slice | None = None, compiling: bool = False) -> list[dict[str, Any]]:
        """A row for each trial, with what it asks of any `slice_`. Only compiling reads data."""
        trials = self._plan()
        chosen = select(trials, self.only, self.shard)
        warn_of_twins(one_of_each(trials), {}, self._overridden())
        if slice_ and chosen:
            return target.dry_run(chosen, trials, slice_, compiling)
        costs = {name: preflight.estimate(t, trials) for name, t in one_of_each(chosen).items()}
        return [costs[t.name] | {"seed": t.config.seed, "dir": t.dir} for t in chosen]

    def totals(self, timed: bool) -> str:
        trials = plan(self.experiment, self.overrides)
        return totals(select(trials, self.only, self.shard), trials, timed)

    def open(self, path: str | None, halving: bool = False) -> Launch:
        """Check all that can be checked, prepare the data, and store the plan in the workdir."""
        runtime.check_machine()
        experiment, trials = self._resumed(path)
        chosen, variants = select(trials, self.only, self.shard), one_of_each(trials)
        if halving:
            check_halving(trials, self.shard)
        for trial in variants.values():
            preflight.check(trial, trials)
        workdir = self._workdir(path, trials)
        _keep_out_of_the_data(workdir, variants.values())
        tasks = {name: first_task(trial) for name, trial in variants.items()}
        manifest = workdir.admit(wanted := self._manifest(experiment, trials, tasks, workdir))
        for name, trial in one_of_each(chosen).items():
            if trial.config.earlier_models:
                task_class(trial.config.task)(trial.config).refuse_leaks()
            _ = tasks[name].dataset.records

        running = contextlib.ExitStack()
        if is_writer():
            manifest = workdir.record(wanted, running)
            console.say(
                f"{experiment.name} on {manifest.dataset}: {len(chosen)} trials in {workdir.path}"
                f", on {runtime.devices()}"
            )
        stored = {trial.place: trial for trial in manifest.trials}  # These know their folders.
        trials, chosen = ([stored[trial.place] for trial in x] for x in (trials, chosen))
        if is_writer():
            find_damage(workdir, chosen, trials)
        on_any_host(False)
        skipped = any(task.dataset.skipped for task in tasks.values())
        return Launch(workdir, trials, chosen, skipped, halving, running)

    def _manifest(
        self, experiment: Experiment, trials: list[Trial], tasks: dict[str, Task], workdir: Workdir
    ) -> Manifest:
        """Variants that neither train now nor have begun are not traced, and fetch no weights."""
        names = {trial.name for trial in select(trials, self.only, self.shard)}
        names |= {t.name for t in trials if t.name not in names and workdir.has_begun([t])}
        read = {name: task for name, task in tasks.items() if name in names}
        earlier, design = workdir.stored() or self.stored, self.experiment
        sources = (source for task in read.values() for source in task.config.model.pretrained)
        revisions = pin_revisions(sources, earlier.revisions if earlier else {})
        identify(trials, read)
        variants = {name: t for name, t in one_of_each(trials).items() if name in read}
        warn_of_twins(variants, read, self._overridden())
        return Manifest(
            experiment=experiment.name,
            dataset=_dataset_name(trials),
            scale=self.scale,
            axes=self.stored.axes if self.stored else [*design.grid, *design.space],
            tune=self.stored.tune if self.stored else list(design.tune),
            fingerprints={name: task.dataset.fingerprint for name, task in tasks.items()},
            given=sorted(given_keys(design, self.overrides)),
            revisions=revisions,
            begun_by=__version__,
            launches=[
                this_launch({m for t in variants.values() if t.code for m in t.code.sources})
            ],
            trials=trials,
            **experiment.model_dump(include=REPORTED),
        )

    def _plan(self) -> list[Trial]:
        clear_caches()
        return plan(self.experiment, self.overrides)

    def _overridden(self) -> list[str]:
        """The keys of `--set` in which variants would have differed."""
        keys = {key for changes in expanded(self.experiment).variants.values() for key in changes}
        return [k for k in self.overrides if any(f"{key}.".startswith(f"{k}.") for key in keys)]

    def _resumed(self, path: str | None) -> tuple[Experiment, list[Trial]]:
        """The experiment and its trials, as they were if another release began the workdir.

        Within one release, a shipped file that differs has been edited by the user.
        """
        experiment, trials = self.experiment, self._plan()
        # The default workdir's name needs a look at the data, which a mistake should not wait for.
        if not path and not glob.glob(f"runs/{glob.escape(experiment.name)}-*"):
            return experiment, trials
        workdir = self._workdir(path, trials)
        stored = workdir.stored() if workdir.path.is_dir() else None
        if not stored or stored.begun_by == __version__ or not workdir.has_begun(stored.trials):
            return experiment, trials
        if (stored.experiment, stored.scale) != (experiment.name, self.scale):
            return experiment, trials
        earlier = as_stored(experiment, self.overrides, stored)
        resumed = plan(earlier, self.overrides)
        then, now = one_of_each(resumed), one_of_each(trials)
        changes = [
            line
            for name in then.keys() & now
            for line in changed_settings(deciding(then[name]), deciding(now[name]))
        ] + [f"no variant {name} there" for name in now.keys() - then]
        if not changes:
            return experiment, trials
        console.warn(
            f"{workdir.path} was begun under other settings than {experiment.name} has now "
            f"({min(changes)}), and goes on with those that it stored. To start afresh, give "
            "another --workdir or delete this one."
        )
        return earlier, resumed

    def _workdir(self, path: str | None, trials: list[Trial]) -> Workdir:
        if path:
            return Workdir(path)
        words = [self.experiment.name, _dataset_name(trials).replace(" ", "")]
        return Workdir(str(Path("runs", "-".join(words + [self.scale] * (self.scale != "quick")))))


def _dataset_name(trials: list[Trial]) -> str:
    configs = (trial.config for trial in one_of_each(trials).values())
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
