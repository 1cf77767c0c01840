"""An experiment, expanded into checked trials."""

import fnmatch
import functools
import hashlib
import itertools
import re
from collections.abc import Iterable, Sequence
from typing import Any

from pydantic import BaseModel, Field

from pvjax.errors import InputError, unknown
from pvjax.sweep.design import MAX_TRIALS, config_of, expanded
from pvjax.sweep.experiment import Experiment, Settings, layered
from pvjax.tasks.config import TrialConfig
from pvjax.tasks.registry import parse_config, task_class
from pvjax.weights.fingerprint import Fingerprint


class Trial(BaseModel):
    """A variant on one seed and fold, or an ensemble, which has the config of its first member.

    `settings` is the config as plain data, so that a report needs none of the user's classes.
    Under `[tune]`, `name` is a candidate's, and `variant` is that name without the tuned values.
    `inputs` and `code` are the rest of what decides its result: see `identity`.
    """

    name: str
    dir: str
    settings: dict[str, Any] = Field(alias="config")
    members: list[str] = []
    variant: str | None = None
    inputs: dict[str, str] = {}
    code: Fingerprint | None = None

    @functools.cached_property
    def config(self) -> TrialConfig:
        return parse_config(self.settings, "sweep.json")

    @property
    def fold(self) -> int | None:
        return self.settings["data"]["fold"] if self.settings["data"]["folds"] else None

    @property
    def place(self) -> tuple[str, int | None, int | None]:
        """Its name, seed and fold, which no other trial of a sweep has."""
        return self.name, None if self.members else self.settings["seed"], self.fold


def plan(experiment: Experiment, overrides: Settings) -> list[Trial]:
    """Every trial, seed by seed, so that a whole table comes early; then the ensembles.

    With `run.keep = "best"` they go variant by variant, so that few wait to be judged.
    """
    experiment, trials = expanded(experiment), list[Trial]()
    for name, changes in experiment.variants.items():
        settings = layered(experiment.settings, changes, overrides)
        config = config_of(settings, f"{experiment.name}, variant {name}" if changes else name)
        every_fold = config.data.folds and "data.fold" not in settings
        folds = range(config.data.folds or 0) if every_fold else [config.data.fold]
        if len(trials) + experiment.seeds * len(folds) > MAX_TRIALS:
            raise InputError(f"{experiment.name} has over {MAX_TRIALS:,} trials. Shrink it.")
        for seed, fold in itertools.product(range(experiment.seeds), folds):
            data = config.data.model_copy(update={"fold": fold})
            repeat = config.model_copy(update={"seed": config.seed + seed, "data": data})
            trials.append(_trial(name, repeat, variant=experiment.tuned.get(name)))
    if experiment.tuned and (experiment.ensembles or needed(trials)):
        raise InputError(
            "[tune] leaves open which trials a variant has, so it cannot go with ensembles or "
            "@variant. Tune first, and then set the values that won."
        )
    if all(trial.config.run.keep == "all" for trial in trials):
        trials.sort(key=lambda trial: (trial.config.seed, trial.fold or 0))
    else:
        trials = _keeping(trials, needed(trials).union(*experiment.ensembles.values()))
    trials += _ensembles(experiment, trials)

    names = list(dict.fromkeys(trial.variant or trial.name for trial in trials))
    if experiment.reference and experiment.reference not in names:
        raise unknown("reference", experiment.reference, names)
    words = dict.fromkeys(word for t in trials for word in (t.name, *t.name.split(",")))
    for label in experiment.labels if "labels" not in experiment.shipped else ():
        if label not in words and label not in names:
            raise unknown("variant in [labels]", label, words)
    if len({trial.dir.casefold() for trial in trials}) < len(trials):
        raise InputError(f"two trials of {experiment.name} have one name. Rename a variant.")
    return trials


def one_of_each(trials: Iterable[Trial]) -> dict[str, Trial]:
    """The first trial of each name, ensembles aside."""
    first: dict[str, Trial] = {}
    for trial in trials:
        if not trial.members:
            first.setdefault(trial.name, trial)
    return first


def needed(trials: Sequence[Trial]) -> set[str]:
    """The variants whose models these trials read as `@variant`."""
    models = (m for t in one_of_each(trials).values() for m in t.config.earlier_models.values())
    return {model[1:] for model in models if model.startswith("@")}


def select(trials: list[Trial], only: Sequence[str], shard: str | None) -> list[Trial]:
    """Those whose variant or folder matches a pattern, and of them every N-th from the I-th."""
    known = dict.fromkeys(name for t in trials for name in (t.variant or t.name, t.name, t.dir))
    named = set()
    for pattern in only:
        found = (
            [n for n in known if fnmatch.fnmatchcase(n, pattern)] if pattern not in known else []
        )
        if not found and pattern not in known:
            raise unknown("trial", pattern, known)
        named |= {pattern, *found}
    chosen = [t for t in trials if not only or not named.isdisjoint((t.variant, t.name, t.dir))]
    members = {member for trial in chosen for member in trial.members}
    wanted = members | {trial.dir for trial in chosen}
    single = [trial for trial in trials if trial.dir in wanted and not trial.members]
    if shard is None:
        return single
    match = re.fullmatch(r"(\d+)/(\d+)", shard)
    if not match or int(match[1]) >= int(match[2]):
        raise InputError(f"--shard {shard} is not valid. Give I/N with I from 0 to N − 1, as 0/4.")
    return single[int(match[1]) :: int(match[2])]


def needs(trials: list[Trial], trial: Trial) -> dict[str, Trial]:
    """The trials whose models this one reads, by their `@variant`."""
    names = [model for model in trial.config.earlier_models.values() if model.startswith("@")]
    return {name: sibling(trials, trial, name) for name in names}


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


def _trial(
    name: str, config: TrialConfig, members: Sequence[str] = (), variant: str | None = None
) -> Trial:
    safe = re.sub(r"[^\w=,+.-]", "_", name).lstrip(".-")[:60]
    if safe != name:
        safe += "-" + hashlib.sha256(name.encode()).hexdigest()[:6]
    fold = f"_fold{config.data.fold}" if config.data.folds else ""
    kind = "_ensemble" * (not safe.endswith("ensemble")) if members else f"_seed{config.seed}"
    settings = config.model_dump(mode="json")
    trial = Trial(
        name=name, dir=safe + kind + fold, config=settings, members=list(members), variant=variant
    )
    trial.config = config
    return trial


def _keeping(trials: list[Trial], names: set[str]) -> list[Trial]:
    """These variants keep their models whatever they score, as others are made from them."""

    def kept(trial: Trial) -> Trial:
        run = trial.config.run.model_copy(update={"keep": "all"})
        return _trial(trial.name, trial.config.model_copy(update={"run": run}))

    return [kept(trial) if trial.name in names else trial for trial in trials]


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
