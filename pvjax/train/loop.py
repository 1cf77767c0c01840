"""The training loop. It takes a stack of trials that share a recipe, often a stack of one."""

import contextlib
import functools
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from etils import epath

from pvjax import console, runtime
from pvjax.models.build import static_part
from pvjax.storage.remote import each
from pvjax.tasks.config import TrialConfig
from pvjax.tasks.network import Batch, Variables
from pvjax.tasks.task import Part, Task
from pvjax.train.checkpoints import Checkpoints, Progress, Snapshot, resume
from pvjax.train.curves import log_curves
from pvjax.train.feature_cache.trunk import find_trunk
from pvjax.train.feature_cache.views import Views
from pvjax.train.mesh import Devices, Partitioner, in_order, is_writer, on_any_host
from pvjax.train.optimizer import learning_rate
from pvjax.train.program import Program, program_for
from pvjax.train.start import starting_variables
from pvjax.train.step import Recipe, State

DIVERGED_LOSS = 1e4
STEPS_BETWEEN_HOST_VOTES = 10
SAVING_SHARE = 0.05


class Stopped(Exception):
    """Training has saved its state and stopped, as it was asked to."""


@dataclass(frozen=True)
class Trial:
    """With a `share` of its epochs under 1, it pauses there."""

    config: TrialConfig
    task: Task
    folder: epath.Path
    share: float = 1

    @property
    def recipe(self) -> Recipe:
        config = self.config
        train = config.train.model_copy(update={"learning_rate": 1.0})
        module = static_part(self.task.module)
        freeze, shape = config.model.freeze, self.task.preprocessing.shape
        trunk = find_trunk(module, freeze, shape) if train.views else None
        return Recipe(module, self.task.objective, train, freeze, config.run.remat, trunk)

    @functools.cached_property
    def views(self) -> Views | None:
        trunk = self.recipe.trunk
        return Views(self.task, trunk) if trunk else None

    @property
    def batches(self) -> Task | Views:
        return self.views or self.task

    def example_batch(self) -> Batch:
        """For its shapes alone."""
        batch, trunk = self.task.example_batch(), self.recipe.trunk
        rows = len(batch["image"])
        return batch | {"image": np.zeros((rows, trunk.row_size), np.float16)} if trunk else batch

    @property
    def steps_per_epoch(self) -> int:
        return max(1, round(self.task.epoch_size / self.config.train.batch_size))

    @property
    def steps(self) -> int:
        return self.config.train.epochs * self.steps_per_epoch

    @property
    def last_step(self) -> int:
        return self.config.train.epochs_until(self.share) * self.steps_per_epoch

    def partitioner(self, trials: int, devices: Devices) -> Partitioner:
        return Partitioner(trials, self.config.train.rows, devices, self.config.run.shard_state)

    def checkpoints(self) -> Checkpoints:
        about = {
            "config": self.config.model_dump(mode="json"),
            "classes": self.task.classes,
            "preprocessing": self.task.preprocessing.model_dump(),
        }
        return Checkpoints(self.folder / "checkpoints", about)

    def drop_earlier_checkpoints(self) -> None:
        """A trial with a stored result has nothing to go back for. A failure costs only space."""
        try:
            self.checkpoints().discard(lambda step: step < self.steps)
        except Exception as error:
            console.warn(f"{self.folder} keeps a checkpoint that it no longer needs: {error}")


@dataclass(frozen=True)
class Outcome:
    """The best weights by validation, and their predictions unless the trial has paused."""

    variables: Variables
    progress: Progress
    predictions: dict[Part, Any]


