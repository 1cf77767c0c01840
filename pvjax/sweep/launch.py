"""Train a stored plan, add the trials that its results call for, and write the reports."""

import contextlib
import threading
from collections.abc import Sequence
from dataclasses import dataclass

import jax

from pvjax import console
from pvjax.report.results import Results, StoppingRule
from pvjax.sweep import confirmation
from pvjax.sweep.halving import TrainToFraction, halve
from pvjax.sweep.merge import gather, merge, read_results
from pvjax.sweep.plan import Trial
from pvjax.sweep.refresh import refreshing
from pvjax.sweep.rescoring import rescore_finished
from pvjax.sweep.runner import Callback, Runner
from pvjax.sweep.until import (
    next_round,
    say_why_it_ended,
)
from pvjax.sweep.upkeep import keep_the_best, leaders_without_weights
from pvjax.sweep.workdir import Workdir
from pvjax.train.mesh import is_writer, on_any_host


@dataclass(frozen=True)
class Launch:
    """A checked plan that is stored in its workdir, and is ready to train.

    Attributes:
        workdir: The sweep's folder.
        trials: The whole plan. It grows if results call for more trials.
        chosen: The trials that `--only` and `--shard` leave to this launch. It grows likewise.
        has_unreadable_files: Whether any files of the data were skipped.
        halving: Whether to stop poor variants early.
        running: Until this closes, no other launch may change the stored plan.
        rotation: Under `rotate_folds`, each variant's own fold, by its trials' name.
        is_selective: Whether `--only` has named the trials, so that no others may be added.
        stopping_rule: The rule by which `--until` adds seeds in rounds, if any.
    """

    workdir: Workdir
    trials: list[Trial]
    chosen: list[Trial]
    has_unreadable_files: bool
    halving: bool
    running: contextlib.ExitStack
    rotation: dict[str, int]
    is_selective: bool
    stopping_rule: StoppingRule | None

    def train(
        self, stop: threading.Event, profile: bool = False, callbacks: Sequence[Callback] = ()
    ) -> None:
        """Train until the chosen trials have ended.

        Args:
            stop: Once it is set, the running trials are saved.
            profile: Whether to write a JAX trace to the workdir's `profile` folder.
            callbacks: Called with each row of each trial's curves.

        Raises:
            Stopped: `stop` was set.
        """

        def train_to_fraction(trials: list[Trial], fraction: float) -> None:
            Runner(self.workdir, self.trials, stop, callbacks, fraction).run(trials)

        profiling = _profiler(self.workdir) if profile else contextlib.nullcontext()
        with self.running, refreshing(self.workdir), profiling:
            first_stage = confirmation.first_stage(self.chosen, self.rotation)
            if self.halving:
                halve(self.workdir, first_stage, train_to_fraction)
            else:
                train_to_fraction(first_stage, 1)
            if self.rotation:
                self._confirm_the_best(train_to_fraction)
            if self.stopping_rule:
                self._add_seeds(self.stopping_rule, train_to_fraction)
            self._restore_the_best(train_to_fraction)

    def _confirm_the_best(self, train_to_fraction: TrainToFraction) -> None:
        """Run the best points of a rotated sweep on their other folds, once all have ended."""
        on_any_host(False)  # Every host waits for the first to write the results that decide.
        names = confirmation.finalists(read_results(self.workdir))
        is_early = on_any_host(names is None)[0]
        added = confirmation.trials_for_other_folds(self.trials, names or ())
        if is_early or (added and self.is_selective):
            console.say(
                "The best points are confirmed on all folds by the launch that finds every point "
                "ended, unless it has --only."
            )
        elif added:
            variants = ", ".join(dict.fromkeys(trial.variant_name for trial in added))
            console.say(
                f"Confirming {variants} on all folds: {console.count(len(added), 'trial')}."
            )
            self._add(added)
        if later := [trial for trial in self.chosen if trial.fold != self.rotation[trial.name]]:
            train_to_fraction(later, 1)

    def _add_seeds(self, rule: StoppingRule, train_to_fraction: TrainToFraction) -> None:
        """Train round after round, until no comparison is undecided."""
        if self.is_selective:
            console.say("A launch with --only adds no seeds. Launch without it for further rounds.")
            return
        while True:
            on_any_host(False)  # Every host waits for the first to write the results that decide.
            statistics = gather(self.workdir).statistics
            differences = statistics.differences if statistics else []
            added = next_round(self.trials, differences, rule)
            if not added:
                say_why_it_ended(differences, rule)
                return
            train_to_fraction(self._add(added), 1)

    def _add(self, trials: list[Trial]) -> list[Trial]:
        """Add trials to the stored plan and to this launch, and return them as they are stored."""
        on_any_host(False)  # The plan must not change while another host still decides by it.
        trials = self.workdir.extend(trials, writing=is_writer())
        self.trials.extend(trials)
        self.chosen.extend(trials)
        on_any_host(False)  # The other hosts wait here until the plan is stored.
        return trials

    def _restore_the_best(self, train_to_fraction: TrainToFraction) -> None:
        """Train again any runs of the best variant that lost their weights while it was behind.

        Their new scores may differ by rounding, and so make another variant the best. Hence the
        loop, in which each trial is trained at most once.
        """
        candidates = self.chosen
        while candidates:
            lost_folders = leaders_without_weights(self.workdir) if is_writer() else set()
            is_lost = on_any_host(*(trial.dir in lost_folders for trial in candidates))
            lost = [trial for trial, flag in zip(candidates, is_lost, strict=True) if flag]
            if not lost:
                return
            console.say(
                f"{lost[0].name} is now the best, but run.keep deleted its weights while it was "
                f"behind. Training {console.count(len(lost), 'trial')} again."
            )
            self.workdir.incomplete.update(trial.dir for trial in lost)
            train_to_fraction(lost, 1)
            candidates = [trial for trial in candidates if trial not in lost]

    def report(self) -> Results:
        """Write the reports and the model files that are still due, and return the results."""
        if not is_writer():
            return gather(self.workdir)
        keep_the_best(self.workdir, self.trials, write_models=True)
        rescore_finished(self.workdir, self.trials)
        results = merge(self.workdir, self.trials)
        console.say(f"Report: {self.workdir.path / 'report.html'}")
        return results

    @property
    def flawless(self) -> bool:
        """Whether every file of the data was read, and no chosen trial failed or diverged."""
        results = [self.workdir.result(trial) for trial in self.chosen]
        statuses = {result.status for result in results if result}
        return not self.has_unreadable_files and statuses <= {"done", "stopped"}


def _profiler(workdir: Workdir) -> contextlib.AbstractContextManager:
    """Return a context that writes a JAX trace to the workdir, without Python's own calls."""
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    return jax.profiler.trace(str(workdir.path / "profile"), profiler_options=options)
