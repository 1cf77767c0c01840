"""Plan and check an experiment, and claim its workdir. The result is a `Launch`.

sweep = Sweep(load_experiment("fusion_ratio", "quick"), "quick")
launch = sweep.open("runs/mine")    # Checks everything, and stores the plan.
launch.train(threading.Event())
results = launch.report()
"""

import contextlib
import glob
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from pvjax import console, runtime
from pvjax.config.schema import parse
from pvjax.errors import InputError
from pvjax.report.stats.sequential import looks_until
from pvjax.sweep import confirmation, preflight
from pvjax.sweep.dry_run import target
from pvjax.sweep.dry_run.sampled import with_sampled_values
from pvjax.sweep.dry_run.slices import Slice
from pvjax.sweep.dry_run.totals import totals
from pvjax.sweep.effects import warn_of_doubtful_design
from pvjax.sweep.experiment import Experiment, plain_settings
from pvjax.sweep.halving import check_halving
from pvjax.sweep.identity import first_task, identify
from pvjax.sweep.launch import Launch
from pvjax.sweep.manifest import Manifest, changed_settings, defining_settings
from pvjax.sweep.plan import Trial, naming_variant, one_of_each, plan, rotation_of, select
from pvjax.sweep.provenance import this_launch
from pvjax.sweep.resume import REPORTED_ENTRIES, as_stored, given_keys, stored_experiment
from pvjax.sweep.sources import check_sources
from pvjax.sweep.until import (
    check_until,
    stopping_rule,
    trials_of_later_rounds,
    warn_of_changed_rule,
)
from pvjax.sweep.upkeep import find_damage
from pvjax.sweep.workdir import Workdir
from pvjax.tasks.registry import task_class, task_for_labels
from pvjax.tasks.sources import forget_sources
from pvjax.tasks.task import Task, clear_caches
from pvjax.train.mesh import is_writer, on_any_host
from pvjax.version import __version__
from pvjax.weights.sources import pin_revisions

_ENTRIES_IN_OVERRIDES = ("seeds", "rotate_folds", "exclude")
"""The entries of an experiment that `--set` takes, besides the keys of a trial."""


