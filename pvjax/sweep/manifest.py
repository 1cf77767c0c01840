"""`sweep.json`, and how a new plan joins the one that is stored there."""

import contextlib
import json
from collections.abc import Collection
from typing import Self

from pydantic import BaseModel, model_validator

from pvjax.config.schema import flatten
from pvjax.errors import InputError
from pvjax.report.results import Provenance, Published
from pvjax.sweep.design import resolved
from pvjax.sweep.experiment import Settings
from pvjax.sweep.plan import Trial, one_of_each
from pvjax.weights.fingerprint import SAME_CODE

FORMAT_VERSION = 3
DATA = "the data's fingerprint"
FREE_KEYS = ("seed", "data.source", "data.labels", "data.fold")
"""They may change within a variant. Data counts by its content, and not by where it lies."""


class Manifest(BaseModel):
    """`fingerprints` holds the fingerprint of each variant's data.

    Version 2 adds `given`, the keys that the user set, and stores only the keys of a trial's task.
    Version 3 adds each trial's `inputs` and `code`, the `launches`, the commits of hub weights
    in `revisions`, and the release that the workdir was `begun_by`.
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
    deployment_score: bool
    published: Published | None
    fingerprints: dict[str, str]
    given: list[str] = []
    revisions: dict[str, str] = {}
    begun_by: str | None = None
    launches: list[Provenance] = []
    trials: list[Trial]

    @model_validator(mode="after")
    def _trials_know_their_data(self) -> Self:
        for trial in self.trials:
            if not trial.inputs and trial.name in self.fingerprints:
                trial.inputs = {DATA: self.fingerprints[trial.name]}
        return self


def deciding(trial: Trial) -> Settings:
    """The settings that make its variant what it is."""
    settings = flatten(trial.settings)
    with contextlib.suppress(InputError):  # The class of a stored trial may be gone, or changed.
        settings = resolved(trial.config)
    return {k: v for k, v in settings.items() if k not in FREE_KEYS and not k.startswith("run.")}


def as_key(settings: Settings) -> str:
    """Equal for equal settings, whether a number is written 1 or 1.0."""
    return json.dumps(json.loads(json.dumps(settings), parse_int=float), sort_keys=True)


def renamed(stored: list[Trial], wanted: list[Trial]) -> list[Trial]:
    """The stored trials, under the names that their configs have now. A new axis changes those."""
    now = one_of_each(wanted)
    if not (gone := {n: trial for n, trial in one_of_each(stored).items() if n not in now}):
        return stored
    by_config: dict[str, list[Trial]] = {}
    for trial in now.values():
        by_config.setdefault(as_key(deciding(trial)), []).append(trial)
    taken, updates = {trial.place for trial in stored}, {}
    for name, old in gone.items():
        for new in by_config.get(as_key(deciding(old)), ()):
            places = {(new.name, *trial.place[1:]) for trial in stored if trial.name == name}
            if taken.isdisjoint(places):
                taken |= places
                updates[name] = {"name": new.name, "variant": new.variant}
                break
    return [trial.model_copy(update=updates.get(trial.name, {})) for trial in stored]


def joined(stored: list[Trial], wanted: list[Trial]) -> list[Trial]:
    """The wanted trials in the folders that they have already, and then the other stored ones.

    An ensemble takes in every seed of its variants, whichever launch planned it.
    """
    dirs, others = {t.place: t.dir for t in stored}, {t.place: t for t in stored}
    taken, trials = {folder.casefold() for folder in dirs.values()}, []
    for trial in wanted:
        folder = trial.dir
        while folder.casefold() in taken and trial.place not in dirs:  # A renamed trial's.
            folder += "+"
        old = others.pop(trial.place, trial)  # A launch that leaves it alone has not traced it.
        known = {"inputs": old.inputs | trial.inputs, "code": trial.code or old.code}
        trials.append(trial.model_copy(update=known | {"dir": dirs.get(trial.place, folder)}))
    trials += others.values()
    made_of = ensembles_of(stored) | ensembles_of(wanted)
    for trial in (trial for trial in trials if trial.members):
        members = [t for t in trials if t.name in made_of[trial.name] and t.fold == trial.fold]
        trial.members = [member.dir for member in sorted(members, key=lambda t: t.place[1] or 0)]
    return trials


def ensembles_of(trials: list[Trial]) -> dict[str, list[str]]:
    """The variants in each ensemble."""
    names = {trial.dir: trial.name for trial in trials}
    return {
        trial.name: list(dict.fromkeys(names[m] for m in trial.members if m in names))
        for trial in trials
        if trial.members
    }


def differences(stored: list[Trial], wanted: list[Trial]) -> dict[str, list[str]]:
    """By stored variant or ensemble, what would make its trials another thing now."""
    lines, now, ensembles = {}, one_of_each(wanted), ensembles_of(wanted)
    for name, old in one_of_each(stored).items():
        if name not in now:
            lines[name] = [f"the variant {name}: there, and not in the plan now"]
        elif changes := _changes(old, now[name]):
            lines[name] = changes
    for name, variants in ensembles_of(stored).items():
        if name in now or set(ensembles.get(name, variants)) != set(variants):
            there, here = (", ".join(names) for names in (variants, ensembles.get(name, ["none"])))
            lines[name] = [f"ensembles.{name}: {there} there, {here} now"]
    return lines


def _changes(old: Trial, new: Trial) -> list[str]:
    """The likeliest cause: other settings also change the code, and other data the split."""
    lines = changed_settings(deciding(old), deciding(new))
    for key, was in old.inputs.items():
        if (key == DATA or not lines) and new.inputs.get(key, was) != was:
            lines.append(f"{key}: {was} there, {new.inputs[key]} now")
    if not lines and old.code and new.code and (change := old.code.changes(new.code)):
        lines.append(f"{change}. If it still computes the same, set {SAME_CODE}=1")
    return lines


def changed_settings(old: Settings, new: Settings) -> list[str]:
    keys: Collection[str] = sorted(k for k in {*old, *new} if old.get(k) != new.get(k))
    if "model.name" in keys:
        keys = [key for key in keys if not key.startswith("model.options.")]
    return [f"{key}: {old.get(key)} there, {new.get(key)} now" for key in keys]
