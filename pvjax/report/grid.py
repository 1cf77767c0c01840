"""The grid that a sweep's variants form, read from their names: `rising,depth=3`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from pvjax.report.variants import Variant, keys_of


@dataclass(frozen=True)
class Axis:
    """A setting that varies. The named variants form an axis whose name is empty."""

    name: str
    values: list[str]

    @property
    def numbers(self) -> list[float] | None:
        try:
            numbers = [float(value) for value in self.values]
        except ValueError:
            return None
        return numbers if all(map(math.isfinite, numbers)) else None


@dataclass(frozen=True)
class Grid:
    """`points` holds the variant at each combination of the axes' values."""

    axes: list[Axis]
    points: dict[tuple[str, ...], Variant]


def grid_of(variants: Sequence[Variant]) -> Grid | None:
    """None unless each variant is a point of its own. Ensembles are no part of a grid."""
    single = [variant for variant in variants if not variant.trials[0].members]
    settings = [_settings(variant.name) for variant in single]
    names = keys_of(settings)
    if any(len(own) < len(names) for own in settings):
        return None
    axes = [Axis(name, keys_of([own[name]] for own in settings)) for name in names]
    axes = [_ordered(axis) for axis in axes if len(axis.values) > 1]
    places = [tuple(own[axis.name] for axis in axes) for own in settings]
    points = dict(zip(places, single, strict=True))
    return Grid(axes, points) if len(points) == len(single) else None


def _settings(name: str) -> dict[str, str]:
    words = name.split(",")
    plain = ",".join(word for word in words if "=" not in word)
    return {"": plain} | dict(word.split("=", 1) for word in words if "=" in word)


def _ordered(axis: Axis) -> Axis:
    return Axis(axis.name, sorted(axis.values, key=float)) if axis.numbers else axis
