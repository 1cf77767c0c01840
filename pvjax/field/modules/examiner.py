"""From a frame to its modules, and from a module's crop to a verdict."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from pvjax.field import geometry
from pvjax.field.modules import grid
from pvjax.field.modules.coverage import Rings, gaps
from pvjax.field.modules.crops import Crop, cut
from pvjax.field.modules.patterns import pattern
from pvjax.field.modules.severity import STANDARD_IRRADIANCE, WARM_MODULE, contrast, severity
from pvjax.thermal.frame import Thermogram

CONFIDENCE = 0.9
"""Half of a classifier's training crops are faulty, and far fewer of a plant's modules."""
LOOK_AGAIN = 0.5
"""A module that is no finding is still listed if a fault is more likely than not."""
NOVEL = 1.65
"""A module that is less unlike its peers than this has its score lowered in proportion."""
SLACK = 1.5
"""Pixels by which a whole module's corner may seem to lie beyond the frame."""


@dataclass(frozen=True)
class Verdict:
    """`score` is the probability of any fault, also where `label` says that there is none.

    `contrast` is the pattern's height above the neighbours in greys, and `delta_k` in kelvin.
    `pattern` names what the crop shows, unless the module is healthy beyond doubt.
    """

    label: str
    score: float
    faulty: bool
    contrast: float
    delta_k: float | None
    severity: int
    pattern: str | None = None

    @property
    def look_again(self) -> bool:
        return not self.faulty and self.score > LOOK_AGAIN

    @property
    def rank(self) -> tuple[float, ...]:
        """Sorts the worst first."""
        if not self.faulty:
            return 0, -self.score
        height = self.contrast if self.delta_k is None else self.delta_k
        return -self.severity, -self.score * max(height, 0), -self.score


@dataclass(frozen=True)
class Found:
    """The modules of one frame, and the panel area in it that has no outline."""

    outlines: np.ndarray
    crops: list[Crop]
    gaps: Rings


@dataclass(frozen=True)
class Examiner:
    """`outline` gives a frame's `Layout`, and `classify` gives crops' class probabilities."""

    outline: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    classify: Callable[[Sequence[Crop]], list[dict[str, float]]]
    healthy: Collection[str]
    confidence: float = CONFIDENCE
    irradiance: float = STANDARD_IRRADIANCE
    needs_degrees: bool = False

    def find(self, thermogram: Thermogram) -> Found:
        if self.needs_degrees:
            thermogram.require_celsius("it")
        outlines, panels = self.outline(thermogram.values)
        return Found(outlines, cut(thermogram, outlines), gaps(panels, outlines))

    def examine(self, found: Found, size: geometry.Size) -> list[tuple[np.ndarray, Verdict]]:
        """The corners and verdict of each whole module of a lone frame, the worst first.

        A fault is listed even if the frame cuts a sliver off its module.
        """
        outlines, verdicts = found.outlines, self.judge(found.crops)
        corners = grid.corners(outlines).clip(0, np.subtract(size, 1))
        listed = [
            (points, verdict)
            for points, verdict, kept in zip(corners, verdicts, whole(outlines, size), strict=True)
            if kept or verdict.faulty
        ]
        return sorted(listed, key=lambda each: each[1].rank)

    def judge(self, crops: Sequence[Crop]) -> list[Verdict]:
        return [self._verdict(*each) for each in zip(crops, self.classify(crops), strict=True)]

    def _verdict(self, crop: Crop, chances: dict[str, float]) -> Verdict:
        """A crop cannot show that all of it is warm, nor that every module here looks like it."""
        faults = {name: chance for name, chance in chances.items() if name not in self.healthy}
        label = max(faults, key=faults.__getitem__, default=WARM_MODULE)
        score = min(sum(faults.values()), 1) * min(crop.novelty / NOVEL, 1)
        warm = warmth(crop.whole / crop.warm)
        if warm >= self.confidence and (score < self.confidence or crop.spot < 3 * crop.whole):
            label = WARM_MODULE
        score = max(score, warm)
        if contrast(label, crop) <= 0:  # What is cooler than its neighbours is no fault.
            score = min(score, self.confidence, LOOK_AGAIN) / 2
        shown = pattern(label, crop) if score > LOOK_AGAIN or score >= self.confidence else None
        if faulty := score >= self.confidence:
            height, grade = contrast(label, crop), severity(label, crop, self.irradiance)
        else:
            label, height, grade = max(self.healthy, key=chances.__getitem__), crop.whole, 1
        kelvin = crop.kelvin and crop.kelvin * height
        return Verdict(label, score, faulty, height, kelvin, grade, shown)


def warmth(ratio: float) -> float:
    """The score of a module that is `ratio` times as warm as it takes to be faulty."""
    return float(expit(logit(CONFIDENCE) + 10 * (ratio - 1)))


def whole(outlines: np.ndarray, size: geometry.Size) -> np.ndarray:
    return grid.inside(grid.corners(outlines), size, -SLACK)
