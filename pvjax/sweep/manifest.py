"""The content of `sweep.json`, and the rules by which a new plan joins the stored one.

A trial is known by its resolved settings, its inputs and its code, and not by its name. So a
stored trial can be renamed by a new axis and keep its folder, while one whose settings have
changed under the same name is reported as different.
"""

import contextlib
import json
import re
from typing import Self

from pydantic import BaseModel, model_validator

from pvjax.config.schema import flatten
from pvjax.errors import InputError
from pvjax.report.results import Provenance, Published, StoppingRule
from pvjax.sweep.configs import resolved
from pvjax.sweep.experiment import Settings
from pvjax.sweep.plan import Trial, one_of_each
from pvjax.weights.fingerprint import SAME_CODE

FORMAT_VERSION = 4

DATA_FINGERPRINT = "the data's fingerprint"
"""The key of `Trial.inputs` that holds the digest of the trial's images and labels."""

FREE_KEYS = (
    *("seed", "data.source", "data.labels", "data.fold"),
    *("test.metrics", "test.recall", "test.healthy"),
)
"""The keys that may change within a variant. Data counts by its content, not by its location, and
what only measures a trained model is measured again."""

FREE_TABLES = ("run.", "data.lists.", "test.sources.")
"""Likewise, the beginnings of keys that may change."""


class Manifest(BaseModel):
    """The plan of a workdir, with all that its report needs besides the results.

    Attributes:
        format_version: Version 2 added `given`, and stores only the keys of a trial's task.
            Version 3 added each trial's `inputs` and `code`, and `launches`, `revisions` and
            `begun_by`. Version 4 added `sampler`, `rotation` and `until`.
        experiment: The experiment's name.
        dataset: The name of its data.
        description: As in the experiment.
        scale: The scale that was launched.
        reference: As in the experiment.
        labels: As in the experiment.
        axes: The keys of `[grid]` and `[space]`.
        tune: The keys of `[tune]`.
        sampler: The version of the rule that drew the points of `[space]`.
        rotation: Under `rotate_folds`, the fold that each variant was dealt, by its trials' name.
        until: The rule of `--until`, if that chose how many seeds each variant has.
        deployment_score: As in the experiment.
        published: As in the experiment.
        fingerprints: The digest of each variant's data, by its name.
        given: The keys that the user set. Any other came from a shipped file or a default.
        revisions: The commit at which each pretrained model of the hub was fetched.
        begun_by: The release of pvjax that made the workdir.
        launches: Where each launch in the workdir came from.
        trials: Every trial that any of those launches planned.
    """

    format_version: int = FORMAT_VERSION
    experiment: str
    dataset: str
    description: str
    scale: str
    reference: str | None
    labels: dict[str, str] = {}
    axes: list[str] = []
    tune: list[str] = []
    sampler: int = 1
    rotation: dict[str, int] = {}
    until: StoppingRule | None = None
    deployment_score: bool
    published: Published | None
    fingerprints: dict[str, str]
    given: list[str] = []
    revisions: dict[str, str] = {}
    begun_by: str | None = None
    launches: list[Provenance] = []
    trials: list[Trial]

    @model_validator(mode="after")
    def _fill_in_data_fingerprints(self) -> Self:
        """Give the data's digest to trials without `inputs`, such as those of older versions."""
        for trial in self.trials:
            if not trial.inputs and trial.name in self.fingerprints:
                trial.inputs = {DATA_FINGERPRINT: self.fingerprints[trial.name]}
        return self

    @property
    def has_sampled_points(self) -> bool:
        """Whether its variants were drawn from a `[space]`, and so have names such as `p007`."""
        return any(re.search(r"(^|,)p\d{3,}(,|$)", trial.name) for trial in self.trials)


def defining_settings(trial: Trial) -> Settings:
    """Return the settings that make the trial's variant what it is, with defaults filled in.

    The `FREE_KEYS` and `FREE_TABLES` are left out.
    """
    settings = flatten(trial.settings)
    with contextlib.suppress(InputError):  # The model's class may be gone, or changed, by now.
        settings = resolved(trial.config)
    free = [key for key in settings if key in FREE_KEYS or key.startswith(FREE_TABLES)]
    for key in free:
        del settings[key]
    return settings


def as_key(settings: Settings) -> str:
    """Return text that is equal for equal settings, whether a number is written 1 or 1.0."""
    return json.dumps(json.loads(json.dumps(settings), parse_int=float), sort_keys=True)


