"""Hold the judgement of a module, and define the scale of its score."""

from dataclasses import dataclass

from scipy.special import expit, logit

CONFIDENCE = 0.9
"""The default score at which a module is faulty. It is high because half of a classifier's
training crops are faulty, but far fewer of a plant's modules are."""
LOOK_AGAIN = 0.5
"""A module under the threshold is still listed if a fault is more likely than not."""


@dataclass(frozen=True)
class Verdict:
    """The judgement of one module, or of a hot spot that lies on no outlined module.

    Attributes:
        label: The most likely fault if the module is faulty, and otherwise the healthy class.
        score: The evidence of any fault, from 0 to 1. It is not a calibrated probability.
        faulty: Whether the score reaches the threshold.
        contrast: How much warmer than the neighbours the affected part is, in greys. If the module
            is not faulty, this is for its median.
        delta_k: The same in kelvin, or None without temperatures.
        severity: The indicative class, from 1 to 3.
        pattern: What the crop shows, or None if the module is clearly healthy.
        outlined: False for such a hot spot.
    """

    label: str
    score: float
    faulty: bool
    contrast: float
    delta_k: float | None
    severity: int
    pattern: str | None = None
    outlined: bool = True

    @property
    def look_again(self) -> bool:
        """Whether the module is under the threshold, but more likely faulty than not."""
        return not self.faulty and self.score > LOOK_AGAIN

    @property
    def rank(self) -> tuple[float, ...]:
        """A sort key that puts the worst module first."""
        if not self.faulty:
            return 0, -self.score
        difference = self.contrast if self.delta_k is None else self.delta_k
        return -self.severity, -self.score * max(difference, 0), -self.score


def threshold_score(ratio: float) -> float:
    """Score a measurement that is `ratio` times its threshold. At 1, this is `CONFIDENCE`."""
    return float(expit(logit(CONFIDENCE) + 10 * (ratio - 1)))
