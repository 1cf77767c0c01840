"""Work out the unit of the numbers in a thermal TIFF or 16-bit PNG, and convert them to °C."""

from dataclasses import dataclass

import numpy as np

from pvjax.thermal.flir import ZERO_CELSIUS

MEDIAN_RANGE = (-30, 100)
"""The range of an outdoor scene's median, in °C. At most one common unit puts a file in it."""
PLAUSIBLE_RANGE = (-100, 300)
"""The range of an outdoor scene from its 1st to its 99th percentile, in °C."""


@dataclass(frozen=True)
class Unit:
    """The meaning of a stored number.

    Attributes:
        scale: "celsius", "kelvin" or "fahrenheit".
        step: The degrees of that scale for which a stored 1 stands.
    """

    scale: str
    step: float = 1

    def celsius(self, values: np.ndarray) -> np.ndarray:
        """Convert stored numbers to °C."""
        degrees = values * self.step
        if self.scale == "fahrenheit":
            return (degrees - 32) / 1.8
        if self.scale == "kelvin":
            return degrees - ZERO_CELSIUS
        return degrees

    def __str__(self) -> str:
        symbol = {"celsius": "°C", "kelvin": "K", "fahrenheit": "°F"}[self.scale]
        return symbol if self.step == 1 else f"{self.step:g} {symbol} per count"


FRACTIONAL_UNITS = (Unit("celsius"), Unit("kelvin"))
INTEGER_UNITS = (Unit("kelvin", 0.04), Unit("kelvin", 0.01))
"""FLIR's two linear modes. A DJI XT2 writes the first."""


def is_picture(values: np.ndarray) -> bool:
    """Return whether 16-bit or float pixels are just a picture, and not measurements.

    A picture runs from 0 to 1, or has 8-bit levels that may have been scaled up to 16 bits.

    Args:
        values: The pixels that are not missing.
    """
    low, high = values.min(), values.max()
    if low < 0:
        return False
    if high <= 1:
        return True
    return any(high <= 255 * step and not (values % step).any() for step in (1, 257, 256))


def guess_unit(values: np.ndarray) -> Unit | None:
    """Return the common unit in which the pixels would be an outdoor scene, if there is one.

    Args:
        values: The pixels that are not missing.
    """
    percentiles = np.percentile(values, [1, 50, 99])
    has_fractions = (values % 1).any()
    for unit in FRACTIONAL_UNITS if has_fractions else INTEGER_UNITS:
        low, median, high = unit.celsius(percentiles)
        is_typical = MEDIAN_RANGE[0] < median < MEDIAN_RANGE[1]
        is_plausible = PLAUSIBLE_RANGE[0] < low and high < PLAUSIBLE_RANGE[1]
        if is_typical and is_plausible:
            return unit
    return None
