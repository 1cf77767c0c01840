"""Gives each sampled point of a `rotate_folds` sweep the one fold that it runs on.

Taking the folds in plain order would tie them to the settings: in a Sobol sequence, every fourth
point lies in the same quarter of the first axis. So the points are dealt out by minimisation
(Pocock and Simon), and every fold sees much the same mix of settings. A point's fold depends only
on the points before it, so raising `samples` moves none.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

from pvjax.sweep.experiment import Experiment, Range, Settings
from pvjax.sweep.sampling import sample_points


@dataclass
class _Fold:
    """What a fold has been dealt so far.

    Attributes:
        number: The value of `data.fold`.
        choices: How many of its points have each combination of the listed axes' values.
        halves: How many have each range, by its key, in its upper or its lower half.
    """

    number: int
    choices: Counter[str] = field(default_factory=Counter)
    halves: Counter[tuple[str, bool]] = field(default_factory=Counter)


def deal_folds(experiment: Experiment, fold_count: int) -> dict[int, int]:
    """Choose a fold for each point of `[space]`.

    Args:
        experiment: An experiment whose axes are not expanded yet.
        fold_count: The value of `data.folds`.

    Returns:
        Each point's fold, by the point's number. The folds' sizes differ by one at most.
    """
    folds = [_Fold(number) for number in range(fold_count)]
    fold_of_point = {}
    for number, point in sample_points(experiment).items():
        choices, halves = _listed_values(point, experiment.space), _halves(point, experiment.space)

        # Of the smallest folds, take the one with the fewest points like this one.
        loads = []
        for fold in folds:
            shared_halves = sum(fold.halves[half] for half in halves)
            loads.append((fold.choices.total(), fold.choices[choices], shared_halves))
        chosen = folds[loads.index(min(loads))]

        chosen.choices[choices] += 1
        chosen.halves.update(halves)
        fold_of_point[number] = chosen.number
    return fold_of_point


def _listed_values(point: Settings, space: Mapping[str, object]) -> str:
    """Describe the point's values on the axes that are lists."""
    return repr([point[key] for key, axis in space.items() if not isinstance(axis, Range)])


def _halves(point: Settings, space: Mapping[str, object]) -> list[tuple[str, bool]]:
    """Tell for each range, by its key, whether the point lies in its upper half."""
    halves = []
    for key, axis in space.items():
        if isinstance(axis, Range):
            halves.append((key, point[key] >= axis.at(0.5)))
    return halves
