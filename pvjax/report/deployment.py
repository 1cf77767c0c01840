"""The CTFNet paper's deployment score: accuracy set against cost."""

from collections.abc import Sequence
from dataclasses import dataclass

from pvjax.report.intervals import ROUNDING
from pvjax.report.variants import Variant

FEASIBLE_TOP1 = 0.9


@dataclass(frozen=True)
class Deployment:
    """Efficiency scores the GMACs and scale the parameters, from 0 (most) to 100 (fewest)."""

    name: str
    top1: float
    efficiency: float | None
    scale: float | None

    @property
    def feasible(self) -> bool:
        return self.top1 >= FEASIBLE_TOP1 - ROUNDING


def deployments(variants: Sequence[Variant]) -> list[Deployment]:
    """Finished variants, scored among all planned ones, so that a score holds as others finish."""
    efficiency = _scores([variant.trials[0].gmacs for variant in variants])
    scale = _scores([variant.trials[0].params for variant in variants])
    return [
        Deployment(variant.name, top1.value, efficiency[index], scale[index])
        for index, variant in enumerate(variants)
        if (top1 := variant.test.get("top1"))
    ]


def _scores(costs: Sequence[float]) -> list[float | None]:
    """100 (max - cost) / (max - min). A cost of zero is unknown, and equal costs have no score."""
    known = [cost for cost in costs if cost > 0]
    low, high = min(known, default=0), max(known, default=0)
    return [100 * (high - c) / (high - low) if c > 0 and high > low else None for c in costs]
