"""The training loop, which steps, logs, validates and saves a stack of one or more trials."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from etils import epath

from pvjax import console
from pvjax.errors import InputError, Prune, TransientError
from pvjax.models.sown import is_sown
from pvjax.tasks.network import Variables
from pvjax.tasks.task import SplitName, Task
from pvjax.train.checkpoints import Checkpoints, Saver, Snapshot, cohorts, resume
from pvjax.train.feeding import Feeder, evaluation_images
from pvjax.train.mesh import is_writer, on_any_host
from pvjax.train.program import Layout, Program, StepMetrics
from pvjax.train.progress import Metrics, Progress, monitored
from pvjax.train.step import State, Step

STEPS_BETWEEN_HOST_VOTES = 10
"""Several hosts must agree to stop or to save, and asking each other costs time."""


class Stopped(Exception):
    """Training has saved its state and stopped, as it was asked to."""


@dataclass(frozen=True)
class Control:
    """The caller's means to watch training, and to stop it.

    Attributes:
        stop: Once it is set, training saves its state and raises `Stopped`.
        on_step: Called with the steps taken so far, and the steps to take.
        on_metrics: Called with a trial's folder, the step, and each row of logged metrics. It may
            raise `Prune` to end that trial.
        fraction: Pause at the first validation after this fraction of the epochs.
        pending_saves: If given, training does not wait for its last checkpoints to be written.
            Closing this `ExitStack` waits for them.
    """

    stop: threading.Event
    on_step: Callable[[int, int], None] = lambda step, steps: None
    on_metrics: Callable[[epath.Path, int, Metrics], None] = lambda folder, step, metrics: None
    fraction: float = 1
    pending_saves: contextlib.ExitStack | None = None


@dataclass(frozen=True)
class Outcome:
    """How one trial's training has ended.

    Attributes:
        variables: The weights that were best on validation.
        progress: Its curves, and whether it has diverged.
        predictions: Of those weights, by split. Empty if the trial has not trained to its end.
        error: What its metrics or a callback raised, which ended this trial alone.
    """

    variables: Variables
    progress: Progress
    predictions: dict[SplitName, Any] = field(default_factory=dict)
    error: Exception | None = None


def train(
    tasks: Mapping[epath.Path, Task], control: Control, layout: Layout | None = None
) -> dict[epath.Path, Outcome]:
    """Train a stack of trials to the end, from their checkpoints if they have any.

    Args:
        tasks: Each trial's task, by its folder. They may differ in their seed, their runtime
            hyperparameters and their fold, but must have the same number of steps per epoch.
        control: Hooks to watch and to stop the training.
        layout: How to use the devices. By default, all of them in the fastest split.

    Returns:
        Each trial's outcome, by its folder.

    Raises:
        Stopped: `control.stop` was set. The trials are saved, and the same call resumes them.
    """
    outcomes: dict[epath.Path, Outcome] = {}
    waiting = [list(tasks)]
    while waiting:
        folders = waiting.pop(0)
        checkpoints = [Checkpoints.of(folder, tasks[folder], folders) for folder in folders]
        resumed = resume(checkpoints, Step.of(tasks[folders[0]]).blank)
        if resumed is None:
            # They were in other stacks before. Those that reached the same step go on together.
            for cohort in cohorts(checkpoints):
                waiting.append([folders[index] for index in cohort])
            continue

        program = Program.of([tasks[folder] for folder in folders], layout or Layout())
        program.start_compiling()
        trials = []
        fresh_by_seed: dict[int, Variables] = {}
        for index, folder in enumerate(folders):
            task = tasks[folder]
            if resumed:
                snapshot = resumed[index]
                _accept_resumed(task, snapshot, folder)
            else:
                seed = task.config.seed
                if seed not in fresh_by_seed:
                    fresh_by_seed[seed] = program.init(seed)
                snapshot = first_snapshot(task, fresh_by_seed[seed])
            trials.append(_Trial(folder, task, checkpoints[index], snapshot))

        trainer = _Trainer(trials, program, control)
        trainer.run()
        outcomes |= zip(folders, trainer.outcomes(), strict=True)
    return outcomes


def first_snapshot(task: Task, fresh: Variables) -> Snapshot:
    """Return a trial's state before its first step, from the variables that its seed has drawn."""
    variables = task.starting_variables(fresh)
    state = Step.of(task).start(variables, task.config.seed, task.config.train.learning_rate)
    return Snapshot(state, variables, Progress())


def _accept_resumed(task: Task, snapshot: Snapshot, folder: epath.Path) -> None:
    """Let the task check a restored snapshot, and tell the user that the trial resumes."""
    task.check_resumed(snapshot.best, folder)
    if is_writer():
        console.say(f"{folder.name} resumes at step {snapshot.latest.step} of {task.steps()}.")


