"""A trial's test metrics as per-group sums, from which a report makes its intervals."""

import copy
import dataclasses
import math
from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from pvjax import console
from pvjax.data.dataset import Dataset
from pvjax.data.duplicates import merged
from pvjax.tasks.group_sums import GroupSums, blocks_of, by_block, jackknife
from pvjax.tasks.predictor import ScoreRows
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
        The scores, whose metrics include the lead and the extra metrics on each subset under keys
        such as `map50@night`; and the per-group sums of all those metrics.
    """
    scores = task.score("test", predictions)
    metrics, sums = dict(scores.metrics), _test_sums(task, predictions, scores, scores.metrics)
    wanted = [next(iter(metrics)), *task.metric_fingerprints]
    for name, is_member in task.dataset.subsets.items():
        rows = np.flatnonzero(is_member[task.splits.test])
        if not len(rows):
            continue
        subset_task, subset_predictions = _restricted(task, predictions, rows)
        subset_scores = subset_task.score("test", subset_predictions)
        keys = [key for key in wanted if key in subset_scores.metrics]
        subset_sums = _test_sums(subset_task, subset_predictions, subset_scores, keys)
        metrics |= {f"{key}{SUBSET}{name}": subset_scores.metrics[key] for key in keys}
        sums |= {f"{key}{SUBSET}{name}": value for key, value in subset_sums.items()}
    return scores._replace(metrics=metrics), sums


def sums_of_scores(
    scores: Scores,
    keys: Collection[str],
    score_rows: ScoreRows,
    dataset: Dataset,
    indices: np.ndarray,
) -> dict[str, GroupSums]:
    """Make the per-group sums of some metrics.

    The scores bring sums for some. For the others, the samples are scored again with some groups
    left out. If that fails, they get no sums, and a warning says so.

    Args:
        scores: The scores on all the samples.
        keys: The metrics for which sums are wanted.
        score_rows: Scores a part of the samples.
        dataset: The data that they come from.
        indices: Their positions in it.
    """
    blocks = blocks_of(_independent_groups(dataset))[indices]
    given = scores.metric_sums
    sums = {key: by_block(given[key], blocks) for key in keys if key in given}
    others = {key: scores.metrics[key] for key in keys if key not in given}
    try:
        return sums | jackknife(others, lambda rows: score_rows(rows).metrics, blocks)
    except Exception as error:  # A user's metric may need every image. The trial is still good.
        console.warn(f"{', '.join(others)} cannot be scored on a part of the test images: {error}")
        return sums


def _test_sums(
    task: Task, predictions: Any, scores: Scores, keys: Collection[str]
) -> dict[str, GroupSums]:
    """Make the per-group sums of these metrics on a task's test split."""

    def score_rows(rows: np.ndarray) -> Scores:
        smaller_task, fewer_predictions = _restricted(task, predictions, rows)
        return smaller_task.score("test", fewer_predictions)

    return sums_of_scores(scores, keys, score_rows, task.dataset, task.splits.test)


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
