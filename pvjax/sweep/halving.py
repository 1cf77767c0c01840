"""Successive halving (Jamieson and Talwalkar): stops poor variants early, by validation.

A stopped trial keeps its checkpoint and its place in the full learning rate schedule. So it can
be resumed to the result that it would have had, up to rounding.
"""

import math
from collections.abc import Callable

from pvjax import console
from pvjax.errors import InputError
from pvjax.ranking import Standing, rank
from pvjax.report.datasets import reference_names
from pvjax.report.results import TrialResult
from pvjax.sweep.merge import read_results
from pvjax.sweep.plan import Trial, folds_by_name, needed, one_of_each
from pvjax.sweep.workdir import Workdir
from pvjax.train.mesh import on_any_host

REDUCTION_FACTOR = 3
"""Each cut keeps one variant in this many, and the survivors train this many times as long."""

TrainToFraction = Callable[[list[Trial], float], None]


def check_halving(trials: list[Trial], shard: str | None) -> None:
    """Raise an `InputError` if the launch needs trials that halving may stop or cannot see."""
    if shard or needed(trials) or any(trial.members for trial in trials):
        raise InputError(
            "--halving compares all variants in one launch, and may stop any of them. Drop it, or "
            "drop --shard, the ensembles and every @variant."
        )


def halve(workdir: Workdir, trials: list[Trial], train: TrainToFraction) -> None:
    """Train all variants briefly, then the best third for longer, and so on to the end.

    The reference always goes on. So does every variant that ties with the last one to make a cut,
    since only the order of the experiment's lists could separate them. Variants on different data
    do not compete: each data set is halved on its own, and has its own reference. Under
    `rotate_folds`, so is each fold.

    Args:
        workdir: Where the trials store their results.
        trials: Those that this launch trains.
        train: Trains the given trials up to the given fraction of their epochs.
    """
    # The reference's data set goes first, since its counterparts are found from its results.
    reference = workdir.manifest().reference
    groups = _rival_groups(trials)
    groups.sort(key=lambda group: all(trial.variant_name != reference for trial in group))
    for trials_on_data in groups:
        _halve_rivals(workdir, trials_on_data, train)


def _rival_groups(trials: list[Trial]) -> list[list[Trial]]:
    """Group variants by their data and folds, or all those on the harder ones would be stopped."""
    folds = folds_by_name(trials)
    groups: dict[tuple, list[Trial]] = {}
    for trial in trials:
        key = trial.config.data.source, frozenset(folds[trial.name])
        groups.setdefault(key, []).append(trial)
    return list(groups.values())


def _halve_rivals(workdir: Workdir, trials: list[Trial], train: TrainToFraction) -> None:
    """Apply `halve` to the trials on one data set."""
    for fraction in fractions(len(one_of_each(trials))):
        train(trials, fraction)
        on_any_host(False)  # Every host waits for the first to write the results that decide.

        standings = _standings(workdir, trials, fraction)
        places = math.ceil(len(standings) / REDUCTION_FACTOR)
        leaders = [s.name for s in standings if s.place < places and not math.isnan(s.score)]
        references = reference_names(read_results(workdir))
        trials = [t for t in trials if t.name in leaders or t.variant_name in references]

        survivors = len(one_of_each(trials))
        verb = "goes" if survivors == 1 else "go"
        message = f"After {fraction:.0%} of their epochs, {survivors} of "
        message += f"{console.count(len(standings), 'variant')} {verb} on."
        if len(leaders) > places:
            message += f" That is more than {places}, because some are tied at the cut."
        console.say(message)
        if not trials:
            return
    train(trials, 1)


def fractions(variants: int) -> list[float]:
    """Return the fractions of the epochs at which to cut, such as `[1/9, 1/3]`.

    There are as many cuts as leave at least two variants to compare at the end.
    """
    cuts = 0
    while math.ceil(variants / REDUCTION_FACTOR) > 1:
        variants = math.ceil(variants / REDUCTION_FACTOR)
        cuts += 1
    return [REDUCTION_FACTOR**-cut for cut in range(cuts, 0, -1)]


def _standings(workdir: Workdir, trials: list[Trial], fraction: float) -> list[Standing[str]]:
    """Rank the variants by what their trials had reached at this fraction of their epochs."""
    scores: dict[str, list[float | None]] = {}
    for trial in trials:
        result = workdir.result(trial)
        cut_epoch = trial.config.train.epochs_until(fraction)
        scores.setdefault(trial.name, []).append(_score(result, cut_epoch) if result else None)
    return rank(scores)


def _score(result: TrialResult, cut_epoch: int) -> float | None:
    """Return the best lead metric up to the cut, signed so that higher is better.

    What happened after the cut is ignored, even a divergence, so that a sweep which is launched
    again decides as it did the first time.
    """
    if not result.history:
        return None
    if (result.status == "diverged" or result.pruned) and result.history[-1]["epoch"] < cut_epoch:
        return None

    lead_key = next(key for key in result.history[0] if key.startswith("val_"))
    sign = -1 if lead_key.removeprefix("val_") in result.losses else 1
    scores = [sign * row[lead_key] for row in result.history if row["epoch"] <= cut_epoch]
    return max(filter(math.isfinite, scores), default=None)
