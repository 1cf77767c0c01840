"""Applies an experiment's `exclude`, which leaves out invalid or pointless combinations.

A rule is a table of keys and values, and it matches the points that have all of those values.
Points are matched before they are checked, so an excluded point need not be valid.
"""

from collections.abc import Mapping
from typing import Any

from pvjax.config.schema import flatten
from pvjax.errors import InputError, unknown
from pvjax.sweep.configs import ELEMENT_KEY, config_of, resolved
from pvjax.sweep.experiment import Experiment, Settings, layered

VARIANT_KEY = "variant"
"""In a rule, this key takes a name of `[variants]`."""

_ABSENT = object()


def excluded_by_rule(experiment: Experiment, overrides: Settings) -> list[set[str]]:
    """Find the points that each rule of `exclude` leaves out.

    Args:
        experiment: The experiment, with its axes expanded.
        overrides: Settings that replace those of every variant, as from `--set`.

    Returns:
        For each rule, the names of the variants that it matches.

    Raises:
        InputError: A rule is empty, or has a key that no point has.
    """
    if not experiment.exclude:
        return []
    points = {}
    for name, changes in experiment.variants.items():
        points[name] = layered(experiment.settings, changes, overrides)
    defaults = _Defaults(experiment.name)

    matches = []
    for rule in map(flatten, experiment.exclude):
        if not rule:
            raise InputError(f"{experiment.name}: a rule of `exclude` is empty. Remove it.")
        names = set(points)
        for key, value in rule.items():
            if key == VARIANT_KEY:
                names &= {name for name in points if f"{name},".startswith(f"{value},")}
            else:
                names &= _points_with(key, value, points, defaults)
        matches.append(names)
    return matches


class _Defaults:
    """Looks up the settings that a point has without setting them, by its task and its model."""

    def __init__(self, experiment_name: str) -> None:
        self._where = experiment_name
        self._by_model: dict[str, Settings] = {}

    def of(self, point: Settings) -> Settings:
        """Return the default of every key, for the task and the model of this point."""
        model: Settings = {key: point[key] for key in ("task", "model.name") if key in point}
        if repr(model) not in self._by_model:
            try:
                settings = resolved(config_of(model, self._where))
            except InputError:  # The point is invalid. Unless it is excluded, the plan says so.
                settings = {}
            self._by_model[repr(model)] = settings
        return self._by_model[repr(model)]


def _points_with(
    key: str, value: Any, points: Mapping[str, Settings], defaults: _Defaults
) -> set[str]:
    """Name the points at which a key has this value, and refuse a key that none of them has."""
    names, is_known = set(), False
    for name, point in points.items():
        found = _look_up(key, point)
        if found is _ABSENT:
            found = _look_up(key, defaults.of(point))
        is_known = is_known or found is not _ABSENT
        if found == value:
            names.add(name)
    if not is_known:
        example = next(iter(points.values()))
        raise unknown("key in `exclude`", key, [VARIANT_KEY, *example | defaults.of(example)])
    return names


def _look_up(key: str, settings: Settings) -> Any:
    """Return a key's value, which may be an element of a list, or `_ABSENT`."""
    if key in settings:
        return settings[key]
    element = ELEMENT_KEY.fullmatch(key)
    if element is None:
        return _ABSENT
    try:
        value = settings[element["list"]]
        for index in element["indices"].split("."):
            value = value[int(index)]
    except (LookupError, TypeError):
        return _ABSENT
    return value
