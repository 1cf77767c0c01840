"""The settings in which trials differ, read from their stored configs."""

from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from pvjax.config.schema import flatten
from pvjax.report.results import TrialResult
from pvjax.report.variants import keys_of

Columns = dict[str, list[Hashable]]
"""By dotted key, a value for each trial. None is a module's own default."""

MOST_LEVELS = 12
"""A setting with more values is a range, and no longer a list of choices."""
_REPEATS = ("seed", "data.fold")
_PATHS = ("data.source", "data.labels")


def varying(trials: Sequence[TrialResult], axes: Collection[str] = ()) -> Columns:
    """A list is taken apart if `axes` names its elements, or if it has too many values to list.

    Trials may come from different releases, so a key that one lacks is not counted as a
    difference, unless it is an option. Nor is a path, where the data is the same.
    """
    configs = [flatten(trial.settings) for trial in trials]
    one_source = len({(t.data.name, t.data.fingerprint) for t in trials if t.data}) < 2
    columns: Columns = {}
    for key in keys_of(configs):
        if key in _REPEATS or key.startswith("run.") or (one_source and key in _PATHS):
            continue
        if len({_hashable(c.get(key)) for c in configs if key in c or "options." in key}) < 2:
            continue
        values = [_hashable(config.get(key)) for config in configs]
        by_element = any(axis.rpartition(".")[0] == key for axis in axes) or (
            key not in axes and len(set(values)) > MOST_LEVELS
        )
        lists = [value for value in values if isinstance(value, tuple)]
        if by_element and len(lists) == len(values) and len(set(map(len, lists))) == 1:
            elements = enumerate(zip(*lists, strict=True))
            columns |= {f"{key}.{i}": list(own) for i, own in elements if len(set(own)) > 1}
        else:
            columns[key] = values
    return columns


def value_of(trial: TrialResult, key: str) -> Hashable:
    value: Any = trial.settings
    for word in key.split("."):
        if isinstance(value, list):
            value = {str(index): element for index, element in enumerate(value)}
        value = value.get(word) if isinstance(value, dict) else None
    return _hashable(value)


def short_names(keys: Iterable[str]) -> dict[str, str]:
    """`depth` for model.options.depth and `ratios.0` for an element, unless two would be alike."""
    words = {key: key.split(".") for key in keys}
    ends = {
        key: ".".join(own[-2:] if own[-1].isdigit() else own[-1:]) for key, own in words.items()
    }
    short = [*ends.values(), "name"]
    return {k: k.removesuffix(".name") if short.count(end) > 1 else end for k, end in ends.items()}


def value_text(value: Hashable) -> str:
    if isinstance(value, tuple):
        return ", ".join(map(value_text, value)) or "none"
    if isinstance(value, float):
        return f"{float(f'{value:.3g}'):g}"
    if isinstance(value, bool):
        return str(value).lower()
    return "default" if value is None else str(value)


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def on_log_scale(numbers: Sequence[float]) -> bool:
    """Whether distinct, rising numbers lie much more evenly on a logarithmic axis."""

    def unevenness(places: np.ndarray) -> float:
        return np.abs(places - np.linspace(places[0], places[-1], len(places))).max() / np.ptp(
            places
        )

    if len(numbers) < 3 or numbers[0] <= 0:
        return False
    return bool(unevenness(np.log(numbers)) < unevenness(np.array(numbers)) / 2)


def _hashable(value: Any) -> Hashable:
    if isinstance(value, dict | list | tuple):
        return tuple(map(_hashable, value.items() if isinstance(value, dict) else value))
    return value
