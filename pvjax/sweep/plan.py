"""An experiment, expanded into checked trials."""

import functools
import hashlib
import itertools
import json
import math
import re
from collections.abc import Sequence
from typing import Any

from pydantic import BaseModel, Field

from pvjax.config import plugins
from pvjax.config.schema import flatten, keys
from pvjax.errors import InputError, unknown
from pvjax.sweep.experiment import OWN_KEYS, SCALES, Experiment, Settings
from pvjax.tasks.config import TrialConfig
from pvjax.tasks.registry import all_keys, is_known, parse_config, schema_of, task_class

MAX_TRIALS = 100_000


class Trial(BaseModel):
    """A variant on one seed and fold, or an ensemble, which has the config of its first member.

    `settings` is the config as plain data, so that a report needs none of the user's classes.
    """

    name: str
    dir: str
    settings: dict[str, Any] = Field(alias="config")
    members: list[str] = []

    @functools.cached_property
    def config(self) -> TrialConfig:
        return parse_config(self.settings, "sweep.json")

    @property
    def fold(self) -> int | None:
        return self.config.data.fold if self.config.data.folds else None


def plan(experiment: Experiment, overrides: Settings) -> list[Trial]:
    """Every trial, seed by seed, so that a whole table comes early; then the ensembles."""
    variants = expand(experiment)
    if len(variants) * experiment.seeds > MAX_TRIALS:
        raise InputError(f"{experiment.name} has over {MAX_TRIALS:,} trials. Shrink it.")
    trials = []
    for name, changes in variants.items():
        settings = experiment.settings | changes | overrides
        config = _config(settings, f"{experiment.name}, variant {name}" if changes else name)
        every_fold = config.data.folds and "data.fold" not in settings
        folds = range(config.data.folds or 0) if every_fold else [config.data.fold]
        for seed, fold in itertools.product(range(experiment.seeds), folds):
            data = config.data.model_copy(update={"fold": fold})
            repeat = config.model_copy(update={"seed": config.seed + seed, "data": data})
            trials.append(_trial(name, repeat))
    trials.sort(key=lambda trial: (trial.config.seed, trial.fold or 0))
    trials += _ensembles(experiment, trials)

    names = list(dict.fromkeys(trial.name for trial in trials))
    if experiment.reference and experiment.reference not in names:
        raise unknown("reference", experiment.reference, names)
    if len({trial.dir.casefold() for trial in trials}) < len(trials):
        raise InputError(f"two trials of {experiment.name} have one name. Rename a variant.")
    return trials


def select(trials: list[Trial], only: Sequence[str], shard: str | None) -> list[Trial]:
    """The trials named by variant or folder, and of those every N-th from the I-th on."""
    known = dict.fromkeys([trial.name for trial in trials] + [trial.dir for trial in trials])
    for name in only:
        if name not in known:
            raise unknown("trial", name, known)
    chosen = [t for t in trials if not only or t.name in only or t.dir in only]
    members = {member for trial in chosen for member in trial.members}
    wanted = members | {trial.dir for trial in chosen}
    single = [trial for trial in trials if trial.dir in wanted and not trial.members]
    if shard is None:
        return single
    match = re.fullmatch(r"(\d+)/(\d+)", shard)
    if not match or int(match[1]) >= int(match[2]):
        raise InputError(f"--shard {shard} is not valid. Give I/N with I from 0 to N − 1, as 0/4.")
    return single[int(match[1]) :: int(match[2])]


def sibling(trials: list[Trial], trial: Trial, reference: str) -> Trial:
    """The trial that `@variant` means: of the same fold, and of the same seed if there is one."""
    names = list(dict.fromkeys(t.name for t in trials if not t.members))
    earlier = names[: names.index(trial.name)]
    if reference[1:] not in earlier:
        raise unknown(f"variant before {trial.name}", reference[1:], earlier)
    return min(
        (other for other in trials if other.name == reference[1:]),
        key=lambda other: (other.fold != trial.fold, other.config.seed != trial.config.seed),
    )


def expand(experiment: Experiment) -> dict[str, Settings]:
    """The named variants, times the grid."""
    named = {name: flatten(changes) for name, changes in experiment.variants.items()}
    grid = experiment.grid
    if math.prod(map(len, grid.values())) > MAX_TRIALS:
        raise InputError(
            f"the grid of {experiment.name} has over {MAX_TRIALS:,} points. Shrink it."
        )
    ends = [key.rpartition(".")[2] for key in grid]
    labels = [end if ends.count(end) == 1 else key for key, end in zip(grid, ends, strict=True)]
    variants = {}
    for name, changes in (named or {"": {}}).items():
        for values in itertools.product(*grid.values()):
            words = [_word(*pair) for pair in zip(labels, values, strict=True)]
            title = ",".join(filter(None, [name, *words])) or experiment.name
            variants[title] = changes | flatten(dict(zip(grid, values, strict=True)))
    return variants


def _word(label: str, value: Any) -> str:
    text = "_".join(map(str, value)) if isinstance(value, list) else str(value)
    return text if label == "name" else f"{label}={text}"


def _config(settings: Settings, where: str) -> TrialConfig:
    for key in plugins.KEYS:
        plugins.import_named(settings.get(key), key)
    schema = schema_of(task) if is_known(task := str(settings.get("task"))) else TrialConfig
    known = [key.split(".") for key in {**all_keys(), **keys(schema)}]
    for key in settings:
        first = key.partition(".")[0]
        # For a setting without its section, the config's own error names the full key.
        if not any(first == words[0] or key == words[-1] for words in known):
            valid = [*dict.fromkeys(words[0] for words in known), *OWN_KEYS, *SCALES, "extends"]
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


def _trial(name: str, config: TrialConfig, members: Sequence[str] = ()) -> Trial:
    safe = re.sub(r"[^\w=,+.-]", "_", name).lstrip(".-")[:60]
    if safe != name:
        safe += "-" + hashlib.sha256(name.encode()).hexdigest()[:6]
    fold = f"_fold{config.data.fold}" if config.data.folds else ""
    kind = "_ensemble" * (not safe.endswith("ensemble")) if members else f"_seed{config.seed}"
    settings = config.model_dump(mode="json")
    trial = Trial(name=name, dir=safe + kind + fold, config=settings, members=list(members))
    trial.config = config
    return trial


def _ensembles(experiment: Experiment, trials: list[Trial]) -> list[Trial]:
    """For each fold, all the seeds of the listed variants."""
    ensembles, names = [], dict.fromkeys(trial.name for trial in trials)
    for name, variants in experiment.ensembles.items():
        if name in names:
            raise InputError(f"the ensemble {name} has a variant's name. Rename one of them.")
        for variant in variants:
            if variant not in names:
                raise unknown(f"variant in ensembles.{name}", variant, names)
        for fold in dict.fromkeys(trial.fold for trial in trials):
            members = [t for t in trials if t.name in variants and t.fold == fold]
            if len(members) < 2:
                continue
            config = members[0].config
            splits = {member.config.data.model_dump_json(exclude=_FREE) for member in members}
            if len(splits) > 1 or not task_class(config.task).ensembles:
                raise InputError(f"ensembles.{name} must list classifiers with one data split.")
            ensembles.append(_trial(name, config, [member.dir for member in members]))
    return ensembles


_FREE = {"size", "max_side", "channels", "temperatures", "balance", "fill_to", "max_train"}
