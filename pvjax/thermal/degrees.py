"""Rasters of measurements, as TIFFs and 16-bit PNGs hold them: which unit their numbers are in."""

from dataclasses import dataclass

import numpy as np

from pvjax.thermal.flir import ZERO_CELSIUS

TYPICAL = (-30, 100)
"""Where the median of an outdoor scene lies, in °C. No two of the usual units share a value."""
POSSIBLE = (-100, 300)
"""Where all but 1% at each end lies."""


@dataclass(frozen=True)
class Unit:
    """A stored 1 is `step` degrees of `scale`."""

    scale: str
    step: float = 1

    def celsius(self, values: np.ndarray) -> np.ndarray:
        degrees = values * self.step
        if self.scale == "fahrenheit":
            return (degrees - 32) / 1.8
        return degrees - ZERO_CELSIUS if self.scale == "kelvin" else degrees

    def __str__(self) -> str:
        symbol = {"celsius": "°C", "kelvin": "K", "fahrenheit": "°F"}[self.scale]
        return symbol if self.step == 1 else f"{self.step:g} {symbol} a count"


DEGREES = (Unit("celsius"), Unit("kelvin"))
COUNTS = (Unit("kelvin", 0.04), Unit("kelvin", 0.01))
"""FLIR's two linear modes: an XT2 writes the first."""


def is_picture(values: np.ndarray) -> bool:
    """Whether the known values of a wide type are an 8-bit picture, or one from 0 to 1."""
    low, high = values.min(), values.max()
    levels = (high <= 255 * step and not (values % step).any() for step in (1, 257, 256))
    return bool(low >= 0 and (high <= 1 or any(levels)))


def usual_unit(values: np.ndarray) -> Unit | None:
    """The one usual unit in which the known values are a scene on Earth, if there is one."""
    spread = np.percentile(values, [1, 50, 99])
    whole = not (values % 1).any()
    for unit in COUNTS if whole else DEGREES:
        low, median, high = unit.celsius(spread)
        if TYPICAL[0] < median < TYPICAL[1] and POSSIBLE[0] < low and high < POSSIBLE[1]:
            return unit
    return None