def train(
    trials: Sequence[Trial],
    stop: threading.Event,
    on_step: Callable[[int, int], None],
    devices: Devices = (),
) -> list[Outcome]:
    """Train to the end, from the checkpoints if there are any. If `stop` is set, save and raise."""
    first = trials[0]
    partitioner = first.partitioner(len(trials), devices or in_order(jax.devices()))
    if len({trial.views and trial.views.fingerprint for trial in trials}) > 1:
        return [train([trial], stop, on_step, devices)[0] for trial in trials]
    if first.views and on_any_host(not first.views.fill(stop))[0]:
        raise Stopped
    example, whole = first.example_batch(), first.task.preprocessing.shape
    program = program_for(first.recipe, example, whole, partitioner)
    resumed = resume([trial.checkpoints() for trial in trials], program.blank)
    if resumed is None:  # They have not trained together before.
        outcomes: dict[int, Outcome] = {}
        for cohort in _cohorts(trials):
            ended = train([trials[i] for i in cohort], stop, on_step, devices)
            outcomes |= zip(cohort, ended, strict=True)
        return [outcomes[i] for i in range(len(trials))]
    for trial in trials if resumed and is_writer() else ():
        step = resumed[0].latest.step
        console.say(f"{trial.folder.name} resumes at step {step} of {trial.steps}.")
    snapshots = resumed or [_start(trial, program) for trial in trials]
    for trial, snapshot in zip(trials, snapshots, strict=True):
        if trial.views:
            trial.views.check_weights(snapshot.best, trial.folder)

    _run_steps(trials, program, snapshots, stop, on_step)
    if first.last_step < first.steps:
        return [Outcome(snapshot.best, snapshot.progress, {}) for snapshot in snapshots]
    best = program.partitioner.place([snapshot.best for snapshot in snapshots])
    val = [snapshot.validation for snapshot in snapshots]
    if any(predicted is None for predicted in val):
        val = _predict(program, best, first, "val")
    test = _predict(program, best, first, "test")
    return [
        Outcome(_whole(trial, snapshot.best), snapshot.progress, {"val": val[i], "test": test[i]})
        for i, (trial, snapshot) in enumerate(zip(trials, snapshots, strict=True))
    ]


def _cohorts(trials: Sequence[Trial]) -> list[list[int]]:
    """The trials by their newest step. If damage alone has parted them, each stands alone."""
    newest = [max(trial.checkpoints().steps(), default=0) for trial in trials]
    keys = newest if len(set(newest)) > 1 else range(len(trials))
    return [[i for i, key in enumerate(keys) if key == one] for one in dict.fromkeys(keys)]


def _start(trial: Trial, program: Program) -> Snapshot:
    config, fresh = trial.config, program.init(trial.config.seed)
    if trial.views:
        variables = trial.views.starting_variables(fresh)
    else:
        variables = starting_variables(fresh, config.model, trial.task)
    return Snapshot(program.recipe.start(variables, config.seed), variables, Progress())


def _whole(trial: Trial, variables: Variables) -> Variables:
    return trial.views.with_trunk(variables) if trial.views else variables


def _run_steps(
    trials: Sequence[Trial],
    program: Program,
    snapshots: list[Snapshot],
    stop: threading.Event,
    on_step: Callable[[int, int], None],
) -> None:
    """The host waits for the device only to validate and to save."""
    first, partitioner, step_once = trials[0], program.partitioner, program.step
    step, steps = int(snapshots[0].latest.step), first.last_step
    between_validations = first.steps_per_epoch * first.config.train.eval_every
    between_votes = 1 if jax.process_count() == 1 else STEPS_BETWEEN_HOST_VOTES
    state = partitioner.place([snapshot.latest for snapshot in snapshots])
    clock = _Clock([snapshot.progress for snapshot in snapshots])
    next_save = time.monotonic() + first.config.run.checkpoint_seconds

    with contextlib.ExitStack() as stack:
        streams = {
            i: stack.enter_context(
                contextlib.closing(trials[i].batches.train_batches(step, partitioner.shard))
            )
            for i in set(partitioner.local_slots)
        }
        while step < steps and not all(snapshot.progress.diverged for snapshot in snapshots):
            rates = np.array([learning_rate(t.config.train, step, t.steps) for t in trials], "f")
            batch = partitioner.feed({i: next(stream) for i, stream in streams.items()})
            state = step_once(state, batch, rates[partitioner.slots])
            runtime.drop_stranded_memory()
            step += 1
            on_step(step, steps)

            if step % between_validations == 0 or step == steps:
                with clock.aside(state):
                    state = _validate(trials, program, snapshots, state, step)
            if step % between_votes and step < steps:
                continue
            stopping, due = on_any_host(stop.is_set(), time.monotonic() >= next_save)
            if stopping or due or step == steps:
                with clock.aside(state):
                    next_save = _save(trials, snapshots, partitioner.fetch(state))
            if stopping:
                raise Stopped


