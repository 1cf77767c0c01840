"""The CTFNet paper's deployment score, which sets accuracy against cost."""

from collections.abc import Sequence
from dataclasses import dataclass

from pvjax.report.stats.intervals import ROUNDING
from pvjax.report.variants import Variant

FEASIBLE_TOP1 = 0.9


@dataclass(frozen=True)
class Deployment:
    """One variant's deployment score.

    Attributes:
        name: The variant.
        top1: Its test top-1, as a fraction.
        efficiency: From 0 for the most GMACs among the variants to 100 for the fewest.
        scale: The same for the number of parameters.
    """

    name: str
    top1: float
    efficiency: float | None
    scale: float | None

    @property
    def feasible(self) -> bool:
        """Whether it is accurate enough to deploy, by the paper's threshold."""
        return self.top1 >= FEASIBLE_TOP1 - ROUNDING


def deployments(variants: Sequence[Variant]) -> list[Deployment]:
    """Score each variant that has a test top-1, among all the variants whose cost is known."""
    efficiencies = _cost_scores([variant.trials[0].gmacs for variant in variants])
    scales = _cost_scores([variant.trials[0].params for variant in variants])
    scored = []
    for variant, efficiency, scale in zip(variants, efficiencies, scales, strict=True):
        if "top1" in variant.test:
            scored.append(Deployment(variant.name, variant.test["top1"].value, efficiency, scale))
    return scored


def _cost_scores(costs: Sequence[float]) -> list[float | None]:
    """Compute 100 (max − cost) / (max − min). Unknown (zero) or all-equal costs have no score."""
    known = [cost for cost in costs if cost > 0]
    low, high = min(known, default=0), max(known, default=0)
    if high == low:
        return [None] * len(costs)
    return [100 * (high - cost) / (high - low) if cost > 0 else None for cost in costs]
