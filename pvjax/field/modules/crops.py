"""Modules cut out straight, in the greys that a classifier of crops was trained on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np
from scipy.ndimage import uniform_filter

from pvjax.field import geometry
from pvjax.field.modules import grid
from pvjax.thermal.frame import Thermogram

HEIGHT, WIDTH = 40, 24
TRIM = (0.86, 0.93)
"""The share of the short and long side that is cut out. An outline runs along the seam's middle."""
FACE = np.s_[..., 1:-1, 1:-1]
LEVEL, TEXTURE = 172, 7.0
"""A typical grey of InfraredSolarModules, and the standard deviation within a healthy crop."""
SHARPEN = 0.5
GAINS = {"celsius": (5, 12), "counts": (0, 1e9), "grey": (0.5, 2.5), "colour": (0.5, 2.5)}
"""The least and the most greys for one unit of a frame."""
NEIGHBOURS, PEERS = 14, 8
SHARED_GREYS, USUAL_GREYS = 30, (6, 20, 20)
"""However many modules show it, a stronger pattern or a larger deviation is not normal."""
WARM_KELVIN, WARM_GREYS, WARM_SPREADS = 2, 20, 6
COOLER = 25
"""The percentile of a frame's modules that a string is compared with."""


@dataclass(frozen=True)
class Crop:
    """`excess` [HEIGHT, WIDTH] is the module less the median of its neighbours, in greys.

    A module that is `warm` greys above them as a whole is faulty. With temperatures, `kelvin` is
    the size of a grey, and `celsius` the neighbours' median. `novelty` says how unlike its
    peers it looks, where 1 is usual. `lift` is its median over the frame's cooler modules, which
    shows a string whose modules are all warm alike.
    """

    excess: np.ndarray
    warm: float
    kelvin: float | None
    celsius: float | None
    novelty: float = np.inf
    lift: float = 0

    def picture(self) -> np.ndarray:
        """At the usual level, and with the sharpness that resampling and combining took."""
        face = self.excess.astype(np.float32) - self.whole
        face += SHARPEN * (face - cv2.GaussianBlur(face, (0, 0), 1))
        return np.rint(LEVEL + face).clip(0, 255).astype(np.uint8)[..., None]

    def temperatures(self) -> np.ndarray:
        assert self.kelvin is not None and self.celsius is not None
        return self.celsius + self.kelvin * self.excess.astype(np.float32)

    def turned(self) -> "Crop":
        return replace(self, excess=self.excess[::-1, ::-1])

    @property
    def whole(self) -> float:
        return float(np.median(self.excess[FACE]))

    @property
    def substring(self) -> float:
        """The warmest third, lengthwise."""
        return max(float(np.median(third)) for third in np.array_split(self.excess[FACE], 3, 1))

    @property
    def spot(self) -> float:
        """The warmest mean over about a cell."""
        return float(cv2.blur(self.excess.astype(np.float32), (3, 3))[FACE].max())


def cut(thermogram: Thermogram, outlines: np.ndarray) -> list[Crop]:
    if not len(outlines):
        return []
    faces = np.stack([straight(thermogram.values, outline) for outline in outlines])
    levels = np.median(faces[FACE], axis=(1, 2))
    near = grid.nearest(outlines, NEIGHBOURS + 1)
    usual = np.median(levels[near[:, 1:] if len(near) > 1 else near], axis=1)
    gain, known = gain_of(faces, thermogram.unit), thermogram.celsius is not None
    spread = gain * float(np.median(np.abs(levels - usual)))
    warm = max(gain * WARM_KELVIN if known else WARM_GREYS, WARM_SPREADS * spread)
    excess = (gain * (faces - usual[:, None, None])).clip(-3e4, 3e4).astype(np.float16)
    novelties = _novelties(gain * (faces - levels[:, None, None]), outlines)
    lifts = (gain * (levels - np.percentile(levels, COOLER))).tolist()
    return [
        Crop(each, warm, 1 / gain if known else None, float(level) if known else None, *rest)
        for each, level, *rest in zip(excess, usual, novelties, lifts, strict=True)
    ]


def gain_of(faces: np.ndarray, unit: str) -> float:
    """It gives the frame's typical module the texture of a typical training crop."""
    texture = np.median(faces[:, 4:-4, 3:-3].std(axis=(1, 2)))
    return float(np.clip(TEXTURE / (texture + 1e-9), *GAINS[unit]))


def combined(views: Sequence[Crop]) -> Crop:
    """Each pixel's median over the views. Of two middle values, the lower: a glint only adds heat.

    A fault stays on its module, while a glint moves with the camera.
    """
    kelvins = [view.kelvin for view in views if view.kelvin]
    kelvin = float(np.median(kelvins)) if len(kelvins) == len(views) else None
    gains = np.array(kelvins) / kelvin if kelvin else np.ones(len(views))
    stack = np.array([view.excess for view in views], np.float32) * gains[:, None, None]
    return Crop(
        np.sort(stack, axis=0)[(len(views) - 1) // 2].astype(np.float32),
        float(np.median(gains * [view.warm for view in views])),
        kelvin,
        float(np.median([view.celsius or 0 for view in views])) if kelvin else None,
        float(np.median([view.novelty for view in views])),
        float(np.sort(gains * [view.lift for view in views])[(len(views) - 1) // 2]),
    )


def _novelties(faces: np.ndarray, outlines: np.ndarray) -> list[float]:
    """Each face's deviation from the median of its peers, over the frame's usual one.

    Peers lie side by side, so they have their junction boxes, clamps and rails in the same places.
    The mean deviation counts, and the largest; less so at the rim, where a seam may intrude.
    """
    if len(faces) <= PEERS:
        return [np.inf] * len(faces)
    near = grid.nearest(outlines, 4 * PEERS)
    apart = np.abs(grid.steps(outlines[:, None], outlines[near, 0])) @ [1, 8]
    peers = np.take_along_axis(near, np.argsort(apart, axis=1)[:, 1 : PEERS + 1], axis=1)
    smooth = uniform_filter(faces, (1, 3, 3))[FACE]
    ranked = np.sort(smooth[peers], axis=1)
    shared = ranked[:, PEERS // 2 - 1 : PEERS // 2 + 1].mean(axis=1)
    off = np.abs(smooth - shared.clip(-SHARED_GREYS, SHARED_GREYS))
    sizes = np.column_stack([off.mean((1, 2)), off[:, 2:-2, 2:-2].max((1, 2)), off.max((1, 2))])
    ratios = sizes / np.clip(np.median(sizes, axis=0), 1e-3, USUAL_GREYS)
    return (ratios * [1, 1, 0.6]).max(axis=1).tolist()


def straight(values: np.ndarray, outline: np.ndarray) -> np.ndarray:
    """A large module is sampled finely and then averaged, so that no hot spot falls between."""
    fine = max(round(grid.sides(outline)[1] / HEIGHT), 1)
    size = (fine * WIDTH, fine * HEIGHT)
    axes = outline[1:].T * TRIM * 2 / size
    matrix = np.column_stack([axes, outline[0] - axes @ geometry.centre(size)])
    flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
    face = cv2.warpAffine(values, matrix, size, flags=flags, borderMode=cv2.BORDER_REFLECT)
    return cv2.resize(face, (WIDTH, HEIGHT), interpolation=cv2.INTER_AREA)
