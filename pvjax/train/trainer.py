"""The one trainer. It takes a stack of trials that share a compiled step, often a stack of one."""

import itertools
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from etils import epath

from pvjax import console
from pvjax.tasks.network import Variables
from pvjax.tasks.task import SplitName, Task
from pvjax.train.checkpoints import Checkpoints, Saver, Snapshot, cohorts, resume
from pvjax.train.mesh import Devices, in_order, is_writer, on_any_host
from pvjax.train.program import Program
from pvjax.train.progress import Clock, Metrics, Progress, monitored
from pvjax.train.step import State, Step

STEPS_BETWEEN_HOST_VOTES = 10

Stack = Mapping[epath.Path, Task]
"""Each trial's folder and task."""


class Stopped(Exception):
    """Training has saved its state and stopped, as it was asked to."""


@dataclass(frozen=True)
class Control:
    """The caller's hold on training: to stop it, to watch it, or to pause it at a `fraction`."""

    stop: threading.Event
    on_step: Callable[[int, int], None] = lambda step, steps: None
    on_metrics: Callable[[epath.Path, int, Metrics], None] = lambda folder, step, metrics: None
    fraction: float = 1


@dataclass(frozen=True)
class Outcome:
    """The best weights by validation, and their predictions unless the trial has paused."""

    variables: Variables
    progress: Progress
    predictions: dict[SplitName, Any]


def train(stack: Stack, control: Control, devices: Devices = ()) -> dict[epath.Path, Outcome]:
    """Train to the end, from the checkpoints if there are any. If told to stop, save and raise."""
    outcomes, waiting = dict[epath.Path, Outcome](), [list(stack)]
    while waiting:
        folders = waiting.pop(0)
        tasks = [stack[folder] for folder in folders]
        checkpoints = [Checkpoints.of(folder, stack[folder], folders) for folder in folders]
        resumed = resume(checkpoints, Step.of(tasks[0]).blank)
        if resumed is None:  # They have not trained together before.
            waiting += [[folders[i] for i in cohort] for cohort in cohorts(checkpoints)]
            continue
        program = Program.running(tasks, devices or in_order(jax.devices()))
        trainer = Trainer(folders, tasks, program, resumed, control)
        trainer.run(Saver(checkpoints, tasks[0].config.run.checkpoint_seconds))
        outcomes |= zip(folders, trainer.outcomes(), strict=True)
    return outcomes


