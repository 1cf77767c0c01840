"""How a trial has fared so far: its curves, its best epoch, and whether it has ended."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from pvjax import console
from pvjax.errors import unknown
from pvjax.models.sown import is_sown
from pvjax.ranking import rank
from pvjax.tasks.extra_metrics import metric_key
from pvjax.tasks.task import Task
from pvjax.train.optimizer import learning_rate

DIVERGED_LOSS = 1e4
"""A trial has diverged once its mean training loss between two validations reaches this."""

Metrics = dict[str, float]


@dataclass
class Progress:
    """The host's record of one trial. It is stored with each checkpoint.

    Attributes:
        log: A row for every `run.log_every` steps, with the loss, the gradient norm and any sown
            values, such as `losses/align`.
        history: A row for each validation, with the validation metrics, the mean training loss
            and the means of any sown values, such as `train_losses/align`.
        best_epoch: The epoch whose weights are kept, or None before the first validation.
        step_seconds: The time spent in training steps.
        train_seconds: That, and the time spent on validation and checkpoints.
        diverged: Whether the loss or the predictions have blown up.
        pruned: Whether a callback has raised `Prune`.
        sown_sums: The sum of each sown value since the last validation.
        sown_steps: How many steps each of those sums holds.
    """

    log: list[Metrics] = field(default_factory=list)
    history: list[Metrics] = field(default_factory=list)
    best_epoch: int | None = None
    step_seconds: float = 0.0
    train_seconds: float = 0.0
    diverged: bool = False
    pruned: bool = False
    sown_sums: dict[str, float] = field(default_factory=dict)
    sown_steps: dict[str, int] = field(default_factory=dict)

    def has_ended(self, task: Task) -> bool:
        """Tell whether the trial has diverged, been pruned, or run out of epochs or patience."""
        if self.diverged or self.pruned:
            return True
        if not self.history:
            return False
        train = task.config.train
        if self.history[-1]["epoch"] == train.last_epoch:
            return True
        return train.patience is not None and self._validations_without_gain(task) >= train.patience

    def add_step(self, task: Task, step: int, metrics: Mapping[str, Any]) -> Metrics:
        """Log a training step, or mark the trial as diverged if its loss or gradient is not finite.

        Args:
            task: The trial's task.
            step: How many steps have been taken, this one included.
            metrics: The scalars that the step returned.

        Returns:
            The step's learning rate and metrics, for callbacks.
        """
        row = {"learning_rate": learning_rate(task.config.train, step - 1, task.steps())}
        row |= {name: float(value) for name, value in metrics.items()}
        self.diverged = any(not math.isfinite(row[name]) for name in row if not is_sown(name))
        if not self.diverged:
            finite = {name: value for name, value in row.items() if math.isfinite(value)}
            self.log.append({"step": step} | finite)
        return row

    def add_sown(self, metrics: Mapping[str, np.ndarray]) -> None:
        """Count the sown values among some steps' metrics, each `[steps]`, towards the history."""
        for name in filter(is_sown, metrics):
            values = metrics[name].tolist()
            self.sown_sums[name] = sum(values, self.sown_sums.get(name, 0.0))
            self.sown_steps[name] = len(values) + self.sown_steps.get(name, 0)

    def add_validation(self, task: Task, step: int, loss_sum: Any, predictions: Any) -> Metrics:
        """Score a validation, add it to the history, and update `best_epoch`.

        Args:
            task: The trial's task.
            step: How many steps have been taken.
            loss_sum: The sum of the training losses since the last validation.
            predictions: The predictions for the validation split.

        Returns:
            The new row of `history`. It is empty, and is not added, if the trial has diverged.
        """
        previous_step = self.history[-1]["step"] if self.history else 0
        train_loss = float(loss_sum) / (step - previous_step)
        finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(predictions))
        self.diverged = not (finite and train_loss < DIVERGED_LOSS)
        if self.diverged:
            return {}

        metrics = task.score("val", predictions).metrics
        main_metric, monitor = next(iter(metrics)), monitored(task, metrics)
        epoch = math.ceil(step / task.steps_per_epoch)  # `train.steps` may cut the last one short.
        row = {
            "epoch": epoch,
            "step": step,
            "learning_rate": learning_rate(task.config.train, step - 1, task.steps()),
            "train_loss": train_loss,
            f"val_{main_metric}": metrics[main_metric],
            f"val_{monitor}": metrics[monitor],
        }
        if "nll" in metrics:
            row["val_loss"] = metrics["nll"]
        for name, total in self.sown_sums.items():
            row[f"train_{name}"] = total / self.sown_steps[name]
        self.sown_sums, self.sown_steps = {}, {}

        if self._is_new_best(task, monitor, metrics[monitor]):
            self.best_epoch = epoch
        self.history.append(row)

        is_last = epoch == task.config.train.last_epoch
        if is_last and self.best_epoch == epoch and not math.isfinite(metrics[monitor]):
            console.warn(
                f"{monitor} was not a finite number at any validation, so the last weights are "
                "kept. Set train.monitor to another metric."
            )
        return row

    def _is_new_best(self, task: Task, monitor: str, score: float) -> bool:
        """Tell whether weights with this score replace those of `best_epoch`."""
        if self.best_epoch is None:
            return True
        best_row = next(row for row in self.history if row["epoch"] == self.best_epoch)
        kept_score = best_row.get(f"val_{monitor}")
        scores: dict[str, list[float | None]] = {"kept": [kept_score], "new": [score]}
        first, second = rank(scores, lower_is_better=task.lower_is_better(monitor))
        if first.place != second.place:
            return first.name == "new"

        # The later weights win a tie, except under patience, where a plateau must end the trial.
        # Two scores that are not numbers (and so not `complete`) are no plateau.
        return not (task.config.train.patience and first.complete)

    def _validations_without_gain(self, task: Task) -> int:
        """Count the validations after both the best one and the warm-up."""
        warmup_steps = task.config.train.warmup_steps(task.steps())
        best_epoch = self.best_epoch or 0
        return sum(row["epoch"] > best_epoch and row["step"] > warmup_steps for row in self.history)


def monitored(task: Task, metrics: Mapping[str, float]) -> str:
    """Return the name of the metric that chooses a trial's weights: `train.monitor`, or the first.

    Raises:
        InputError: `train.monitor` names none of the `metrics`.
    """
    name = task.config.train.monitor or next(iter(metrics))
    if metric_key(name) in metrics:
        return metric_key(name)
    if name not in metrics:
        raise unknown("train.monitor", name, metrics)
    return name