class Sweep:
    """An experiment together with the options of one launch.

    Args:
        experiment: What to run. If it names a workdir, the plan stored there is run.
        scale: The scale at which the experiment was loaded.
        overrides: Settings that replace those of every variant, as from `--set`.
        data: A data set's name, a folder or a zip file, in place of the experiment's.
        seeds: How many times to repeat each variant, in place of the experiment's number.
        only: Names or patterns of the variants or folders to train. Empty means all.
        shard: `I/N`, to train every N-th of those trials.
        until: Add seeds until each comparison is decided, or known to be under this many points.
            `seeds` is then the maximum.
    """

    def __init__(
        self,
        experiment: Experiment,
        scale: str,
        overrides: Mapping[str, Any] | None = None,
        data: str | os.PathLike[str] | None = None,
        seeds: int | None = None,
        only: Sequence[str] = (),
        shard: str | None = None,
        until: float | None = None,
    ) -> None:
        # For `--exp WORKDIR`, this is the plan that is launched again.
        self._source_plan = Workdir(experiment.workdir).manifest() if experiment.workdir else None
        if self._source_plan:
            experiment, scale = stored_experiment(self._source_plan), self._source_plan.scale

        overrides = dict(overrides or {})
        if data is not None:
            overrides["data.source"] = data
        self.overrides = plain_settings(overrides)

        has_own_seeds = "seeds" in experiment.model_fields_set - experiment.shipped
        has_given_seeds = has_own_seeds or seeds is not None or "seeds" in self.overrides
        for entry in _ENTRIES_IN_OVERRIDES:
            if entry in self.overrides:
                experiment = _with_entry(experiment, entry, self.overrides.pop(entry), "--set")
        if seeds is not None:
            experiment = _with_entry(experiment, "seeds", seeds, "--seeds")

        # Under `--until`, the plan begins as the first round.
        if until is None and self._source_plan and self._source_plan.until:
            until = self._source_plan.until.margin
        self.stopping_rule = None
        if until is not None:
            self.stopping_rule = stopping_rule(until, experiment, has_given_seeds)
            first_round = looks_until(self.stopping_rule.max_seeds)[0]
            experiment = _with_entry(experiment, "seeds", first_round, "--until")
        self.experiment, self.scale, self.only, self.shard = experiment, scale, only, shard

    def dry_run(self, slice_: Slice | None = None, compiling: bool = False) -> list[dict[str, Any]]:
        """Check the chosen trials and estimate their cost. Nothing is written.

        Args:
            slice_: The GPUs or the TPU slice to estimate for, if any.
            compiling: Whether to compile each step for that slice. Only this prepares the data.

        Returns:
            A row of the dry run's table for each trial.
        """
        trials = self._plan()
        chosen = select(trials, self.only, self.shard)
        self._warn_of_design(one_of_each(trials), tasks={})
        preflight.check_variants(chosen, trials)
        if slice_ and chosen:
            rows = target.dry_run(chosen, trials, slice_, compiling)
        else:
            costs = {name: preflight.estimate(t, trials) for name, t in one_of_each(chosen).items()}
            rows = [costs[t.name] | {"seed": t.config.seed, "dir": t.dir} for t in chosen]

        sampled_keys = list(self.experiment.space)
        if self._source_plan and self._source_plan.has_sampled_points:
            sampled_keys = self._source_plan.axes
        return with_sampled_values(rows, chosen, sampled_keys)

    def totals(self, timed: bool) -> str:
        """Sum up a dry run in a line: trials, compilations, disk space and, if `timed`, time."""
        trials = plan(self.experiment, self.overrides)
        line = totals(select(trials, self.only, self.shard), trials, timed)
        if rotation_of(self.experiment, self.overrides):
            line += f" Then the best {confirmation.FINALISTS} points run on their other folds."
        if self.stopping_rule:
            max_seeds = self.stopping_rule.max_seeds
            line += f" That is the first round. Later ones go up to {max_seeds} seeds."
        return line

    def open(self, path: str | None, halving: bool = False) -> Launch:
        """Check all that can be checked, prepare the data, and store the plan in the workdir.

        Args:
            path: The workdir. By default, `runs/EXPERIMENT-DATA`, and then the scale unless it
                is the quick one.
            halving: Whether the launch will stop poor variants early.

        Raises:
            InputError: A setting, the data or the workdir cannot be used. No plan was stored.
        """
        runtime.check_machine()

        # First come the checks that need no data, so that a typing mistake is named at once.
        experiment, trials = self._plan_for(path)
        rotation = rotation_of(experiment, self.overrides)
        if self.stopping_rule and halving:
            check_until(trials, experiment.reference, ["--halving"])
        if rotation or self.stopping_rule:
            trials += self._added_before(path, trials)
        chosen, variants = select(trials, self.only, self.shard), one_of_each(trials)
        if halving:
            check_halving(trials, self.shard)
        preflight.check_variants(trials, trials)

        workdir = self._workdir(path, trials)
        _keep_out_of_the_data(workdir, variants.values())
        workdir.check_is_folder()
        workdir.check_shared_by_hosts()

        # Open the data and trace the code, to compare both with what the workdir holds.
        tasks = {}
        for name, trial in variants.items():
            with naming_variant(name, len(variants)):
                tasks[name] = first_task(trial)
        wanted = self._make_manifest(experiment, trials, tasks, workdir)
        wanted.rotation, wanted.until = rotation, self.stopping_rule
        manifest = workdir.admit(wanted)

        # Make the last checks, and write the records, which takes longest.
        preflight.check_pretrained({name: tasks[name] for name in one_of_each(chosen)}, trials)
        for name in one_of_each(chosen):
            with naming_variant(name, len(variants)):
                preflight.check_monitor(tasks[name])
                check_sources(tasks[name])
            _ = tasks[name].dataset.records
        preflight.check_leaks(chosen, trials)

        running = contextlib.ExitStack()
        if is_writer():
            manifest = workdir.record(wanted, running)
            console.say(
                f"{experiment.name} on {manifest.dataset}: {console.count(len(chosen), 'trial')} "
                f"in {workdir.path}, on {runtime.devices()}"
            )

        # A trial that was stored before, perhaps under another name, keeps its folder.
        stored_trials = {trial.place: trial for trial in manifest.trials}
        trials = [stored_trials[trial.place] for trial in trials]
        chosen = [stored_trials[trial.place] for trial in chosen]
        if is_writer():
            find_damage(workdir, chosen, trials)
        on_any_host(False)  # The other hosts wait here until the plan is stored.

        has_unreadable_files = any(task.dataset.skipped for task in tasks.values())
        return Launch(
            workdir=workdir,
            trials=trials,
            chosen=chosen,
            has_unreadable_files=has_unreadable_files,
            halving=halving,
            running=running,
            rotation=rotation,
            is_selective=bool(self.only),
            stopping_rule=self.stopping_rule,
        )

    def _plan(self) -> list[Trial]:
        """Plan the experiment afresh, since the data may have changed since the last sweep."""
        clear_caches()
        forget_sources()
        task_for_labels.cache_clear()
        trials = plan(self.experiment, self.overrides)
        if self.stopping_rule:
            rotation = rotation_of(self.experiment, self.overrides)
            check_until(trials, self.experiment.reference, ["rotate_folds"] if rotation else [])
        return trials

    def _added_before(self, path: str | None, trials: list[Trial]) -> list[Trial]:
        """Return the seeds or the folds that an earlier launch added to this plan as it ran."""
        stored = self._begun_plan(path, trials)
        if stored is None:
            return []
        if self.stopping_rule:
            warn_of_changed_rule(stored, self.stopping_rule)
            return trials_of_later_rounds(self._workdir(path, trials), trials, self.stopping_rule)
        return confirmation.trials_for_other_folds(
            trials, confirmation.variants_on_all_folds(stored.trials)
        )

    def _plan_for(self, path: str | None) -> tuple[Experiment, list[Trial]]:
        """Plan the experiment so that it continues what an earlier release began in the workdir."""
        trials = self._plan()
        stored = self._begun_plan(path, trials)
        if stored is None:
            return self.experiment, trials

        if stored.has_sampled_points and stored.sampler != self.experiment.sampler:
            self.experiment = self.experiment.model_copy(update={"sampler": stored.sampler})
            trials = plan(self.experiment, self.overrides)

        is_full_design = not stored.rotation and confirmation.variants_on_all_folds(stored.trials)
        if is_full_design and rotation_of(self.experiment, self.overrides):
            console.warn(
                f"{self._workdir(path, trials).path} was begun with every point on all folds, and "
                "goes on so. For rotate_folds, give another --workdir."
            )
            self.experiment = self.experiment.model_copy(update={"rotate_folds": False})
            trials = plan(self.experiment, self.overrides)

        # Within one release, a shipped file that differs was edited by the user, and is refused.
        if stored.begun_by == __version__:
            return self.experiment, trials
        old_experiment = as_stored(self.experiment, self.overrides, stored)
        old_trials = plan(old_experiment, self.overrides)
        changes = _changes_between(old_trials, trials)
        if not changes:
            return self.experiment, trials
        console.warn(
            f"{self._workdir(path, trials).path} was begun under other settings than "
            f"{self.experiment.name} has now ({min(changes)}), and goes on with those that it "
            "stored. To start afresh, give another --workdir or delete this one."
        )
        return old_experiment, old_trials

    def _begun_plan(self, path: str | None, trials: list[Trial]) -> Manifest | None:
        """Return the workdir's plan, if it is of this experiment and scale and has begun."""
        # The default workdir's name needs a look at the data, which a mistake should not wait for.
        if not path and not glob.glob(f"runs/{glob.escape(self.experiment.name)}-*"):
            return None
        workdir = self._workdir(path, trials)
        stored = workdir.stored() if workdir.path.is_dir() else None
        if stored is None or not workdir.has_begun(stored.trials):
            return None
        is_same_sweep = (stored.experiment, stored.scale) == (self.experiment.name, self.scale)
        return stored if is_same_sweep else None

    def _workdir(self, path: str | None, trials: list[Trial]) -> Workdir:
        """Return the workdir at `path`, or the default one for these trials."""
        if path:
            return Workdir(path)
        name = f"{self.experiment.name}-{_dataset_name(trials).replace(' ', '')}"
        if self.scale != "quick":
            name += f"-{self.scale}"
        return Workdir(str(Path("runs", name)))

    def _make_manifest(
        self, experiment: Experiment, trials: list[Trial], tasks: dict[str, Task], workdir: Workdir
    ) -> Manifest:
        """Give the trials their identities, warn of settings that do nothing, and make the plan."""
        # Variants that neither train now nor have begun are not traced, and fetch no weights.
        active_names = {trial.name for trial in select(trials, self.only, self.shard)}
        for trial in trials:
            if trial.name not in active_names and workdir.has_begun([trial]):
                active_names.add(trial.name)
        active_tasks = {name: task for name, task in tasks.items() if name in active_names}

        earlier_plan = workdir.stored() or self._source_plan
        pretrained: list[str] = []
        for task in active_tasks.values():
            pretrained += [entry.source for entry in task.config.model.pretrained_entries]
        revisions = pin_revisions(pretrained, earlier_plan.revisions if earlier_plan else {})

        identify(trials, active_tasks)
        variants = one_of_each(trial for trial in trials if trial.name in active_names)
        self._warn_of_design(variants, active_tasks)

        user_modules: set[str] = set()
        for trial in variants.values():
            user_modules.update(trial.code.sources if trial.code else ())

        # `experiment` may be a stored one, without axes. `self.experiment` is as the user gave it.
        axes, tune = [*self.experiment.grid, *self.experiment.space], list(self.experiment.tune)
        if self._source_plan:
            axes, tune = self._source_plan.axes, self._source_plan.tune
        return Manifest(
            experiment=experiment.name,
            dataset=_dataset_name(trials),
            scale=self.scale,
            axes=axes,
            tune=tune,
            sampler=experiment.sampler,
            fingerprints={name: task.dataset.fingerprint for name, task in tasks.items()},
            given=sorted(given_keys(self.experiment, self.overrides)),
            revisions=revisions,
            begun_by=__version__,
            launches=[this_launch(user_modules)],
            trials=trials,
            **experiment.model_dump(include=REPORTED_ENTRIES),
        )

    def _warn_of_design(self, variants: dict[str, Trial], tasks: dict[str, Task]) -> None:
        """Warn of settings without effect. A stored plan spells out keys that nobody chose."""
        given = set(self.overrides)
        if not self._source_plan:
            given = given_keys(self.experiment, self.overrides)
        warn_of_doubtful_design(self.experiment, self.overrides, given, variants, tasks)