class Trainer:
    def __init__(
        self,
        folders: list[epath.Path],
        tasks: list[Task],
        program: Program,
        resumed: list[Snapshot],
        control: Control,
    ) -> None:
        self.folders, self.tasks, self.program, self.control = folders, tasks, program, control
        self.partitioner, self.first = program.partitioner, tasks[0]
        self.snapshots = resumed or [self._start(task) for task in tasks]
        self.clock = Clock([s.progress for s in self.snapshots], self.partitioner.turns)
        for folder, task, snapshot in zip(folders, tasks, resumed, strict=False):
            task.check_resumed(snapshot.best, folder)
            if is_writer():
                step = snapshot.latest.step
                console.say(f"{folder.name} resumes at step {step} of {task.steps()}.")

    def run(self, saver: Saver) -> None:
        """The host runs ahead of the device, and waits for it only to validate and to save."""
        config, partitioner, control = self.first.config, self.partitioner, self.control
        step, last = int(self.snapshots[0].latest.step), self.first.steps(control.fraction)
        between_validations = self.first.steps_per_epoch * config.train.eval_every
        between_votes = 1 if jax.process_count() == 1 else STEPS_BETWEEN_HOST_VOTES
        state = partitioner.place([snapshot.latest for snapshot in self.snapshots])
        if config.train.monitor:  # A mistyped name should not wait for the first validation.
            predicted = self._predict(state.for_prediction(), "val")[0]
            monitored(self.first, self.first.score("val", predicted).metrics)
        unread: list[tuple[range, Any]] = []

        with self.program.stepping(self.tasks, step) as advance, saver:
            ended = step >= last or not self._going()
            while not ended:
                pause = min(last, (step // between_validations + 1) * between_validations)
                steps = range(step, min(pause, step + self.program.feeding.steps))
                (state, metrics), step = advance(state, steps), steps.stop
                control.on_step(step, last)

                if _passes(steps, config.run.log_every):
                    self._log(unread)  # These are some steps old, so reading them stalls nothing.
                    unread.append((steps, metrics))
                if step == pause:
                    with self.clock.aside(state):
                        self._log(unread)
                        state = self._validate(state, step)

                ended = step == last or not self._going()
                if not (ended or _passes(steps, between_votes)):
                    continue
                stopping, due = on_any_host(control.stop.is_set(), saver.is_due())
                if stopping or due or ended:
                    with self.clock.aside(state):
                        self._log(unread)
                        saver.start(self.snapshots, partitioner.fetch(state))
                if stopping:
                    raise Stopped

    def outcomes(self) -> list[Outcome]:
        """The test split is predicted once, with the weights that were best on validation."""
        snapshots = self.snapshots
        finished = [
            not s.progress.diverged and (self.control.fraction == 1 or s.progress.has_ended(task))
            for s, task in zip(snapshots, self.tasks, strict=True)
        ]
        predictions: list[dict[SplitName, Any]] = [{} for _ in snapshots]
        if any(finished):
            best = self.partitioner.place([snapshot.best for snapshot in snapshots])
            val, test = [s.validation for s in snapshots], self._predict(best, "test")
            if any(x is None for x in itertools.compress(val, finished)):
                val = self._predict(best, "val")
            for i in np.flatnonzero(finished):
                predictions[i] = {"val": val[i], "test": test[i]}
        return [Outcome(s.best, s.progress, p) for s, p in zip(snapshots, predictions, strict=True)]

    def _start(self, task: Task) -> Snapshot:
        seed = task.config.seed
        variables = task.starting_variables(self.program.init(seed))
        state = Step.of(task).start(variables, seed, task.config.train.learning_rate)
        return Snapshot(state, variables, Progress())

    def _going(self) -> list[int]:
        """A trial that has ended stays in its stack's step, but nothing more of it is kept."""
        pairs = enumerate(zip(self.snapshots, self.tasks, strict=True))
        return [i for i, (snapshot, task) in pairs if not snapshot.progress.has_ended(task)]

    def _log(self, unread: list[tuple[range, Any]]) -> None:
        while unread:
            steps, metrics = unread.pop(0)
            fetched = self.partitioner.fetch(metrics)
            for step in _passes(steps, self.first.config.run.log_every):
                for i in self._going():
                    own = {name: x[step - 1 - steps.start] for name, x in fetched[i].items()}
                    row = self.snapshots[i].progress.add_step(self.tasks[i], step, own)
                    self.control.on_metrics(self.folders[i], step, row)

    def _validate(self, state: State, step: int) -> State:
        """Only weights that are a new best leave the device. The sum of losses starts again."""
        variables, partitioner = state.for_prediction(), self.partitioner
        predictions, losses = self._predict(variables, "val"), partitioner.fetch(state.loss)
        improved = []
        for i in self._going():
            progress = self.snapshots[i].progress
            if row := progress.add_validation(self.tasks[i], step, losses[i], predictions[i]):
                self.control.on_metrics(self.folders[i], step, row)
                improved += [i] * (progress.best_epoch == row["epoch"])
        weights = partitioner.fetch(variables) if improved else []
        for i in improved:
            self.snapshots[i].best, self.snapshots[i].validation = weights[i], predictions[i]
        return state._replace(loss=partitioner.place([np.float32(0)] * len(self.tasks)))

    def _predict(self, variables: Variables, split: SplitName) -> list[Any]:
        """Each trial's predictions, with exactly one row for each image of the split."""
        partitioner, trials = self.partitioner, range(len(self.tasks))
        batches = self.first.eval_batches(
            split, self.first.config.train.microbatch_size, partitioner.shard
        )
        outputs = [self.program.predict(variables, batch["image"]) for batch in batches]
        joined = jax.tree.map(lambda *x: np.concatenate(x, axis=1), *jax.device_get(outputs))
        return [jax.tree.map(lambda x, i=i: x[i, : self.first.size(split)], joined) for i in trials]


def _passes(steps: range, every: int) -> range:
    """The multiples of `every` that the count of steps reaches while these are taken."""
    return range((steps.start // every + 1) * every, steps.stop + 1, every)
