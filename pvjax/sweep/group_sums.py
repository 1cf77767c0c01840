"""A trial's test metrics as per-group sums, from which a report makes its intervals."""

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

MIN_GROUPS = 30
"""Data with fewer groups, such as a few flights, is resampled by stretches of frames."""
STRETCHES = 100


def scored_by_subset(task: Task, predictions: Any) -> tuple[Scores, dict[str, GroupSums]]:
    """Score a trial's test split, and also each of the data's subsets within it.

    Args:
        task: The trial's task.
        predictions: Its predictions for the test split, with a row for each sample.

    Returns:
        The scores, whose metrics include the lead metric on each subset under a key such as
        `map50@night`; and the per-group sums of all those metrics.
    """
    scores = task.score("test", predictions)
    metrics, sums = dict(scores.metrics), metric_sums_of(task, predictions, scores)
    lead = next(iter(metrics))
    for name, is_member in task.dataset.subsets.items():
        rows = np.flatnonzero(is_member[task.splits.test])
        if not len(rows):
            continue
        subset_task, subset_predictions = _restricted(task, predictions, rows)
        subset_scores = subset_task.score("test", subset_predictions)
        subset_sums = metric_sums_of(subset_task, subset_predictions, subset_scores)
        key = f"{lead}{SUBSET}{name}"
        metrics[key] = subset_scores.metrics[lead]
        if lead in subset_sums:
            sums[key] = subset_sums[lead]
    return scores._replace(metrics=metrics), sums


def metric_sums_of(task: Task, predictions: Any, scores: Scores) -> dict[str, GroupSums]:
    """Make the per-group sums of each test metric in `scores`.

    The task gives sums for some metrics. For the others, the test split is scored again with
    some groups left out. If that fails, they get no sums, and a warning says so.
    """
    blocks = blocks_of(_independent_groups(task.dataset))[task.splits.test]

    def rescore(rows: np.ndarray) -> dict[str, float]:
        smaller_task, fewer_predictions = _restricted(task, predictions, rows)
        return smaller_task.score("test", fewer_predictions).metrics

    sums = {name: by_block(by_sample, blocks) for name, by_sample in scores.metric_sums.items()}
    others = {name: value for name, value in scores.metrics.items() if name not in sums}
    try:
        return sums | jackknife(others, rescore, blocks)
    except Exception as error:  # A user's metric may need every image. The trial is still good.
        console.warn(f"{', '.join(others)} cannot be scored on a part of the test images: {error}")
        return sums


def _restricted(task: Task, predictions: Any, rows: np.ndarray) -> tuple[Task, Any]:
    """Return a copy of the task whose test split has only these rows, and their predictions."""
    smaller = copy.copy(task)
    smaller.splits = dataclasses.replace(task.splits, test=task.splits.test[rows])
    return smaller, jax.tree.map(lambda array: array[rows], predictions)


def _independent_groups(dataset: Dataset) -> np.ndarray:
    """Return each sample's group for resampling. Too few groups are cut into stretches."""
    groups = dataset.groups
    distinct = np.unique(groups)
    if len(distinct) >= MIN_GROUPS:
        return groups
    stretch_length = math.ceil(len(groups) / STRETCHES)
    stretches = np.zeros_like(groups)
    for group in distinct:
        is_member = groups == group
        stretches[is_member] = np.arange(is_member.sum()) // stretch_length
    names = [f"{group}/{stretch}" for group, stretch in zip(groups, stretches, strict=True)]
    return merged(dataset.duplicate_ids, names)
