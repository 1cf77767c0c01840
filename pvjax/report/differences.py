"""Each variant against the reference, pair by pair, with a verdict that the repeats support."""

from collections.abc import Sequence
from dataclasses import dataclass

from pvjax.report.intervals import ALPHA, ROUNDING, Estimate, estimate, holm
from pvjax.report.variants import Variant, split_of

CAVEATS = {
    "one pair only": "noise cannot be estimated from one pair. Run more seeds.",
    "no spread": "every pair differs by the same amount. On a small test split that happens by "
    "chance, so it proves nothing. Run more seeds.",
    "other split": "the two were tested on different images, so no pairs can be formed.",
    "no pairs": "the two have not finished on the same seed and fold.",
}
"""Why a verdict says neither better, worse nor within noise."""


@dataclass(frozen=True)
class Difference:
    """A variant minus the reference. The p-value is adjusted for the other comparisons."""

    name: str
    change: Estimate | None
    p_value: float | None
    verdict: str


def differences(variants: Sequence[Variant], reference: Variant, metric: str) -> list[Difference]:
    """Paired t tests. Every planned comparison counts in Holm's correction, tested or not."""
    others = [variant for variant in variants if variant is not reference]
    paired = [_pair(variant, reference, metric) for variant in others]
    raw = [change.p_value if change else None for change, _ in paired]
    adjusted = holm([1.0 if p is None else p for p in raw])
    return [
        Difference(variant.name, change, None if p is None else q, _verdict(change, same, q))
        for variant, (change, same), p, q in zip(others, paired, raw, adjusted, strict=True)
    ]


def _pair(variant: Variant, reference: Variant, metric: str) -> tuple[Estimate | None, bool]:
    """The mean difference over shared seeds and folds, and whether both had the same split."""
    partners = {(t.seed, t.fold): t for t in reference.done if metric in t.metrics}
    pairs = [
        (trial, partner)
        for trial in variant.done
        if metric in trial.metrics and (partner := partners.get((trial.seed, trial.fold)))
    ]
    if any(split_of(trial) != split_of(partner) for trial, partner in pairs):
        return None, False
    return estimate(a.metrics[metric] - b.metrics[metric] for a, b in pairs), True


def _verdict(change: Estimate | None, same_split: bool, adjusted_p: float) -> str:
    if change is None:
        return "no pairs" if same_split else "other split"
    if change.count == 1:
        return "one pair only"
    if change.p_value is None:
        return "equal in every pair" if abs(change.mean) < ROUNDING else "no spread"
    if adjusted_p >= ALPHA:
        return "within noise"
    return "better" if change.mean > 0 else "worse"
