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
from pvjax.tasks.scores import Scores
from pvjax.tasks.task import Task

FEWEST_GROUPS = 30
STRETCHES = 100


def metric_sums_of(task: Task, predictions: Any, scores: Scores) -> dict[str, GroupSums]:
    """The task's own. For its other figures, it scores the test part with some groups left out."""
    test = task.splits.test
    blocks, smaller = blocks_of(_groups(task.dataset))[test], copy.copy(task)

    def rescore(rows: np.ndarray) -> dict[str, float]:
        smaller.splits = dataclasses.replace(task.splits, test=test[rows])
        return smaller.score("test", jax.tree.map(lambda x: x[rows], predictions)).metrics

    metric_sums = {name: by_block(summed, blocks) for name, summed in scores.metric_sums.items()}
    others = {name: figure for name, figure in scores.metrics.items() if name not in metric_sums}
    try:
        return metric_sums | jackknife(others, rescore, blocks)
    except Exception as error:  # A user's metric may need every image. The trial is still good.
        console.warn(f"{', '.join(others)} cannot be scored on a part of the test images: {error}")
        return metric_sums


def _groups(dataset: Dataset) -> np.ndarray:
    """A few flights are too few to resample, and are cut into stretches of consecutive frames."""
    groups = dataset.groups
    if len(distinct := np.unique(groups)) >= FEWEST_GROUPS:
        return groups
    stretches = np.zeros_like(groups)
    for members in (groups == group for group in distinct):
        stretches[members] = np.arange(members.sum()) // math.ceil(len(groups) / STRETCHES)
    return merged(dataset.copies, [f"{g}/{s}" for g, s in zip(groups, stretches, strict=True)])
