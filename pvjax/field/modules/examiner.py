"""Find the modules of a frame, and turn a classifier's output for each into a verdict."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np

from pvjax.field import geometry
from pvjax.field.findings import box_corners
from pvjax.field.modules import grid
from pvjax.field.modules.coverage import Rings, gaps
from pvjax.field.modules.crops import Crop, cut
from pvjax.field.modules.patterns import HOT_SPOT, pattern
from pvjax.field.modules.severity import (
    STANDARD_IRRADIANCE,
    WARM_MODULE_LABEL,
    contrast,
    severity,
    spot_severity,
)
from pvjax.field.modules.spots import Spot, find_spots, unoutlined_spots
from pvjax.field.modules.verdict import CONFIDENCE, LOOK_AGAIN, Verdict, threshold_score
from pvjax.thermal.frame import Thermogram

FULL_NOVELTY = 1.65
"""A module whose `Crop.novelty` is lower than this has its score reduced in proportion."""
HOTTER_SPOT_RATIO = 3
"""A spot on a warm module is a fault of its own if its excess is this many times the module's."""
EDGE_TOLERANCE = 1.5
"""The pixels by which the corner of a whole module may seem to lie outside the frame."""


@dataclass(frozen=True)
class FrameModules:
    """The modules of one frame, before they are judged.

    Attributes:
        outlines: Where they are, [N, 3, 2].
        crops: A crop for each outline.
        gaps: The areas that look like panels but have no outline.
        spots: The hot spots that no crop shows: on panels without an outline, or on a seam.
    """

    outlines: np.ndarray
    crops: list[Crop]
    gaps: Rings
    spots: Sequence[Spot] = ()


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
        """Locate and crop the modules of a frame, and find the hot spots that no crop shows.

        Raises:
            InputError: If the classifier needs temperatures, and the frame has none.
        """
        if self.needs_degrees:
            thermogram.require_celsius("it")
        layout = self.outline(thermogram.values)
        crops = cut(thermogram, layout.outlines)
        spots = find_spots(thermogram, layout.panels)
        spots = unoutlined_spots(spots, layout.outlines)
        spots = [spot for spot in spots if spot.score >= self.confidence]
        return FrameModules(layout.outlines, crops, gaps(layout.panels, layout.outlines), spots)

    def examine(self, found: FrameModules, size: geometry.Size) -> list[tuple[np.ndarray, Verdict]]:
        """Judge the modules of a single frame of this size.

        Returns:
            The corners [4, 2] and the verdict of each module, the worst first. A module that the
            frame's edge cuts is left out, unless it is faulty. A hot spot that no faulty module
            accounts for is among them, with its box as its corners.
        """
        corners = grid.corners(found.outlines).clip(0, np.subtract(size, 1))
        whole = is_whole(found.outlines, size)
        modules = []
        verdicts = self.judge(found.crops)
        for index, verdict in enumerate(verdicts):
            if whole[index] or verdict.faulty:
                modules.append((corners[index], verdict))
        faulty_outlines = found.outlines[[verdict.faulty for verdict in verdicts]]
        for spot in found.spots:
            if not grid.holds(faulty_outlines, spot.centre).any():
                modules.append((box_corners(spot.box), self.judge_spot(spot)))
        return sorted(modules, key=lambda module: module[1].rank)

    def judge(self, crops: Sequence[Crop]) -> list[Verdict]:
        """Classify the crops in one batch, and return a verdict on each."""
        return [
            self._verdict(crop, probabilities)
            for crop, probabilities in zip(crops, self.classify(crops), strict=True)
        ]

    def judge_spot(self, spot: Spot) -> Verdict:
        """Return the verdict on one of `FrameModules.spots`."""
        return Verdict(
            label=spot.label,
            score=spot.score,
            faulty=True,
            contrast=spot.contrast,
            delta_k=spot.delta_k,
            severity=spot_severity(spot.delta_k, self.irradiance),
            pattern=HOT_SPOT,
            outlined=False,
        )

    def _verdict(self, crop: Crop, probabilities: dict[str, float]) -> Verdict:
        """Correct the classifier's answer with the context that a lone crop cannot show."""
        faults = {name: value for name, value in probabilities.items() if name not in self.healthy}

        # A mark that the rest of the row has too, such as a warm junction box, is no fault.
        score = min(sum(faults.values()), 1) * min(crop.novelty / FULL_NOVELTY, 1)

        # A fault is warmer than the neighbours. Take the likeliest label for which that is so.
        likeliest_first = sorted(faults, key=lambda name: -faults[name])
        label = next((name for name in likeliest_first if contrast(name, crop) > 0), "")
        if not label:  # No part is warmer, so keep the score well under both thresholds.
            score = min(score, self.confidence, LOOK_AGAIN) / 2

        # A module that is warm all over is faulty, though its crop looks healthy. It keeps the
        # classifier's label only if that is confident, and a much hotter spot supports it.
        warm_score = threshold_score(crop.median_excess / crop.warm_threshold)
        is_spot_hotter = crop.spot_excess >= HOTTER_SPOT_RATIO * crop.median_excess
        has_hotter_spot = score >= self.confidence and is_spot_hotter
        if not label or (warm_score >= self.confidence and not has_hotter_spot):
            label = WARM_MODULE_LABEL
        score = max(score, warm_score)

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


def is_whole(outlines: np.ndarray, size: geometry.Size) -> np.ndarray:
    """Return for each outline [N, 3, 2] whether a frame of this size shows all of it."""
    return grid.inside(grid.corners(outlines), size, margin=-EDGE_TOLERANCE)
