"""Cut modules out of a frame, and scale them to look like a classifier's training crops.

Crops are measured in "greys", the 8-bit levels of the InfraredSolarModules data set. Each frame
gets its own gain from its unit to greys, chosen so that its typical module has the texture of a
typical training crop.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import cv2
import numpy as np
from scipy.ndimage import uniform_filter

from pvjax.field import geometry
from pvjax.field.modules import grid
from pvjax.thermal.frame import Thermogram

HEIGHT, WIDTH = 40, 24
CROPPED_FRACTION = (0.86, 0.93)
"""How much of an outline's short and long side is cut out. Outlines run along a seam's middle."""
INTERIOR = np.s_[..., 1:-1, 1:-1]
"""A crop without its outermost pixels."""
TYPICAL_LEVEL, TYPICAL_TEXTURE = 172, 7.0
"""The grey level of a healthy training crop, and the standard deviation within it."""
SHARPENING = 0.5
GAIN_LIMITS = {"celsius": (5, 12), "counts": (0, 1e9), "grey": (0.5, 2.5), "colour": (0.5, 2.5)}
"""The minimum and maximum greys per unit of a frame."""
NEIGHBOURS = 14
"""A module's level is compared with the median of this many nearest modules."""
PEERS = 8
"""Its appearance is compared with this many modules, preferably those beside it in its row."""
MAX_SHARED_GREYS = 30
"""A pattern that is stronger than this is abnormal, however many peers show it too."""
MAX_TYPICAL_DEVIATIONS = (6, 20, 20)
"""Likewise for the three deviations of `_novelties`: a larger one never counts as typical."""
WARM_KELVIN, WARM_GREYS = 2, 20
"""How much warmer than its neighbours a whole module must be to be faulty, with and without °C."""
WARM_SPREADS = 6
"""It must also exceed the frame's typical difference between neighbours by this factor."""
COOL_PERCENTILE = 25
"""The percentile of a frame's modules with which a warm string is compared."""


@dataclass(frozen=True)
class Crop:
    """One module, upright and relative to its neighbours.

    Attributes:
        excess: The module's pixels minus its neighbours' median, in greys, [HEIGHT, WIDTH].
        warm_threshold: The `median_excess` at which the whole module counts as faulty.
        kelvin_per_grey: The size of one grey, or None if the frame has no temperatures.
        neighbour_celsius: The neighbours' median temperature, or None likewise.
        novelty: How unlike its peers the module looks, where 1 is typical for the frame.
        lift: Its median minus that of the frame's cooler modules, in greys. This reveals a string
            whose modules are all equally warm, which `excess` does not.
    """

    excess: np.ndarray
    warm_threshold: float
    kelvin_per_grey: float | None
    neighbour_celsius: float | None
    novelty: float = np.inf
    lift: float = 0

    def picture(self) -> np.ndarray:
        """Render the crop for a classifier of pictures, as uint8 [HEIGHT, WIDTH, 1].

        It is moved to the typical grey level, and sharpened to make up for resampling.
        """
        pattern = self.excess.astype(np.float32) - self.median_excess
        pattern += SHARPENING * (pattern - cv2.GaussianBlur(pattern, (0, 0), 1))
        return np.rint(TYPICAL_LEVEL + pattern).clip(0, 255).astype(np.uint8)[..., None]

    def temperatures(self) -> np.ndarray:
        """Return the crop in °C. Its frame must have had temperatures."""
        assert self.kelvin_per_grey is not None and self.neighbour_celsius is not None
        return self.neighbour_celsius + self.kelvin_per_grey * self.excess.astype(np.float32)

    def to_kelvin(self, greys: float) -> float | None:
        """Convert a difference in greys to kelvin, or return None if there are no temperatures."""
        return None if self.kelvin_per_grey is None else self.kelvin_per_grey * greys

    def rotated(self) -> "Crop":
        """Return the crop rotated by 180°."""
        return replace(self, excess=self.excess[::-1, ::-1])

    @cached_property
    def median_excess(self) -> float:
        """The excess of the module as a whole."""
        return float(np.median(self.excess[INTERIOR]))

    @cached_property
    def substring_excess(self) -> float:
        """The excess of its warmest lengthwise third, which one bypass diode serves."""
        thirds = np.array_split(self.excess[INTERIOR], 3, axis=1)
        return max(float(np.median(third)) for third in thirds)

    @cached_property
    def spot_excess(self) -> float:
        """The excess of its warmest spot, averaged over about one cell."""
        return float(cv2.blur(self.excess.astype(np.float32), (3, 3))[INTERIOR].max())


def cut(thermogram: Thermogram, outlines: np.ndarray) -> list[Crop]:
    """Return a crop for each of a frame's outlines, [N, 3, 2]."""
    if not len(outlines):
        return []
    faces = np.stack([rectify(thermogram.values, outline) for outline in outlines])
    levels = np.median(faces[INTERIOR], axis=(1, 2))
    gain = grey_gain(faces, thermogram.unit)
    has_celsius = thermogram.celsius is not None

    # Compare each module with its neighbours. A lone module is compared with itself.
    nearest = grid.nearest(outlines, NEIGHBOURS + 1)
    neighbours = nearest[:, 1:] if len(outlines) > 1 else nearest
    neighbour_levels = np.median(levels[neighbours], axis=1)
    spread = gain * float(np.median(np.abs(levels - neighbour_levels)))
    warm_threshold = max(gain * WARM_KELVIN if has_celsius else WARM_GREYS, WARM_SPREADS * spread)

    # A flight keeps the crops of all its frames, so they are stored in half precision.
    excesses = (gain * (faces - neighbour_levels[:, None, None])).clip(-3e4, 3e4).astype(np.float16)
    novelties = _novelties(gain * (faces - levels[:, None, None]), outlines)
    lifts = (gain * (levels - np.percentile(levels, COOL_PERCENTILE))).tolist()
    return [
        Crop(
            excess=excesses[index],
            warm_threshold=warm_threshold,
            kelvin_per_grey=1 / gain if has_celsius else None,
            neighbour_celsius=float(neighbour_levels[index]) if has_celsius else None,
            novelty=novelties[index],
            lift=lifts[index],
        )
        for index in range(len(outlines))
    ]


