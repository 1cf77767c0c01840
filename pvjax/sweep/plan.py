"""Turns an experiment into its list of trials, and selects those that one launch runs."""

import contextlib
import fnmatch
import functools
import hashlib
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from pydantic import BaseModel, Field

from pvjax.errors import InputError, unknown
from pvjax.report.references import matching_names
from pvjax.sweep.configs import config_of
from pvjax.sweep.design import check_trial_count, expanded
from pvjax.sweep.exclusion import excluded_by_rule
from pvjax.sweep.experiment import Experiment, Settings, layered
from pvjax.sweep.rotation import deal_folds
from pvjax.tasks.config import TrialConfig
from pvjax.tasks.registry import parse_config, task_class
from pvjax.weights.fingerprint import Fingerprint

MAX_FOLDER_NAME = 60

_KEYS_FREE_IN_AN_ENSEMBLE = {
    "size",
    "max_side",
    "channels",
    "temperatures",
    "balance",
    "fill_to",
    "max_train",
}
"""The keys of `data` that leave the validation and test images the same."""


class Place(NamedTuple):
    """What tells a trial from all others of its sweep. An ensemble has no seed."""

    name: str
    seed: int | None
    fold: int | None


class Trial(BaseModel):
    """A variant on one seed and fold, or an ensemble of such trials.

    Attributes:
        name: The variant's name. Under `[tune]`, it includes the candidate's tuned values.
        dir: The trial's folder in the workdir.
        settings: Its config as plain data, so that a report needs none of the user's classes.
            An ensemble has the config of its first member.
        members: For an ensemble, the folders of the trials that it averages.
        variant: Under `[tune]`, the name without the tuned values.
        inputs: Digests of the data and the files that it reads. See `identity`.
        code: Digests of the code that it runs, once that has been traced.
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
        """The settings, parsed by the trial's task."""
        return parse_config(self.settings, "sweep.json")

    @property
    def variant_name(self) -> str:
        """The name under which the report lists the trial, which has no tuned values."""
        return self.variant or self.name

    @property
    def fold(self) -> int | None:
        """The fold that is its test split, or None without `data.folds`."""
        data = self.settings["data"]
        return data["fold"] if data["folds"] else None

    @property
    def place(self) -> Place:
        """Its name, seed and fold."""
        return Place(self.name, None if self.members else self.settings["seed"], self.fold)


def plan(experiment: Experiment, overrides: Settings) -> list[Trial]:
    """Expand an experiment into trials, each with a whole, checked config.

    Args:
        experiment: The variants, axes, seeds and ensembles.
        overrides: Settings that replace those of every variant, as from `--set`.

    Returns:
        The trials seed by seed, so that a whole table comes early, and then the ensembles. With
        `run.keep = "best"` they go variant by variant, so that a loser's weights go early.
        With `rotate_folds`, each variant has only its own fold.

    Raises:
        InputError: A setting is not valid, or a name refers to no variant.
    """
    rotation = rotation_of(experiment, overrides)
    experiment = expanded(experiment)
    trials: list[Trial] = []
    for name, settings in _settings_by_variant(experiment, overrides).items():
        has_changes = bool(experiment.variants[name])
        config = config_of(settings, f"{experiment.name}, variant {name}" if has_changes else name)
        folds: Sequence[int] = [config.data.fold]
        if name in rotation:
            folds = [rotation[name]]
        elif config.data.folds and "data.fold" not in settings:
            folds = range(config.data.folds)
        check_trial_count(experiment, len(trials) + experiment.seeds * len(folds))

        for seed_offset, fold in itertools.product(range(experiment.seeds), folds):
            repeat = _on_seed_and_fold(config, config.seed + seed_offset, fold)
            trials.append(_make_trial(name, repeat, variant=experiment.tuned.get(name)))

    if experiment.tuned and (experiment.ensembles or needed(trials)):
        raise InputError(
            "[tune] leaves open which trials a variant has, so it cannot go with ensembles or "
            "@variant. Tune first, and then set the values that won."
        )
    if rotation and (experiment.ensembles or needed(trials)):
        raise InputError(
            "rotate_folds runs the points on different folds, so it cannot go with ensembles or "
            "@variant. Add --set rotate_folds=false."
        )

    if all(trial.config.run.keep == "all" for trial in trials):
        trials.sort(key=lambda trial: (trial.config.seed, trial.fold or 0))
    else:
        # A variant from which others are made keeps its weights, whatever it scores.
        sources = needed(trials).union(*experiment.ensembles.values())
        trials = [_keeping_weights(trial) if trial.name in sources else trial for trial in trials]

    trials += _ensembles(experiment, trials)
    _check_names(experiment, trials)
    return trials