def _save(trials: Sequence[Trial], snapshots: list[Snapshot], states: list[State]) -> float:
    """Returns when to save next: a large model saves less often, as each save is slow."""
    began = time.monotonic()
    for snapshot, state in zip(snapshots, states, strict=True):
        snapshot.latest = state
    each(lambda i: trials[i].checkpoints().save(snapshots[i]), range(len(trials)))
    now, least = time.monotonic(), trials[0].config.run.checkpoint_seconds
    return now + (max(least, (now - began) / SAVING_SHARE) if least else 0)


def _validate(
    trials: Sequence[Trial], program: Program, snapshots: list[Snapshot], state: State, step: int
) -> State:
    """Add a row to each history, keep any new best weights, and start a new sum of losses."""
    partitioner, variables = program.partitioner, state.for_prediction()
    predictions = _predict(program, variables, trials[0], "val")
    fetched = partitioner.fetch((state.loss, variables))
    for trial, snapshot, predicted, (total, weights) in zip(
        trials, snapshots, predictions, fetched, strict=True
    ):
        progress = snapshot.progress
        loss = float(total) / (step - (progress.history[-1]["step"] if progress.history else 0))
        finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((predicted, weights)))
        progress.diverged |= not (finite and loss < DIVERGED_LOSS)
        if progress.diverged:
            continue
        metrics = trial.task.score("val", predicted).metrics
        ranking = next(iter(metrics))
        row = {
            "epoch": step // trial.steps_per_epoch,
            "step": step,
            "learning_rate": learning_rate(trial.config.train, step - 1, trial.steps),
            "train_loss": loss,
            f"val_{ranking}": metrics[ranking],
        } | ({"val_loss": metrics["nll"]} if "nll" in metrics else {})
        sign = -1 if ranking in trial.task.losses else 1
        if all(sign * (metrics[ranking] - old[f"val_{ranking}"]) >= 0 for old in progress.history):
            snapshot.best, snapshot.validation = weights, predicted
            progress.best_epoch = int(row["epoch"])
        progress.history.append(row)
        log_curves(trial.folder / "tensorboard", row)
    return state._replace(loss=partitioner.place([np.float32(0)] * len(trials)))


def _predict(program: Program, variables: Variables, trial: Trial, part: Part) -> list[Any]:
    """Each trial's predictions, with exactly one row for each image of the part."""
    partitioner, trials = program.partitioner, range(program.partitioner.trials)
    outputs = [
        program.predict(variables, partitioner.feed(dict.fromkeys(trials, batch["image"])))
        for batch in trial.batches.eval_batches(part, program.eval_size, partitioner.shard)
    ]
    joined = jax.tree.map(lambda *x: np.concatenate(x, axis=1), *jax.device_get(outputs))
    return [jax.tree.map(lambda x, i=i: x[i, : trial.task.size(part)], joined) for i in trials]


class _Clock:
    """Adds the time that passes to the trials' totals: all of it, and that of the steps alone."""

    def __init__(self, totals: list[Progress]) -> None:
        self._totals, self._last = totals, time.monotonic()

    @contextlib.contextmanager
    def aside(self, state: State) -> Any:
        jax.block_until_ready(state.step)
        self._add(stepping=True)
        yield
        self._add(stepping=False)

    def _add(self, stepping: bool) -> None:
        seconds, self._last = time.monotonic() - self._last, time.monotonic()
        for total in self._totals:
            total.train_seconds += seconds
            total.step_seconds += seconds * stepping