@dataclass
class _Trial:
    """All that the host keeps of one trial in a stack."""

    folder: epath.Path
    task: Task
    checkpoints: Checkpoints
    snapshot: Snapshot
    error: Exception | None = None

    @property
    def progress(self) -> Progress:
        return self.snapshot.progress

    @property
    def is_training(self) -> bool:
        """False once it has ended or failed. The step still computes it, but it is not logged."""
        return self.error is None and not self.progress.has_ended(self.task)

    @contextlib.contextmanager
    def failing_alone(self) -> Iterator[None]:
        """Let an error in the block end this trial and not its stack, unless it concerns all."""
        try:
            yield
        except (Stopped, InputError, TransientError):
            raise
        except Exception as error:
            if jax.process_count() > 1:  # The other hosts would not learn of it.
                raise
            self.error = error


class _Trainer:
    """Trains trials that stand at the same step, with one program."""

    def __init__(self, trials: list[_Trial], program: Program, control: Control) -> None:
        self.trials, self.program, self.control = trials, program, control
        self.partitioner = program.partitioner
        self.tasks = [trial.task for trial in trials]
        self._unlogged: list[tuple[range, StepMetrics]] = []
        self._saved_trials = trials
        self._saver = self._new_saver()
        self._clock = 0.0

    def run(self) -> None:
        """Train until every trial has ended or paused."""
        state = self.partitioner.place([trial.snapshot.latest for trial in self.trials])
        step = int(self.trials[0].snapshot.latest.step)
        if step == 0:  # Later weights may have diverged, and their predictions cannot be scored.
            self._check_monitored_metric(state)
        last_step = self.tasks[0].steps(self.control.fraction)
        if step >= last_step or not self._any_training():
            return

        with contextlib.ExitStack() as closing:
            closing.callback(lambda: self._saver.close())
            with Feeder(self.tasks, self.program.feeding, self.partitioner, step) as feeder:
                self._loop(state, feeder, step, last_step)
            if self.control.pending_saves is not None:
                self.control.pending_saves.enter_context(closing.pop_all())

    def _loop(self, state: State, feeder: Feeder, step: int, last_step: int) -> None:
        """Take the steps from `step` to `last_step`, unless all trials end or a stop comes first.

        The host runs ahead of the device, and waits for it only to validate and to save.
        """
        config = self.tasks[0].config
        validate_every = self.tasks[0].steps_per_epoch * config.train.eval_every
        vote_every = 1 if jax.process_count() == 1 else STEPS_BETWEEN_HOST_VOTES
        self.program.wait_for_step()
        self._clock = time.monotonic()

        ended = False
        while not ended:
            next_validation = min(last_step, (step // validate_every + 1) * validate_every)
            steps = range(step, min(next_validation, step + self.program.feeding.steps_per_call))
            state, metrics = self.program.step(state, feeder.inputs(steps))
            step = steps.stop
            self.control.on_step(step, last_step)

            is_logged = bool(_multiples_reached(steps, config.run.log_every))
            if is_logged:
                self._log_steps()  # These are some steps old, so reading them stalls nothing.
            if is_logged or any(map(is_sown, metrics)):  # Those are averaged over all the steps.
                self._unlogged.append((steps, metrics))
            if step == next_validation:
                with self._between_steps(state):
                    state = self._validate(state, step)

            ended = step == last_step or not self._any_training()
            if ended or _multiples_reached(steps, vote_every):
                stopping, due = on_any_host(self.control.stop.is_set(), self._saver.is_due())
                if stopping or due or ended:
                    with self._between_steps(state):
                        self._save(state)
                if stopping:
                    raise Stopped

    def outcomes(self) -> list[Outcome]:
        """Return each trial's outcome. Those that finished are tested with their best weights."""
        finished = []
        for index, trial in enumerate(self.trials):
            paused = self.control.fraction < 1 and trial.is_training
            if not (paused or trial.error or trial.progress.diverged or trial.progress.pruned):
                finished.append(index)

        predictions: list[dict[SplitName, Any]] = [{} for _ in self.trials]
        if finished:
            best = self.partitioner.place([trial.snapshot.best for trial in self.trials])
            test = self._predict(best, "test")
            validation = [trial.snapshot.validation for trial in self.trials]
            if any(validation[index] is None for index in finished):  # As after a resume.
                validation = self._predict(best, "val")
            for index in finished:
                predictions[index] = {"val": validation[index], "test": test[index]}
        return [
            Outcome(trial.snapshot.best, trial.progress, predicted, trial.error)
            for trial, predicted in zip(self.trials, predictions, strict=True)
        ]

    def _any_training(self) -> bool:
        return any(trial.is_training for trial in self.trials)

    def _check_monitored_metric(self, state: State) -> None:
        """Refuse a mistyped `train.monitor` now, and not at the first validation."""
        task = self.tasks[0]
        if task.config.train.monitor:
            predictions = self._predict(state.for_prediction(), "val")[0]
            monitored(task, task.score("val", predictions).metrics)

    def _log_steps(self) -> None:
        """Fetch the metrics of the steps that are not logged yet, and pass them on."""
        log_every = self.tasks[0].config.run.log_every
        while self._unlogged:
            steps, metrics = self._unlogged.pop(0)
            for trial, fetched in zip(self.trials, self.partitioner.fetch(metrics), strict=True):
                if trial.is_training:
                    trial.progress.add_sown({name: x[: len(steps)] for name, x in fetched.items()})
                for step in _multiples_reached(steps, log_every):
                    if not trial.is_training:
                        break
                    values = {name: x[step - 1 - steps.start] for name, x in fetched.items()}
                    row = trial.progress.add_step(trial.task, step, values)
                    with trial.failing_alone():
                        self._pass_on(trial, step, row)
            self._agree_on_pruning()

    def _pass_on(self, trial: _Trial, step: int, row: Metrics) -> None:
        """Give a row of metrics to the callbacks, which may prune the trial."""
        try:
            self.control.on_metrics(trial.folder, step, row)
        except Prune:
            trial.progress.pruned = True

    def _agree_on_pruning(self) -> None:
        """Tell all hosts which trials are pruned, since only the first one runs the callbacks."""
        flags = on_any_host(*(trial.progress.pruned for trial in self.trials))
        for trial, is_pruned in zip(self.trials, flags, strict=True):
            trial.progress.pruned = is_pruned

    def _validate(self, state: State, step: int) -> State:
        """Score each trial and keep its best weights. Returns the state with its loss sum at 0."""
        waiting_since = time.monotonic()
        self.program.wait_for_predict()
        self._clock += time.monotonic() - waiting_since  # Compiling is not part of a trial's time.

        variables = state.for_prediction()
        predictions, loss_sums = self._predict(variables, "val"), self.partitioner.fetch(state.loss)
        improved = []
        for index, trial in enumerate(self.trials):
            if not trial.is_training:
                continue
            with trial.failing_alone():
                progress = trial.progress
                row = progress.add_validation(
                    trial.task, step, loss_sums[index], predictions[index]
                )
                if row:  # A trial that has diverged gets none.
                    self._pass_on(trial, step, row)
                    if progress.best_epoch == row["epoch"]:
                        improved.append(index)
        self._agree_on_pruning()

        # The weights leave the device only if some are a new best.
        weights = self.partitioner.fetch(variables) if improved else []
        for index in improved:
            snapshot = self.trials[index].snapshot
            snapshot.best, snapshot.validation = weights[index], predictions[index]
        return state._replace(loss=self.partitioner.place([np.float32(0)] * len(self.trials)))

    def _predict(self, variables: Variables, split: SplitName) -> list[Any]:
        """Return each trial's predictions, with exactly one row for each image of its split."""
        batches = evaluation_images(self.tasks, split, self.program.feeding, self.partitioner)
        outputs = [self.program.predict(variables, images) for images in batches]
        predictions = []
        for task, pieces in zip(self.tasks, self.partitioner.fetch(outputs), strict=True):
            size = task.size(split)
            predictions.append(jax.tree.map(lambda *x, n=size: np.concatenate(x)[:n], *pieces))
        return predictions

    def _save(self, state: State) -> None:
        """Start to write checkpoints. A failed trial keeps its last one, to be resumed from it."""
        states = self.partitioner.fetch(state)
        unfailed = [index for index, trial in enumerate(self.trials) if trial.error is None]
        if len(unfailed) < len(self._saved_trials):
            self._saver.close()
            self._saved_trials = [self.trials[index] for index in unfailed]
            self._saver = self._new_saver()
        snapshots = [trial.snapshot for trial in self._saved_trials]
        self._saver.start(snapshots, [states[index] for index in unfailed])

    def _new_saver(self) -> Saver:
        checkpoints = [trial.checkpoints for trial in self._saved_trials]
        return Saver(checkpoints, self.tasks[0].config.run.checkpoint_seconds)

    @contextlib.contextmanager
    def _between_steps(self, state: State) -> Iterator[None]:
        """Wait for the steps so far and log them. The block's time does not count as theirs.

        The trials of a device split its time equally, and those still training record theirs.
        """
        charged = [trial.progress for trial in self.trials if trial.is_training]
        jax.block_until_ready(state.step)
        seconds = self._seconds_per_slot()
        for progress in charged:
            progress.step_seconds += seconds
            progress.train_seconds += seconds
        self._log_steps()
        yield
        seconds = self._seconds_per_slot()
        for progress in charged:
            progress.train_seconds += seconds

    def _seconds_per_slot(self) -> float:
        """Return the time since the last call, divided by the trials that each device computes."""
        before, self._clock = self._clock, time.monotonic()
        return (self._clock - before) / self.partitioner.trials_per_group


def _multiples_reached(steps: range, every: int) -> range:
    """Return the multiples of `every` that the count of steps reaches while these are taken.

    Taking `range(8, 10)` brings the count to 9 and then to 10, so for `every=5` this gives [10].
    """
    return range((steps.start // every + 1) * every, steps.stop + 1, every)
