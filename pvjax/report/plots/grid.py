"""The grid that a sweep's variants form, read from names such as `rising,depth=3`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from pvjax.report.variants import Variant, keys_of


@dataclass(frozen=True)
class Axis:
    """A setting that varies, with its values as they are written in the variants' names.

    The variants that the experiment names, such as `rising`, form an axis with an empty name.
    """

    name: str
    values: list[str]

    @property
    def numbers(self) -> list[float] | None:
        """The values as numbers, or None unless all of them are finite numbers."""
        try:
            numbers = [float(value) for value in self.values]
        except ValueError:
            return None
        return numbers if all(map(math.isfinite, numbers)) else None


@dataclass(frozen=True)
class Grid:
    """Variants arranged along axes.

    Attributes:
        axes: The settings that vary. A numeric one has its values in rising order.
        points: The variant at each combination of values that the sweep has.
    """

    axes: list[Axis]
    points: dict[tuple[str, ...], Variant]


def grid_of(variants: Sequence[Variant]) -> Grid | None:
    """Arrange variants other than ensembles as a grid, or return None if they form none."""
    trained = [variant for variant in variants if not variant.is_ensemble]
    all_settings = [_settings_in_name(variant.name) for variant in trained]
    names = keys_of(all_settings)
    if any(len(settings) < len(names) for settings in all_settings):
        return None

    axes = []
    for name in names:
        axis = Axis(name, list(dict.fromkeys(settings[name] for settings in all_settings)))
        if len(axis.values) > 1:
            axes.append(Axis(name, sorted(axis.values, key=float)) if axis.numbers else axis)
    points = {}
    for variant, settings in zip(trained, all_settings, strict=True):
        points[tuple(settings[axis.name] for axis in axes)] = variant
    return Grid(axes, points) if len(points) == len(trained) else None


def _settings_in_name(name: str) -> dict[str, str]:
    """Parse `rising,depth=3` into `{"": "rising", "depth": "3"}`."""
    words = name.split(",")
    settings = {"": ",".join(word for word in words if "=" not in word)}
    for word in words:
        if "=" in word:
            key, _, value = word.partition("=")
            settings[key] = value
    return settings
