"""What each variant costs, and which variants are worth their cost: the Pareto front."""

import math
from collections.abc import Sequence

from pvjax.report.results import Results
from pvjax.report.variants import Variant, lead_metric, standings

COST_TITLES = {"gmacs": "GMACs", "params": "Parameters", "trainable_params": "Trainable parameters"}
"""The name of each kind of cost for a reader, by its field in a `TrialResult`."""
MIN_RATIO = 1.1
"""A cost is worth a plot once the dearest variant has this multiple of the cheapest one's."""


def cost_of(variant: Variant, kind: str) -> float:
    """Return one of the `COST_TITLES` of a variant with a finished run. Zero means unknown."""
    return getattr(variant.done[0], kind) or 0


def rivals_in_cost(results: Results, variants: Sequence[Variant]) -> list[Variant]:
    """Return the variants whose results are set against their costs.

    On a learning curve, these are those with the most training images. The others are the same
    networks with less data. Under `rotate_folds`, they are those that ran on all folds.
    """
    lead = lead_metric(variants)
    scored = [variant for variant in variants if variant.validation(lead) is not None]
    scored = [variant for variant in scored if not variant.unplanned_runs]
    if "data.max_train" not in results.axes:
        return scored
    limits = [v.done[0].settings["data"].get("max_train") or math.inf for v in scored]
    largest = max(limits, default=0)
    return [variant for variant, limit in zip(scored, limits, strict=True) if limit == largest]


def pareto_fronts(results: Results, variants: Sequence[Variant]) -> dict[str, list[str]]:
    """Find the variants that no other one beats on validation at the same or a lower cost.

    Variants are ranked as for the best one, so one that lacks runs beats none that has them all.

    Args:
        results: The sweep, on one data set.
        variants: Its variants.

    Returns:
        For each kind of cost in which the variants differ, the names on its front, cheapest first.
    """
    rivals = rivals_in_cost(results, variants)
    places = {rivals[s.name].name: s.place for s in standings(rivals)} if rivals else {}
    fronts = {}
    for kind in COST_TITLES:
        costs = {v.name: cost_of(v, kind) for v in rivals if cost_of(v, kind)}
        if not costs or max(costs.values()) < MIN_RATIO * min(costs.values()):
            continue
        if kind == "trainable_params" and not has_frozen_parameters(rivals):
            continue
        front: list[str] = []
        for name in sorted(costs, key=lambda name: (costs[name], places[name])):
            is_better = not front or places[name] < places[front[-1]]
            if is_better or (costs[name], places[name]) == (costs[front[-1]], places[front[-1]]):
                front.append(name)
        fronts[kind] = front
    return fronts


def has_frozen_parameters(variants: Sequence[Variant]) -> bool:
    """Tell whether any variant is known to train other than all of its parameters."""
    trials = [variant.done[0] for variant in variants if variant.done]
    return any(trial.trainable_params not in (None, trial.params) for trial in trials)