def _with_entry(experiment: Experiment, entry: str, value: Any, flag: str) -> Experiment:
    """Return the experiment with one entry as the user has given it by this flag."""
    changes = {entry: value, "shipped": experiment.shipped - {entry}}
    return parse(Experiment, dict(experiment) | changes, flag)


def _changes_between(old_trials: list[Trial], new_trials: list[Trial]) -> list[str]:
    """Return a line for each setting that differs between two plans, and for each new variant."""
    old_variants = one_of_each(old_trials)
    changes = []
    for name, new in one_of_each(new_trials).items():
        if old := old_variants.get(name):
            changes += changed_settings(defining_settings(old), defining_settings(new))
        else:
            changes.append(f"no variant {name} there")
    return changes


def _dataset_name(trials: list[Trial]) -> str:
    """Open the trials' data and return its name. Several data sets are joined with a plus."""
    names = []
    for trial in one_of_each(trials).values():
        dataset, _ = task_class(trial.config.task).prepared(trial.config.data)
        names.append(dataset.name)
    return " + ".join(dict.fromkeys(names))


def _keep_out_of_the_data(workdir: Workdir, trials: Iterable[Trial]) -> None:
    """Refuse a workdir inside a data folder, whose next scan would find the sweep's files."""
    resolved_workdir = Path(str(workdir.path)).resolve()
    sources = set()
    for trial in trials:
        sources.add(trial.config.data.source)
        sources.update(source for source, _ in trial.config.test.source_paths().values())
    for source in sources:
        folder = Path(source).expanduser()
        if folder.is_dir() and resolved_workdir.is_relative_to(folder.resolve()):
            raise InputError(f"{workdir.path} lies in the data {source}. Give another --workdir.")
