"""Draws the points of an experiment's `[space]` from a Sobol sequence.

The sequence is fixed, so a sweep finds its points again, and asking for more only adds points.
A stored sweep keeps the version of the sampler that it began with:

- Version 1 gave the axes the first dimensions of the sequence. Some of those move together in a
  small sweep: in 16 points, the first and the sixth are correlated at 0.75.
- Version 2 uses `DIMENSIONS`, and samples integers for a function's `int` arguments.
"""

import hashlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pvjax.config import plugins
from pvjax.config.schema import flatten
from pvjax.errors import InputError
from pvjax.sweep.configs import config_of, resolved
from pvjax.sweep.experiment import Experiment, Range, Settings, layered
from pvjax.train.factories import takes_whole_number

SOBOL_BITS = 30

# fmt: off
DIMENSIONS = (
    0, 1, 828, 688, 401, 833, 429, 531, 132, 406, 268, 977, 846, 1013, 176, 953,
    603, 618, 628, 703, 78, 585, 710, 982, 373, 597, 488, 219, 188, 670, 329, 183,
)
# fmt: on
"""The dimension of the Sobol sequence for the first axis, the second, and so on.

Each was picked from the first 1,024 to overlap least with those before it. In 2ᵐ points, any two
of the first 2ᵐ⁻¹ take their low and high halves in all four combinations equally often, and their
correlation is at most 1/4. Scrambling would not do this, as it only swaps an axis's halves.
"""

CONFOUNDED_CORRELATION = 0.5
"""From this rank correlation on, the effects of two axes are hard to tell apart."""


@dataclass(frozen=True)
class Confounding:
    """Two axes that move together in the sampled points.

    Attributes:
        keys: The two axes.
        correlation: The absolute correlation of their ranks.
    """

    keys: tuple[str, str]
    correlation: float


def sample_points(experiment: Experiment) -> dict[int, Settings]:
    """Draw `experiment.samples` points from `experiment.space`.

    Returns:
        Each point's value on each axis, by its number in the sequence. A point that repeats an
        earlier one is left out, so the numbers may have gaps.
    """
    if not experiment.samples:
        return {}
    fractions = _unit_points(list(experiment.space), experiment.samples, experiment.sampler)

    columns = []
    for (key, axis), column in zip(experiment.space.items(), fractions.T.tolist(), strict=True):
        if isinstance(axis, Range):
            integer = _takes_integers(key, axis, experiment)
            columns.append([axis.at(fraction, integer) for fraction in column])
        else:
            columns.append([axis[int(fraction * len(axis))] for fraction in column])

    points, seen = {}, set()
    for number, values in enumerate(zip(*columns, strict=True)):
        if repr(values) not in seen:
            seen.add(repr(values))
            points[number] = dict(zip(experiment.space, values, strict=True))
    return points


def confounded_axes(experiment: Experiment) -> list[Confounding]:
    """Find the pairs of sampled axes whose effects the points cannot tell apart, worst first."""
    points = sample_points(experiment).values()
    ranks = {}
    for key, axis in experiment.space.items():
        positions = [p[key] if isinstance(axis, Range) else axis.index(p[key]) for p in points]
        if len(set(positions)) > 1:
            ranks[key] = np.unique(positions, return_inverse=True)[1]

    pairs = []
    for first, second in itertools.combinations(ranks, 2):
        correlation = abs(np.corrcoef(ranks[first], ranks[second])[0, 1])
        if correlation >= CONFOUNDED_CORRELATION:
            pairs.append(Confounding((first, second), float(correlation)))
    return sorted(pairs, key=lambda pair: -round(pair.correlation, 6))


def _unit_points(keys: Sequence[str], count: int, sampler: int) -> np.ndarray:
    """Return the first points of the sequence, as `[count, len(keys)]` fractions in [0, 1)."""
    from scipy.stats import qmc  # It is slow to import, and most sweeps sample nothing.

    dimensions = list(range(len(keys)))
    if sampler > 1:
        dimensions = [*DIMENSIONS, *range(1024, 1024 + len(keys))][: len(keys)]

    # SciPy also draws the dimensions that we skip, so take small blocks and keep only ours.
    sobol = qmc.Sobol(max(dimensions) + 1, scramble=False, bits=SOBOL_BITS)
    blocks = [sobol.random(256)[:, dimensions] for _ in range(math.ceil(count / 256))]
    digits = (np.concatenate(blocks)[:count] * 2**SOBOL_BITS).astype(np.int64)

    # Each key seeds a digital shift of its axis. SciPy's scrambling may change with its version.
    shifts = []
    for key in keys:
        seed = int.from_bytes(hashlib.sha256(key.encode()).digest()[:4])
        shifts.append(seed >> (32 - SOBOL_BITS))
    return (digits ^ np.array(shifts)) / 2**SOBOL_BITS


def _takes_integers(key: str, axis: Range, experiment: Experiment) -> bool:
    """Tell whether the setting takes only integers. How its bounds are written does not count."""
    low, high = math.ceil(axis.min), math.floor(axis.max)
    if low > high:
        return False
    non_integer = low + 0.5 if low < high else axis.at(0.37)

    for settings in _example_settings(experiment):
        if _is_valid(layered(settings, {key: low})):
            if not _is_valid(layered(settings, {key: non_integer})):
                return True
            if experiment.sampler > 1 and _is_integer_argument(key, settings):
                return True
    return False


def _example_settings(experiment: Experiment) -> list[Settings]:
    """List the settings in which to try a sampled value: each variant, and each listed value."""
    variants = [flatten(changes) for changes in experiment.variants.values()] or [{}]
    examples = [layered(experiment.settings, changes) for changes in variants]
    if experiment.sampler == 1:
        return examples[:1]

    # Another axis may choose the model or the function whose option is sampled.
    for key, axis in (experiment.grid | experiment.space | experiment.tune).items():
        if key in plugins.KEYS and isinstance(axis, list):
            examples += [layered(examples[0], {key: value}) for value in axis]
    return examples


def _is_valid(settings: Settings) -> bool:
    """Tell whether these settings give a config and a model."""
    try:
        resolved(config_of(settings, "[space]"))
    except InputError:
        return False
    return True


def _is_integer_argument(key: str, settings: Settings) -> bool:
    """Tell whether a key such as `train.optimizer_options.warmup_steps` is annotated as `int`."""
    table, _, argument = key.rpartition(".")
    if not table.endswith("_options"):
        return False
    code = plugins.imported(str(settings.get(table.removesuffix("_options"))))
    return callable(code) and takes_whole_number(code, argument)
