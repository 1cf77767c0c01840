"""How a trial has fared: its curves, its best epoch, and whether it has ended early."""

import contextlib
import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from pvjax.errors import unknown
from pvjax.tasks.task import Task
from pvjax.train.optimizer import learning_rate

DIVERGED_LOSS = 1e4

Metrics = dict[str, float]


@dataclass
class Progress:
    """`log` has a row for every few steps, and `history` one for each validation."""

    log: list[Metrics] = field(default_factory=list)
    history: list[Metrics] = field(default_factory=list)
    best_epoch: int | None = None
    step_seconds: float = 0.0
    train_seconds: float = 0.0
    diverged: bool = False

    def has_ended(self, task: Task) -> bool:
        """It has diverged, reached its last epoch, or gone `patience` validations with no gain."""
        if self.diverged or not self.history:
            return self.diverged
        train, epoch = task.config.train, self.history[-1]["epoch"]
        waited = (epoch - (self.best_epoch or 0)) / train.eval_every
        return epoch == train.epochs or waited >= (train.patience or math.inf)

    def add_step(self, task: Task, step: int, metrics: Mapping[str, Any]) -> Metrics:
        row = {"learning_rate": learning_rate(task.config.train, step - 1, task.steps())}
        row |= {name: float(value) for name, value in metrics.items()}
        self.diverged = not all(map(math.isfinite, row.values()))
        self.log += [{"step": step} | row] * (not self.diverged)
        return row

    def add_validation(self, task: Task, step: int, losses: Any, predictions: Any) -> Metrics:
        """`losses` is the sum since the last one. A trial that has diverged gets no row."""
        loss = float(losses) / (step - (self.history[-1]["step"] if self.history else 0))
        finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(predictions))
        self.diverged = not (finite and loss < DIVERGED_LOSS)
        if self.diverged:
            return {}
        metrics = task.score("val", predictions).metrics
        monitor = monitored(task, metrics)
        row = {
            "epoch": step // task.steps_per_epoch,
            "step": step,
            "learning_rate": learning_rate(task.config.train, step - 1, task.steps()),
            "train_loss": loss,
            **{f"val_{name}": metrics[name] for name in (next(iter(metrics)), monitor)},
        } | ({"val_loss": metrics["nll"]} if "nll" in metrics else {})
        sign = -1 if monitor in task.losses else 1
        gains = [sign * (metrics[monitor] - old[f"val_{monitor}"]) for old in self.history]
        # The later weights win a tie, unless that would keep a plateau from ever ending the trial.
        if all(gain > 0 if task.config.train.patience else gain >= 0 for gain in gains):
            self.best_epoch = int(row["epoch"])
        self.history.append(row)
        return row


def monitored(task: Task, metrics: Mapping[str, float]) -> str:
    """The validation metric that chooses a trial's weights."""
    name = task.config.train.monitor or next(iter(metrics))
    if name not in metrics:
        raise unknown("train.monitor", name, metrics)
    return name


class Clock:
    """Adds the time that passes to the trials' totals, shared among those that take `turns`."""

    def __init__(self, totals: list[Progress], turns: int) -> None:
        self._totals, self._turns, self._last = totals, turns, time.monotonic()

    @contextlib.contextmanager
    def aside(self, state: Any) -> Iterator[None]:
        """The time within this block does not count as that of the steps."""
        jax.block_until_ready(state.step)
        self._add(stepping=True)
        yield
        self._add(stepping=False)

    def _add(self, stepping: bool) -> None:
        seconds, self._last = (time.monotonic() - self._last) / self._turns, time.monotonic()
        for total in self._totals:
            total.train_seconds += seconds
            total.step_seconds += seconds * stepping