def rectify(image: np.ndarray, outline: np.ndarray) -> np.ndarray:
    """Resample one module of an image [H, W] or [H, W, C] to an upright HEIGHT × WIDTH.

    A large module is sampled finely and then averaged, so that no hot spot falls between samples.
    """
    oversampling = max(round(grid.sides(outline)[1] / HEIGHT), 1)
    size = (oversampling * WIDTH, oversampling * HEIGHT)
    axes = outline[1:].T * CROPPED_FRACTION * 2 / size
    to_image = np.column_stack([axes, outline[0] - axes @ geometry.centre(size)])
    flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
    face = cv2.warpAffine(image, to_image, size, flags=flags, borderMode=cv2.BORDER_REFLECT)
    return cv2.resize(face, (WIDTH, HEIGHT), interpolation=cv2.INTER_AREA)


def is_in_crop(outlines: np.ndarray, point: np.ndarray) -> np.ndarray:
    """Return for each outline [N, 3, 2] whether `rectify` cuts this point out with its module."""
    return np.asarray((2 * np.abs(grid.offsets(outlines, point)) < CROPPED_FRACTION).all(axis=-1))


def grey_gain(faces: np.ndarray, unit: str) -> float:
    """Return a frame's greys per unit, given its rectified modules [N, HEIGHT, WIDTH]."""
    texture = np.median(faces[:, 4:-4, 3:-3].std(axis=(1, 2)))
    return texture_gain(texture, unit)


def texture_gain(texture: float, unit: str) -> float:
    """Return the greys per unit that give this much texture the strength of a training crop's."""
    return float(np.clip(TYPICAL_TEXTURE / (texture + 1e-9), *GAIN_LIMITS[unit]))


def combine(views: Sequence[Crop]) -> Crop:
    """Merge several crops of one module by their pixelwise median.

    A fault stays on its module, while a glint moves with the camera, so the median removes glints.
    Of two middle values we take the lower one, because a glint only ever adds heat.
    """
    # Frames have different gains. With temperatures, bring the crops to a common one.
    grey_sizes = [view.kelvin_per_grey for view in views if view.kelvin_per_grey]
    kelvin_per_grey = neighbour_celsius = None
    gains = np.ones(len(views))
    if len(grey_sizes) == len(views):
        kelvin_per_grey = float(np.median(grey_sizes))
        neighbour_celsius = float(np.median([view.neighbour_celsius or 0 for view in views]))
        gains = np.array(grey_sizes) / kelvin_per_grey

    excesses = np.array([view.excess for view in views], np.float32) * gains[:, None, None]
    lower_middle = (len(views) - 1) // 2
    return Crop(
        excess=np.sort(excesses, axis=0)[lower_middle].astype(np.float32),
        warm_threshold=float(np.median(gains * [view.warm_threshold for view in views])),
        kelvin_per_grey=kelvin_per_grey,
        neighbour_celsius=neighbour_celsius,
        novelty=float(np.median([view.novelty for view in views])),
        lift=float(np.sort(gains * [view.lift for view in views])[lower_middle]),
    )


def _novelties(faces: np.ndarray, outlines: np.ndarray) -> list[float]:
    """Measure how far each face deviates from its peers' median, relative to the frame's norm.

    Peers lie side by side, so their junction boxes, clamps and rails are in the same places.
    """
    if len(faces) <= PEERS:
        return [np.inf] * len(faces)
    nearest = grid.nearest(outlines, 4 * PEERS)
    # A step along the long side, which leads to the next row, counts eight times.
    distances = np.abs(grid.offsets(outlines[:, None], outlines[nearest, 0])) @ [1, 8]
    peers = np.take_along_axis(nearest, np.argsort(distances, axis=1)[:, 1 : PEERS + 1], axis=1)

    smooth = uniform_filter(faces, (1, 3, 3))[INTERIOR]
    peer_median = np.sort(smooth[peers], axis=1)[:, PEERS // 2 - 1 : PEERS // 2 + 1].mean(axis=1)
    deviation = np.abs(smooth - peer_median.clip(-MAX_SHARED_GREYS, MAX_SHARED_GREYS))

    # Take the mean deviation, the largest inner one, and the largest of all. The last counts for
    # less, because a seam may intrude at the rim.
    measures = np.column_stack(
        [deviation.mean((1, 2)), deviation[:, 2:-2, 2:-2].max((1, 2)), deviation.max((1, 2))]
    )
    ratios = measures / np.clip(np.median(measures, axis=0), 1e-3, MAX_TYPICAL_DEVIATIONS)
    return (ratios * [1, 1, 0.6]).max(axis=1).tolist()
