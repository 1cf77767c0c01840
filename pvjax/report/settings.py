"""The settings in which trials differ, read from their stored configs, and how to print them."""

from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from pvjax.config.schema import flatten
from pvjax.report.results import TrialResult
from pvjax.report.variants import keys_of

Columns = dict[str, list[Hashable]]
"""A value for each trial, by the setting's dotted key. None stands for a module's default."""

MAX_LEVELS = 12
"""A setting with more distinct values is treated as a range, and not as a list of choices."""
_RUN_KEYS = ("seed", "data.fold")
_PATH_KEYS = ("data.source", "data.labels")
_MEASURING_KEYS = ("test.metrics", "test.recall", "test.healthy", "test.sources.")


def varying(trials: Sequence[TrialResult], axes: Collection[str] = ()) -> Columns:
    """Find the settings that differ between trials.

    The seed, the fold and the `run` keys do not count. Neither does a path where the data is the
    same, nor a key that only some trials store, since they may come from different releases. The
    `test` keys that only measure count only as axes, since only finished trials follow a change.

    Args:
        trials: The trials to compare.
        axes: The keys that the sweep varies. A list, such as `ratios`, is split into a column per
            element if these name its elements, or if it has too many values to list.

    Returns:
        A column for each such setting, with a value per trial.
    """
    configs = [flatten(trial.settings) for trial in trials]
    datasets = {(trial.data.name, trial.data.fingerprint) for trial in trials if trial.data}
    ignored = _RUN_KEYS if len(datasets) > 1 else _RUN_KEYS + _PATH_KEYS

    columns: Columns = {}
    for key in keys_of(configs):
        if key in ignored or key.startswith("run."):
            continue
        if key.startswith(_MEASURING_KEYS) and key not in axes:
            continue
        # An option that is absent has the module's default, which is a value like any other.
        storing = [config for config in configs if key in config or "options." in key]
        if len({_hashable(config.get(key)) for config in storing}) < 2:
            continue
        values = [_hashable(config.get(key)) for config in configs]
        elements_are_axes = any(axis.rpartition(".")[0] == key for axis in axes)
        is_too_varied = key not in axes and len(set(values)) > MAX_LEVELS
        if elements_are_axes or is_too_varied:
            columns |= _by_element(key, values)
        else:
            columns[key] = values
    return columns


def _by_element(key: str, values: list[Hashable]) -> Columns:
    """Split lists of one length into a column per element that varies. Others stay whole."""
    lists = [value for value in values if isinstance(value, tuple)]
    if len(lists) < len(values) or len(set(map(len, lists))) > 1:
        return {key: values}
    columns: Columns = {}
    for index, elements in enumerate(zip(*lists, strict=True)):
        if len(set(elements)) > 1:
            columns[f"{key}.{index}"] = list(elements)
    return columns


def value_of(trial: TrialResult, key: str) -> Hashable:
    """Look up a dotted key in a trial's settings."""
    return setting_in(trial.settings, key)


def setting_in(settings: dict[str, Any], key: str) -> Hashable:
    """Look up a dotted key, such as `model.options.ratios.0`. An absent one gives None."""
    value: Any = settings
    for word in key.split("."):
        if isinstance(value, list):
            value = {str(index): element for index, element in enumerate(value)}
        value = value.get(word) if isinstance(value, dict) else None
    return _hashable(value)


def short_names(keys: Iterable[str]) -> dict[str, str]:
    """Shorten each dotted key to its last word, unless that would be ambiguous.

    `model.options.depth` becomes `depth`, `model.options.ratios.0` becomes `ratios.0`, and
    `model.name` becomes `model`.
    """
    endings = {}
    for key in keys:
        words = key.split(".")
        endings[key] = ".".join(words[-2:]) if words[-1].isdigit() else words[-1]
    all_endings = list(endings.values())
    names = {}
    for key, ending in endings.items():
        is_ambiguous = ending == "name" or all_endings.count(ending) > 1
        names[key] = key.removesuffix(".name") if is_ambiguous else ending
    return names


def value_text(value: Hashable) -> str:
    """Format a setting's value for a table, with three significant digits for a float."""
    if isinstance(value, tuple):
        return ", ".join(map(value_text, value)) or "none"
    if isinstance(value, float):
        rounded = float(f"{value:.3g}")
        return f"{rounded:g}"
    if isinstance(value, bool):
        return str(value).lower()
    return "default" if value is None else str(value)


def is_number(value: object) -> bool:
    """Tell whether a value is an integer or a float. A bool is neither."""
    return isinstance(value, int | float) and not isinstance(value, bool)


def on_log_scale(numbers: Sequence[float]) -> bool:
    """Tell whether distinct, rising numbers lie much more evenly on a logarithmic axis."""
    if len(numbers) < 3 or numbers[0] <= 0:
        return False
    return _unevenness(np.log(numbers)) < _unevenness(np.array(numbers)) / 2


def _unevenness(positions: np.ndarray) -> float:
    """Measure the largest distance from even spacing, as a fraction of the whole range."""
    even = np.linspace(positions[0], positions[-1], len(positions))
    return float(np.abs(positions - even).max() / np.ptp(positions))


def _hashable(value: Any) -> Hashable:
    """Turn lists and dictionaries into nested tuples, so that values can go into sets."""
    if isinstance(value, dict):
        return tuple(map(_hashable, value.items()))
    if isinstance(value, list | tuple):
        return tuple(map(_hashable, value))
    return value
