"""From a frame to its modules, and from a module's crop to a verdict."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from pvjax.field import geometry
from pvjax.field.modules import grid
from pvjax.field.modules.crops import Crop, cut
from pvjax.field.modules.severity import STANDARD_IRRADIANCE, WARM_MODULE, contrast, severity
from pvjax.thermal.frame import Thermogram

CONFIDENCE = 0.9
"""Half of a classifier's training crops are faulty, and far fewer of a plant's modules."""
NOVEL = 1.65
"""A module that is less unlike its peers than this has its score lowered in proportion."""
SLACK = 1.5
"""Pixels by which a whole module's corner may seem to lie beyond the frame."""


@dataclass(frozen=True)
class Verdict:
    """`score` is the probability of any fault, also where `label` says that there is none.

    `contrast` is the pattern's height above the neighbours in greys, and `delta_k` in kelvin.
    """

    label: str
    score: float
    faulty: bool
    contrast: float
    delta_k: float | None
    severity: int

    @property
    def rank(self) -> tuple[float, ...]:
        """Sorts the worst first."""
        if not self.faulty:
            return 0, -self.score
        height = self.contrast if self.delta_k is None else self.delta_k
        return -self.severity, -self.score * max(height, 0), -self.score


@dataclass(frozen=True)
class Examiner:
    """`outline` finds the modules in a frame, and `classify` gives crops' class probabilities."""

    outline: Callable[[np.ndarray], np.ndarray]
    classify: Callable[[Sequence[Crop]], list[dict[str, float]]]
    healthy: Collection[str]
    confidence: float = CONFIDENCE
    irradiance: float = STANDARD_IRRADIANCE
    needs_degrees: bool = False

    def find(self, thermogram: Thermogram) -> tuple[np.ndarray, list[Crop]]:
        if self.needs_degrees:
            thermogram.require_celsius("it")
        outlines = self.outline(thermogram.values)
        return outlines, cut(thermogram, outlines)

    def examine(self, thermogram: Thermogram) -> list[tuple[np.ndarray, Verdict]]:
        """The corners and verdict of each whole module of a lone frame, the worst first.

        A fault is listed even if the frame cuts a sliver off its module.
        """
        (outlines, crops), size = self.find(thermogram), geometry.size_of(thermogram.values)
        verdicts = self.judge(crops)
        corners = grid.corners(outlines).clip(0, np.subtract(size, 1))
        found = [
            (points, verdict)
            for points, verdict, kept in zip(corners, verdicts, whole(outlines, size), strict=True)
            if kept or verdict.faulty
        ]
        return sorted(found, key=lambda each: each[1].rank)

    def judge(self, crops: Sequence[Crop]) -> list[Verdict]:
        return [self._verdict(*each) for each in zip(crops, self.classify(crops), strict=True)]

    def _verdict(self, crop: Crop, chances: dict[str, float]) -> Verdict:
        """A crop cannot show that all of it is warm, nor that every module here looks like it."""
        faults = {name: chance for name, chance in chances.items() if name not in self.healthy}
        label = max(faults, key=faults.__getitem__, default=WARM_MODULE)
        score = min(sum(faults.values()), 1) * min(crop.novelty / NOVEL, 1)
        warm = float(expit(logit(CONFIDENCE) + 10 * (crop.whole / crop.warm - 1)))
        if warm >= self.confidence and (score < self.confidence or crop.spot < 3 * crop.whole):
            label = WARM_MODULE
        score = max(score, warm)
        if faulty := score >= self.confidence:
            height, grade = contrast(label, crop), severity(label, crop, self.irradiance)
        else:
            label, height, grade = max(self.healthy, key=chances.__getitem__), crop.whole, 1
        return Verdict(label, score, faulty, height, crop.kelvin and crop.kelvin * height, grade)


def whole(outlines: np.ndarray, size: geometry.Size) -> np.ndarray:
    return grid.inside(grid.corners(outlines), size, -SLACK)
