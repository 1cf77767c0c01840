"""A trial's test figures by duplicate group, from which a report makes its intervals."""

import copy
import dataclasses
import math
from typing import Any

import jax
import numpy as np

from pvjax import console
from pvjax.data.dataset import Dataset
from pvjax.data.duplicates import merged
from pvjax.tasks.group_sums import GroupSums, blocks_of, by_block, jackknife
from pvjax.tasks.scores import SUBSET, Scores
from pvjax.tasks.task import Task

FEWEST_GROUPS = 30
STRETCHES = 100


def scored_by_subset(task: Task, predictions: Any) -> tuple[Scores, dict[str, GroupSums]]:
    """The test scores and their sums, with the lead metric on each subset as in `map50@night`."""
    scores = task.score("test", predictions)
    metrics, metric_sums = dict(scores.metrics), metric_sums_of(task, predictions, scores)
    lead = next(iter(metrics))
    for name, members in task.dataset.subsets.items():
        if len(rows := np.flatnonzero(members[task.splits.test])):
            smaller, theirs = _on_rows(task, predictions, rows)
            found, key = smaller.score("test", theirs), f"{lead}{SUBSET}{name}"
            metrics[key] = found.metrics[lead]
            if summed := metric_sums_of(smaller, theirs, found).get(lead):
                metric_sums[key] = summed
    return scores._replace(metrics=metrics), metric_sums


def metric_sums_of(task: Task, predictions: Any, scores: Scores) -> dict[str, GroupSums]:
    """The task's own. For its other metrics, it scores the test split with some groups left out."""
    blocks = blocks_of(_groups(task.dataset))[task.splits.test]

    def rescore(rows: np.ndarray) -> dict[str, float]:
        smaller, theirs = _on_rows(task, predictions, rows)
        return smaller.score("test", theirs).metrics

    metric_sums = {name: by_block(summed, blocks) for name, summed in scores.metric_sums.items()}
    others = {name: figure for name, figure in scores.metrics.items() if name not in metric_sums}
    try:
        return metric_sums | jackknife(others, rescore, blocks)
    except Exception as error:  # A user's metric may need every image. The trial is still good.
        console.warn(f"{', '.join(others)} cannot be scored on a part of the test images: {error}")
        return metric_sums


def _on_rows(task: Task, predictions: Any, rows: np.ndarray) -> tuple[Task, Any]:
    smaller = copy.copy(task)
    smaller.splits = dataclasses.replace(task.splits, test=task.splits.test[rows])
    return smaller, jax.tree.map(lambda x: x[rows], predictions)


def _groups(dataset: Dataset) -> np.ndarray:
    """A few flights are too few to resample, and are cut into stretches of consecutive frames."""
    groups = dataset.groups
    if len(distinct := np.unique(groups)) >= FEWEST_GROUPS:
        return groups
    stretches = np.zeros_like(groups)
    for members in (groups == group for group in distinct):
        stretches[members] = np.arange(members.sum()) // math.ceil(len(groups) / STRETCHES)
    return merged(dataset.copies, [f"{g}/{s}" for g, s in zip(groups, stretches, strict=True)])
