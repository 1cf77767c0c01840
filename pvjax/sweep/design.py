"""Expands an experiment's axes into named variants.

Every named variant runs at every point of `[grid]`, at every sample of `[space]`, and at every
combination of `[tune]`. The result's name joins a word from each, as in
`cbam,depth=2,p007,learning_rate=0.01`.
"""

import itertools
import math
from dataclasses import dataclass, field
from typing import Any

from pvjax.config.schema import flatten
from pvjax.errors import InputError
from pvjax.sweep.configs import ELEMENT_KEY
from pvjax.sweep.experiment import Experiment, Settings, layered
from pvjax.sweep.sampling import sample_points

MAX_TRIALS = 100_000


@dataclass(frozen=True)
class _Point:
    """One combination of values, the words that it adds to a name, and a sample's number."""

    words: list[str] = field(default_factory=list)
    settings: Settings = field(default_factory=dict)
    number: int | None = None


def expanded(experiment: Experiment) -> Experiment:
    """Return the same experiment with nothing but named variants.

    Each variant's changes are given by dotted key. Under `[tune]`, each candidate becomes a
    variant, and `tuned` tells which belong together.

    Raises:
        InputError: The axes contradict each other, give too many trials, or repeat a name.
    """
    _check_axes(experiment)
    listed_keys = [*experiment.grid, *experiment.tune]
    named = [_Point([name], flatten(changes)) for name, changes in experiment.variants.items()]
    samples = []
    for number, values in sample_points(experiment).items():
        samples.append(_Point([f"p{number:03}"], flatten(values), number))

    variants: dict[str, Settings] = {}
    tuned, sampled = dict(experiment.tuned), dict(experiment.sampled)
    for variant, grid_point, sample, candidate in itertools.product(
        named or [_Point()],
        _combinations(experiment.grid, listed_keys),
        samples or [_Point()],
        _combinations(experiment.tune, listed_keys),
    ):
        words = [word for word in variant.words + grid_point.words + sample.words if word]
        name = ",".join(words + candidate.words) or experiment.name
        if name in variants:
            raise InputError(f"two variants of {experiment.name} are named {name}. Drop one.")
        on_axes = grid_point.settings | sample.settings | candidate.settings
        variants[name] = layered(variant.settings, on_axes)
        if experiment.tune:
            tuned[name] = ",".join(words) or experiment.name
        if sample.number is not None:
            sampled[name] = sample.number

    without_axes: dict[str, Any] = {"grid": {}, "space": {}, "samples": None, "tune": {}}
    expansion = {"variants": variants, "tuned": tuned, "sampled": sampled}
    return experiment.model_copy(update=without_axes | expansion)


def axis_keys(experiment: Experiment) -> list[str]:
    """Return the keys of `[grid]`, `[space]` and `[tune]`."""
    return [*experiment.grid, *experiment.space, *experiment.tune]


def check_trial_count(experiment: Experiment, count: int) -> None:
    """Raise an `InputError` if `count` trials are too many to plan."""
    if count > MAX_TRIALS:
        raise InputError(f"{experiment.name} has over {MAX_TRIALS:,} trials. Shrink it.")


def _check_axes(experiment: Experiment) -> None:
    """Refuse axes that cannot be expanded."""
    keys = axis_keys(experiment)
    for key in keys:
        if keys.count(key) > 1:
            raise InputError(f"{key} is in two of [grid], [space] and [tune]. Keep one.")
    if bool(experiment.space) != bool(experiment.samples):
        raise InputError(f"{experiment.name} needs both [space] and `samples`, or neither.")

    combinations = math.prod(len(values) for values in (experiment.grid | experiment.tune).values())
    variants = max(1, len(experiment.variants)) * combinations * (experiment.samples or 1)
    check_trial_count(experiment, variants * experiment.seeds)


def _combinations(axes: dict[str, list[Any]], listed_keys: list[str]) -> list[_Point]:
    """List every combination of the axes' values. No axes give one empty point."""
    points = []
    for values in itertools.product(*axes.values()):
        settings = dict(zip(axes, values, strict=True))
        words = [_word(key, value, listed_keys) for key, value in settings.items()]
        points.append(_Point(words, flatten(settings)))
    return points


def _word(key: str, value: Any, listed_keys: list[str]) -> str:
    """Name a value, as in `depth=2`, with its whole key only if another listed key ends alike."""
    text = "_".join(map(str, value)) if isinstance(value, list) else str(value)
    if element := ELEMENT_KEY.fullmatch(key):
        return f"{_last_word(element['list'])}.{element['indices']}={text}"
    ending_alike = [other for other in listed_keys if _last_word(other) == _last_word(key)]
    label = _last_word(key) if len(ending_alike) == 1 else key
    return text if label == "name" else f"{label}={text}"


def _last_word(key: str) -> str:
    """Return what follows the last dot of a key."""
    return key.rpartition(".")[2]