def renamed(stored: list[Trial], wanted: list[Trial]) -> list[Trial]:
    """Return the stored trials under the names that their settings have in the wanted plan.

    A new axis changes names: `a` may now be `a,depth=2`. The trials keep their folders.
    """
    wanted_variants = one_of_each(wanted)
    missing = [t for name, t in one_of_each(stored).items() if name not in wanted_variants]
    if not missing:
        return stored

    wanted_by_settings: dict[str, list[Trial]] = {}
    for trial in wanted_variants.values():
        wanted_by_settings.setdefault(as_key(defining_settings(trial)), []).append(trial)

    # A missing variant takes the first name with its settings that no stored trial has yet.
    taken_places = {trial.place for trial in stored}
    new_names = {}
    for old in missing:
        for new in wanted_by_settings.get(as_key(defining_settings(old)), ()):
            places = {t.place._replace(name=new.name) for t in stored if t.name == old.name}
            if taken_places.isdisjoint(places):
                taken_places |= places
                new_names[old.name] = {"name": new.name, "variant": new.variant}
                break
    return [trial.model_copy(update=new_names.get(trial.name, {})) for trial in stored]


def joined(stored: list[Trial], wanted: list[Trial]) -> list[Trial]:
    """Add this launch's plan to the stored one. Variants of one name must have the same settings.

    Returns:
        The wanted trials, in the folders that they have already, and then the other stored ones.
        An ensemble takes in every seed of its variants, whichever launch planned it.
    """
    unmatched = {trial.place: trial for trial in stored}
    stored_folders = {trial.dir.casefold() for trial in stored}
    trials = []
    for trial in wanted:
        old = unmatched.pop(trial.place, None)
        if old is None:
            folder = trial.dir
            while folder.casefold() in stored_folders:  # It belongs to a trial that was renamed.
                folder += "+"
            trials.append(trial.model_copy(update={"dir": folder}))
        else:
            # A launch does not trace the variants that it leaves alone, so keep what is known.
            identity = {"inputs": old.inputs | trial.inputs, "code": trial.code or old.code}
            trials.append(trial.model_copy(update=identity | {"dir": old.dir}))
    trials += unmatched.values()

    variants_in = ensembles_of(stored) | ensembles_of(wanted)
    for ensemble in trials:
        if ensemble.members:
            variants = variants_in[ensemble.name]
            members = [t for t in trials if t.name in variants and t.fold == ensemble.fold]
            members.sort(key=lambda member: member.place.seed or 0)
            ensemble.members = [member.dir for member in members]
    return trials


def ensembles_of(trials: list[Trial]) -> dict[str, list[str]]:
    """Return the names of the variants in each of the plan's ensembles."""
    name_by_folder = {trial.dir: trial.name for trial in trials}
    ensembles = {}
    for trial in trials:
        if trial.members:
            names = [name_by_folder[folder] for folder in trial.members if folder in name_by_folder]
            ensembles[trial.name] = list(dict.fromkeys(names))
    return ensembles


def differences(stored: list[Trial], wanted: list[Trial]) -> dict[str, list[str]]:
    """Find the stored variants and ensembles that the wanted plan drops or changes.

    Returns:
        For each of their names, lines for the user that say what differs.
    """
    wanted_variants = one_of_each(wanted)
    lines = {}
    for name, old in one_of_each(stored).items():
        if name not in wanted_variants:
            lines[name] = [f"the variant {name}: there, and not in the plan now"]
        elif changes := _changes(old, wanted_variants[name]):
            lines[name] = changes

    wanted_ensembles = ensembles_of(wanted)
    for name, old_members in ensembles_of(stored).items():
        has_other_members = set(wanted_ensembles.get(name, old_members)) != set(old_members)
        if has_other_members or name in wanted_variants:
            there, now = ", ".join(old_members), ", ".join(wanted_ensembles.get(name, ["none"]))
            lines[name] = [f"ensembles.{name}: {there} there, {now} now"]
    return lines


def _changes(old: Trial, new: Trial) -> list[str]:
    """Describe how a variant has changed, by the likeliest cause alone.

    Other settings also change the code, and other data also changes the split.
    """
    lines = changed_settings(defining_settings(old), defining_settings(new))
    for key, old_digest in old.inputs.items():
        new_digest = new.inputs.get(key, old_digest)
        if new_digest != old_digest and (key == DATA_FINGERPRINT or not lines):
            lines.append(f"{key}: {old_digest} there, {new_digest} now")
    if lines or old.code is None or new.code is None:
        return lines
    change = old.code.changes(new.code)
    return [f"{change}. If it still computes the same, set {SAME_CODE}=1"] if change else []


def changed_keys(old: Settings, new: Settings) -> list[str]:
    """List, in order, the keys whose values differ. A missing key counts as None."""
    return sorted(key for key in old.keys() | new.keys() if old.get(key) != new.get(key))


def changed_settings(old: Settings, new: Settings) -> list[str]:
    """Return a line for the user on each setting that differs."""
    keys = changed_keys(old, new)
    if "model.name" in keys:  # Of course another model has other options.
        keys = [key for key in keys if not key.startswith("model.options.")]
    return [f"{key}: {old.get(key)} there, {new.get(key)} now" for key in keys]