def rotation_of(experiment: Experiment, overrides: Settings) -> dict[str, int]:
    """Return each variant's one fold, by its name, or nothing if the folds do not rotate.

    The variants at one sampled point share its fold, so that they can be compared in pairs. A
    shipped file's `rotate_folds` gives way if the user asks for one fold, or for one split.

    Raises:
        InputError: The user has set `rotate_folds` without sampled points, or without folds.
    """
    if not experiment.rotate_folds:
        return {}
    without_axes = expanded(experiment)
    variants = _settings_by_variant(without_axes, overrides)

    lacking = None
    if not variants.keys() <= {*without_axes.sampled, *experiment.rotation}:
        lacking = "[space] and `samples`"
    elif not all(map(_runs_on_every_fold, variants.values())):
        lacking = "data.folds, and no data.fold"
    if lacking and "rotate_folds" in experiment.shipped:
        return {}
    if lacking:
        raise InputError(f"rotate_folds needs {lacking}. Change that, or set rotate_folds = false.")

    folds_of_points = functools.cache(functools.partial(deal_folds, experiment))
    rotation = {}
    for name, settings in variants.items():
        if name in experiment.rotation:
            rotation[name] = experiment.rotation[name]
        else:
            checked = parse_config({"data.folds": settings["data.folds"]}, experiment.name)
            rotation[name] = folds_of_points(checked.data.folds)[without_axes.sampled[name]]
    return rotation


def _runs_on_every_fold(settings: Settings) -> bool:
    """Tell whether these settings ask for folds, and do not pick one of them."""
    return bool(settings.get("data.folds")) and "data.fold" not in settings


def _settings_by_variant(experiment: Experiment, overrides: Settings) -> dict[str, Settings]:
    """Layer the settings of each variant of an expanded experiment, unless it is excluded."""
    excluded: set[str] = set().union(*excluded_by_rule(experiment, overrides))
    settings = {}
    for name, changes in experiment.variants.items():
        if name in excluded:
            continue
        settings[name] = layered(experiment.settings, changes, overrides)
        if _replaces_shipped_folds(experiment, changes | overrides):
            del settings[name]["data.folds"]
    if not settings:
        raise InputError(f"`exclude` leaves out every point of {experiment.name}. Drop a rule.")
    return settings


def _replaces_shipped_folds(experiment: Experiment, changes: Settings) -> bool:
    """Tell whether the user asks for one test split, on top of a shipped file that has folds."""
    base = experiment.settings
    if "data.folds" not in base or "data.folds" not in experiment.shipped:
        return False
    given = {key: value for key, value in base.items() if key not in experiment.shipped} | changes
    if "data.folds" in given or "data.fold" in given:
        return False
    has_own_protocol = given.get("data.split", "grouped") not in ("grouped", "random")
    return has_own_protocol or "data.test_fraction" in given or "data.lists.test" in given


