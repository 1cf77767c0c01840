"""An experiment's variants: the named ones, times the grid, the samples and the tuned values."""

import hashlib
import itertools
import json
import math
import re
from typing import Any

from pvjax.config import plugins
from pvjax.config.schema import flatten, keys
from pvjax.errors import InputError, unknown
from pvjax.models.build import build, options_of
from pvjax.sweep.experiment import OWN_KEYS, SCALES, Experiment, Range, Settings, layered
from pvjax.tasks.config import TrialConfig
from pvjax.tasks.registry import all_keys, is_known, parse_config, schema_of

MAX_TRIALS = 100_000
SOBOL_BITS = 30
_ELEMENT = re.compile(r"(.+?)\.(\d+(?:\.\d+)*)")


def expanded(experiment: Experiment) -> Experiment:
    """The same experiment with nothing but named variants."""
    grid, space, tune = experiment.grid, experiment.space, experiment.tune
    axes = [*grid, *space, *tune]
    if twice := next((key for key in axes if axes.count(key) > 1), None):
        raise InputError(f"{twice} is in two of [grid], [space] and [tune]. Keep one.")
    if bool(space) != bool(experiment.samples):
        raise InputError(f"{experiment.name} needs both [space] and `samples`, or neither.")
    count = math.prod(map(len, [*grid.values(), *tune.values()])) * (experiment.samples or 1)
    if count * max(1, len(experiment.variants)) * experiment.seeds > MAX_TRIALS:
        raise InputError(f"{experiment.name} has over {MAX_TRIALS:,} trials. Shrink it.")

    named = {name: flatten(changes) for name, changes in experiment.variants.items()} or {"": {}}
    first = layered(experiment.settings, next(iter(named.values())))
    ends = [key.rpartition(".")[2] for key in [*grid, *tune]]
    variants, tuned = {}, dict(experiment.tuned)
    for (name, changes), (on_grid, point), (number, sample), (tuning, values) in itertools.product(
        named.items(), _points(grid, ends), _samples(experiment, first), _points(tune, ends)
    ):
        words = [word for word in (name, *on_grid, *number) if word]
        if (title := ",".join(words + tuning) or experiment.name) in variants:
            raise InputError(f"two variants of {experiment.name} are named {title}. Drop one.")
        variants[title] = layered(changes, point | sample | values)
        if tune:
            tuned[title] = ",".join(words) or experiment.name
    plain: dict[str, Any] = {"grid": {}, "space": {}, "samples": None, "tune": {}}
    return experiment.model_copy(update=plain | {"variants": variants, "tuned": tuned})


def config_of(settings: Settings, where: str) -> TrialConfig:
    """A key that ends in indices sets one element of a list, which may be a model's default."""
    elements = {key: found for key in settings if (found := _ELEMENT.fullmatch(key))}
    whole = {key: value for key, value in settings.items() if key not in elements}
    if not elements:
        return _parsed(whole, where)
    current = resolved(_parsed(whole, where))
    for key, found in elements.items():
        if found[1] not in current:  # An option that is a table, or a mistake that parsing names.
            whole[key] = settings[key]
            continue
        whole[found[1]] = branch = current[found[1]]
        *outer, last = map(int, found[2].split("."))
        try:
            for index in outer:
                branch = branch[index]
            branch[last] = settings[key]
        except (TypeError, LookupError):
            raise InputError(
                f"{where}: {key} is no element of {found[1]} = {current[found[1]]}. Set the whole "
                "list first, and count from 0."
            ) from None
    return _parsed(whole, where)


def resolved(config: TrialConfig) -> Settings:
    """Every setting as JSON data, with the model's defaults for the options that are not set."""
    settings = config.model_dump(mode="json")
    settings["model"]["options"] |= options_of(build(config.model.name, 2, config.model.options))
    return flatten(settings)


def _points(axes: dict[str, list[Any]], ends: list[str]) -> list[tuple[list[str], Settings]]:
    """Each combination, and the words that name it: the keys' last parts, where these suffice."""

    def word(key: str, value: Any) -> str:
        text = "_".join(map(str, value)) if isinstance(value, list) else str(value)
        end = key.rpartition(".")[2]
        if element := _ELEMENT.fullmatch(key):
            return f"{element[1].rpartition('.')[2]}.{element[2]}={text}"
        label = end if ends.count(end) == 1 else key
        return text if label == "name" else f"{label}={text}"

    points = (dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values()))
    return [(list(itertools.starmap(word, point.items())), flatten(point)) for point in points]


def _samples(experiment: Experiment, base: Settings) -> list[tuple[list[str], Settings]]:
    """The first points of a Sobol sequence, without those that repeat an earlier one.

    Each axis is scrambled by a digital shift that its key seeds. SciPy's own scrambling may change
    with its version, and a sweep has to find its points again.
    """
    if not experiment.samples:
        return [([], {})]
    from scipy.stats import qmc  # It is slow to import.

    sobol = qmc.Sobol(len(experiment.space), scramble=False, bits=SOBOL_BITS)
    unit = sobol.random_base2((experiment.samples - 1).bit_length())[: experiment.samples]
    columns = []
    for (key, axis), column in zip(experiment.space.items(), unit.T, strict=True):
        shift = int.from_bytes(hashlib.sha256(key.encode()).digest()[:4]) >> (32 - SOBOL_BITS)
        fractions = [(int(x * 2**SOBOL_BITS) ^ shift) / 2**SOBOL_BITS for x in column]
        if isinstance(axis, Range):
            whole = _takes_integers(key, axis, base)
            columns.append([axis.at(fraction, whole) for fraction in fractions])
        else:
            columns.append([axis[int(fraction * len(axis))] for fraction in fractions])
    points: dict[str, tuple[list[str], Settings]] = {}
    for number, values in enumerate(zip(*columns, strict=True)):
        point = flatten(dict(zip(experiment.space, values, strict=True)))
        points.setdefault(repr(values), ([f"p{number:03}"], point))
    return list(points.values())


def _takes_integers(key: str, axis: Range, base: Settings) -> bool:
    """The key decides, and not how the bounds are written: a ratio from 0 to 1 is continuous."""

    def takes(value: float) -> bool:
        try:
            resolved(config_of(layered(base, {key: value}), "[space]"))
        except InputError:
            return False
        return True

    low, high = math.ceil(axis.min), math.floor(axis.max)
    return low <= high and not takes(low + 0.5 if low < high else axis.at(0.37)) and takes(low)


def _parsed(settings: Settings, where: str) -> TrialConfig:
    for key in plugins.KEYS:
        plugins.import_named(settings.get(key), key)
    schema = schema_of(task) if is_known(task := str(settings.get("task"))) else TrialConfig
    known = [key.split(".") for key in {**all_keys(), **keys(schema)}]
    sections, ends = dict.fromkeys(words[0] for words in known), {words[-1] for words in known}
    for key in settings:
        # For a setting without its section, the config's own error names the full key.
        if (first := key.partition(".")[0]) not in sections and key not in ends:
            valid = [*sections, *OWN_KEYS, *SCALES, "extends"]
            raise InputError(f"{where}: in {key}, {unknown('key', first, valid)}")
    config = parse_config(settings, where)
    try:
        json.dumps(config.model.options)
    except TypeError as error:
        raise InputError(
            f"{where}: model.options cannot be stored ({error}). Give numbers and text, or "
            "register a module that has this value."
        ) from None
    return config
