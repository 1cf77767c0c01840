"""Find the modules of a frame, and turn a classifier's output for each into a verdict."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from pvjax.field import geometry
from pvjax.field.modules import grid
from pvjax.field.modules.coverage import Rings, gaps
from pvjax.field.modules.crops import Crop, cut
from pvjax.field.modules.patterns import pattern
from pvjax.field.modules.severity import STANDARD_IRRADIANCE, WARM_MODULE_LABEL, contrast, severity
from pvjax.thermal.frame import Thermogram

CONFIDENCE = 0.9
"""The default score at which a module is faulty. It is high because half of a classifier's
training crops are faulty, but far fewer of a plant's modules are."""
LOOK_AGAIN = 0.5
"""A module under the threshold is still listed if a fault is more likely than not."""
FULL_NOVELTY = 1.65
"""A module whose `Crop.novelty` is lower than this has its score reduced in proportion."""
EDGE_TOLERANCE = 1.5
"""The pixels by which the corner of a whole module may seem to lie outside the frame."""


@dataclass(frozen=True)
class Verdict:
    """The judgement of one module.

    Attributes:
        label: The most likely fault if the module is faulty, and otherwise the healthy class.
        score: The probability of any fault, whatever the label.
        faulty: Whether the score reaches the threshold.
        contrast: How much warmer than the neighbours the affected part is, in greys.
        delta_k: The same in kelvin, or None without temperatures.
        severity: The indicative class, from 1 to 3.
        pattern: What the crop shows, or None if the module is clearly healthy.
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
        """Whether the module is under the threshold, but more likely faulty than not."""
        return not self.faulty and self.score > LOOK_AGAIN

    @property
    def rank(self) -> tuple[float, ...]:
        """A sort key that puts the worst module first."""
        if not self.faulty:
            return 0, -self.score
        difference = self.contrast if self.delta_k is None else self.delta_k
        return -self.severity, -self.score * max(difference, 0), -self.score


@dataclass(frozen=True)
class FrameModules:
    """The modules of one frame, before they are judged.

    Attributes:
        outlines: Where they are, [N, 3, 2].
        crops: A crop for each outline.
        gaps: The areas that look like panels but have no outline.
    """

    outlines: np.ndarray
    crops: list[Crop]
    gaps: Rings


@dataclass(frozen=True)
class Examiner:
    """Finds and judges modules. `finders.module_examiner` builds one from a trained model.

    Attributes:
        outline: Locates the modules in a frame's values, [H, W].
        classify: Gives the class probabilities of each crop.
        healthy: The classes that are not faults.
        confidence: The score at which a module is faulty.
        irradiance: The W/m² on the modules, which scales the severity.
        needs_degrees: Whether the classifier was trained on temperatures.
    """

    outline: Callable[[np.ndarray], grid.Layout]
    classify: Callable[[Sequence[Crop]], list[dict[str, float]]]
    healthy: Collection[str]
    confidence: float = CONFIDENCE
    irradiance: float = STANDARD_IRRADIANCE
    needs_degrees: bool = False

    def find(self, thermogram: Thermogram) -> FrameModules:
        """Locate and crop the modules of a frame.

        Raises:
            InputError: If the classifier needs temperatures, and the frame has none.
        """
        if self.needs_degrees:
            thermogram.require_celsius("it")
        layout = self.outline(thermogram.values)
        crops = cut(thermogram, layout.outlines)
        return FrameModules(layout.outlines, crops, gaps(layout.panels, layout.outlines))

    def examine(self, found: FrameModules, size: geometry.Size) -> list[tuple[np.ndarray, Verdict]]:
        """Judge the modules of a single frame of this size.

        Returns:
            The corners [4, 2] and the verdict of each module, the worst first. A module that the
            frame's edge cuts is left out, unless it is faulty.
        """
        corners = grid.corners(found.outlines).clip(0, np.subtract(size, 1))
        whole = is_whole(found.outlines, size)
        modules = []
        for index, verdict in enumerate(self.judge(found.crops)):
            if whole[index] or verdict.faulty:
                modules.append((corners[index], verdict))
        return sorted(modules, key=lambda module: module[1].rank)

    def judge(self, crops: Sequence[Crop]) -> list[Verdict]:
        """Classify the crops in one batch, and return a verdict on each."""
        return [
            self._verdict(crop, probabilities)
            for crop, probabilities in zip(crops, self.classify(crops), strict=True)
        ]

    def _verdict(self, crop: Crop, probabilities: dict[str, float]) -> Verdict:
        """Correct the classifier's answer with the context that a lone crop cannot show."""
        faults = {name: value for name, value in probabilities.items() if name not in self.healthy}
        label = max(faults, key=lambda name: faults[name], default=WARM_MODULE_LABEL)

        # A mark that the rest of the row has too, such as a warm junction box, is no fault.
        score = min(sum(faults.values()), 1) * min(crop.novelty / FULL_NOVELTY, 1)

        # A module that is warm all over is faulty, though its crop looks healthy. It keeps the
        # classifier's label only if that is confident, and a much hotter spot supports it.
        warm_score = warmth_score(crop.median_excess / crop.warm_threshold)
        has_hotter_spot = score >= self.confidence and crop.spot_excess >= 3 * crop.median_excess
        if warm_score >= self.confidence and not has_hotter_spot:
            label = WARM_MODULE_LABEL
        score = max(score, warm_score)

        # What is cooler than its neighbours is no fault.
        if contrast(label, crop) <= 0:
            score = min(score, self.confidence, LOOK_AGAIN) / 2

        faulty = score >= self.confidence
        shown_pattern = pattern(label, crop) if faulty or score > LOOK_AGAIN else None
        if faulty:
            greys = contrast(label, crop)
            severity_class = severity(label, crop, self.irradiance)
        else:
            label = max(self.healthy, key=lambda name: probabilities[name])
            greys = crop.median_excess
            severity_class = 1
        delta_k = crop.to_kelvin(greys)
        return Verdict(label, score, faulty, greys, delta_k, severity_class, shown_pattern)


def warmth_score(ratio: float) -> float:
    """Score a module whose excess is `ratio` times the threshold. At 1, this is `CONFIDENCE`."""
    return float(expit(logit(CONFIDENCE) + 10 * (ratio - 1)))


def is_whole(outlines: np.ndarray, size: geometry.Size) -> np.ndarray:
    """Return for each outline [N, 3, 2] whether a frame of this size shows all of it."""
    return grid.inside(grid.corners(outlines), size, margin=-EDGE_TOLERANCE)