def _make_trial(
    name: str, config: TrialConfig, members: Sequence[str] = (), variant: str | None = None
) -> Trial:
    """Make a trial, with a folder name that is safe on any file system."""
    folder = re.sub(r"[^\w=,+.-]", "_", name).lstrip(".-")[:MAX_FOLDER_NAME]
    if folder != name:  # The hash keeps apart names that have become equal.
        folder += "-" + hashlib.sha256(name.encode()).hexdigest()[:6]
    if not members:
        folder += f"_seed{config.seed}"
    elif not folder.endswith("ensemble"):
        folder += "_ensemble"
    if config.data.folds:
        folder += f"_fold{config.data.fold}"

    settings = config.model_dump(mode="json")
    trial = Trial(name=name, dir=folder, config=settings, members=list(members), variant=variant)
    trial.config = config  # This spares parsing the settings again.
    return trial


def repeat_of(trial: Trial, seed: int, fold: int | None) -> Trial:
    """Return the trial of the same variant, and so of the same identity, on this seed and fold."""
    config = _on_seed_and_fold(trial.config, seed, fold or 0)
    repeat = _make_trial(trial.name, config, variant=trial.variant)
    repeat.inputs, repeat.code = trial.inputs, trial.code
    return repeat


def _on_seed_and_fold(config: TrialConfig, seed: int, fold: int) -> TrialConfig:
    """Return the config with another seed and fold."""
    data = config.data.model_copy(update={"fold": fold})
    return config.model_copy(update={"seed": seed, "data": data})


def _keeping_weights(trial: Trial) -> Trial:
    """Return the trial with `run.keep = "all"`."""
    run = trial.config.run.model_copy(update={"keep": "all"})
    return _make_trial(trial.name, trial.config.model_copy(update={"run": run}))


def _ensembles(experiment: Experiment, trials: list[Trial]) -> list[Trial]:
    """Make a trial for each ensemble and fold, from all seeds of the listed variants."""
    names = dict.fromkeys(trial.name for trial in trials)
    folds = dict.fromkeys(trial.fold for trial in trials)
    ensembles = []
    for name, variants in experiment.ensembles.items():
        if name in names:
            raise InputError(f"the ensemble {name} has a variant's name. Rename one of them.")
        for variant in variants:
            if variant not in names:
                raise unknown(f"variant in ensembles.{name}", variant, names)

        for fold in folds:
            members = [trial for trial in trials if trial.name in variants and trial.fold == fold]
            if len(members) < 2:
                continue
            config = members[0].config
            data_configs = [member.config.data for member in members]
            splits = {d.model_dump_json(exclude=_KEYS_FREE_IN_AN_ENSEMBLE) for d in data_configs}
            if len(splits) > 1 or not task_class(config.task).ensembles:
                raise InputError(f"ensembles.{name} must list classifiers with one data split.")
            ensembles.append(_make_trial(name, config, [member.dir for member in members]))
    return ensembles


def _check_names(experiment: Experiment, trials: list[Trial]) -> None:
    """Refuse a reference or a label that names no variant, and two trials in one folder."""
    variants = dict.fromkeys(trial.variant_name for trial in trials)
    if experiment.reference and not matching_names(experiment.reference, variants):
        raise unknown("reference", experiment.reference, variants)

    # A label may also be for one word of a name. A shipped label may be for a dropped variant.
    if "labels" not in experiment.shipped:
        words: dict[str, None] = {}
        for trial in trials:
            words |= dict.fromkeys([trial.name, *trial.name.split(",")])
        for label in experiment.labels:
            if label not in words and label not in variants:
                raise unknown("variant in [labels]", label, words)

    if len({trial.dir.casefold() for trial in trials}) < len(trials):
        raise InputError(f"two trials of {experiment.name} have one name. Rename a variant.")


