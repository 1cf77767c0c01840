"""Successive halving (Jamieson and Talwalkar): poor variants stop early, by validation.

A stopped trial keeps its checkpoint and its place in the full schedule, so it can be resumed to
the result that it would have had, up to rounding.
"""

import math
from collections.abc import Callable

from pvjax import console
from pvjax.errors import InputError
from pvjax.report.results import TrialResult
from pvjax.sweep.plan import Trial
from pvjax.sweep.workdir import Workdir
from pvjax.train.mesh import on_any_host

KEPT_ONE_IN = 3


def check_halving(trials: list[Trial], shard: str | None) -> None:
    needed = (m.startswith("@") for t in trials for m in t.config.earlier_models.values())
    if shard or any(needed) or any(trial.members for trial in trials):
        raise InputError(
            "--halving compares all variants in one launch, and may stop any of them. Drop it, or "
            "drop --shard, the ensembles and every @variant."
        )


def halve(workdir: Workdir, trials: list[Trial], run: Callable[[list[Trial], float], None]) -> None:
    """`run` trains trials to a fraction of their epochs. The reference always goes on."""
    names, reference = list(dict.fromkeys(t.name for t in trials)), workdir.manifest().reference
    for fraction in fractions(len(names)):
        run(trials, fraction)
        on_any_host(False)  # Every host decides from the results that the first has now written.
        scores = {
            n: [_score(t, workdir.result(t), fraction) for t in trials if t.name == n]
            for n in names
        }
        ranking = sorted(names, key=lambda name: -sum(scores[name]) / len(scores[name]))
        kept = {t.name for t in trials if (t.variant or t.name) == reference}
        kept |= {*ranking[: math.ceil(len(names) / KEPT_ONE_IN)]}
        names, count = [name for name in names if name in kept], len(names)
        console.say(
            f"After {fraction:.0%} of their epochs, {len(names)} of {count} variants go on."
        )
        trials = [trial for trial in trials if trial.name in kept]
    run(trials, 1)


def fractions(variants: int) -> list[float]:
    """..., 1/9, 1/3: as many cuts as leave at least two variants to compare at the end."""
    cuts = 0
    while (variants := math.ceil(variants / KEPT_ONE_IN)) > 1:
        cuts += 1
    return [KEPT_ONE_IN**-cut for cut in range(cuts, 0, -1)]


def _score(trial: Trial, result: TrialResult | None, fraction: float) -> float:
    """The best validation metric up to the cut, so that a resumed sweep decides as it did."""
    if result is None or not result.validation:
        return -math.inf
    lead, last = next(iter(result.validation)), trial.config.train.epochs_until(fraction)
    sign = -1 if lead in result.losses else 1
    return max(sign * row[f"val_{lead}"] for row in result.history if row["epoch"] <= last)