def select(trials: list[Trial], only: Sequence[str], shard: str | None) -> list[Trial]:
    """Choose the trials that one launch trains. An ensemble stands for its members.

    Args:
        trials: The whole plan.
        only: Names of variants or folders, or shell patterns for them. Empty means all.
        shard: `I/N` takes every N-th of those trials, from the I-th.

    Raises:
        InputError: A pattern matches nothing, or the shard is not valid.
    """
    known_names: dict[str, None] = {}
    for trial in trials:
        known_names |= dict.fromkeys([trial.variant_name, trial.name, trial.dir])

    wanted_names = set()
    for pattern in only:
        if pattern in known_names:
            wanted_names.add(pattern)
        elif matching := [name for name in known_names if fnmatch.fnmatchcase(name, pattern)]:
            wanted_names.update(matching)
        else:
            raise unknown("trial", pattern, known_names)

    folders = set()
    for trial in trials:
        if not only or wanted_names & {trial.variant_name, trial.name, trial.dir}:
            folders.update(trial.members or [trial.dir])
    chosen = [trial for trial in trials if trial.dir in folders]
    if shard is None:
        return chosen

    match = re.fullmatch(r"(\d+)/(\d+)", shard)
    if not match or int(match[1]) >= int(match[2]):
        raise InputError(f"--shard {shard} is not valid. Give I/N with I from 0 to N − 1, as 0/4.")
    return chosen[int(match[1]) :: int(match[2])]


def one_of_each(trials: Iterable[Trial]) -> dict[str, Trial]:
    """Return the first trial of each name, leaving out ensembles.

    The trials of one name differ only in seed and fold, so one can stand for all in a check.
    """
    first_trials: dict[str, Trial] = {}
    for trial in trials:
        if not trial.members:
            first_trials.setdefault(trial.name, trial)
    return first_trials


def folds_by_name(trials: Iterable[Trial]) -> dict[str, set[int | None]]:
    """Return the folds on which the trials of each name run."""
    folds: dict[str, set[int | None]] = {}
    for trial in trials:
        folds.setdefault(trial.name, set()).add(trial.fold)
    return folds


@contextlib.contextmanager
def naming_variant(name: str, variant_count: int) -> Iterator[None]:
    """Add a variant's name to any `InputError` in the block, unless it is the only variant."""
    try:
        yield
    except InputError as error:
        if variant_count == 1:
            raise
        raise InputError(f"variant {name}: {error}") from error


def needed(trials: Sequence[Trial]) -> set[str]:
    """Return the names of the variants whose models these trials read as `@variant`."""
    names: set[str] = set()
    for trial in one_of_each(trials).values():
        names.update(reference.removeprefix("@") for reference in _references(trial))
    return names


def needs(trials: list[Trial], trial: Trial) -> dict[str, Trial]:
    """Map each `@variant` in the config of `trial` to the trial of the plan `trials` it means."""
    return {reference: sibling(trials, trial, reference) for reference in _references(trial)}


def with_dependencies(trials: list[Trial], chosen: list[Trial]) -> list[Trial]:
    """Return `chosen`, and the trials of the plan that they read as `@variant`, at any remove."""
    found = {trial.dir: trial for trial in chosen}
    unvisited = list(chosen)
    while unvisited:
        for earlier in needs(trials, unvisited.pop()).values():
            if earlier.dir not in found:
                found[earlier.dir] = earlier
                unvisited.append(earlier)
    return list(found.values())


def sibling(trials: list[Trial], trial: Trial, reference: str) -> Trial:
    """Find the trial that `@variant` means: that of the same fold and, if it has one, seed.

    Args:
        trials: The whole plan.
        trial: The trial whose config holds the reference.
        reference: `@` and the name of a variant.

    Raises:
        InputError: No variant of that name comes before `trial` in the experiment.
    """
    name = reference.removeprefix("@")
    names = list(one_of_each(trials))
    earlier_names = names[: names.index(trial.name)]
    if name not in earlier_names:
        raise unknown(f"variant before {trial.name}", name, earlier_names)

    def mismatch(other: Trial) -> tuple[bool, bool]:
        return other.fold != trial.fold, other.config.seed != trial.config.seed

    return min((other for other in trials if other.name == name), key=mismatch)


def _references(trial: Trial) -> list[str]:
    """List each `@variant` that the trial names as its start, its teacher or its segmenter."""
    return [model for model in trial.config.earlier_models.values() if model.startswith("@")]
