"""A begun workdir keeps the configs that it stored, though a shipped recipe has changed since."""

from pvjax.config.schema import flatten
from pvjax.sweep.experiment import Experiment, Settings
from pvjax.sweep.plan import Trial, expand
from pvjax.sweep.workdir import Manifest

ALWAYS_GIVEN = ("data.source", "data.labels", "run.")


def given_keys(experiment: Experiment, overrides: Settings) -> set[str]:
    """The keys that the user has set, in their own files or for this launch."""
    variants = () if _has_shipped_variants(experiment) else expand(experiment).values()
    return (experiment.settings.keys() - experiment.shipped).union(overrides, *variants)


def as_stored(experiment: Experiment, overrides: Settings, stored: Manifest) -> Experiment:
    """The experiment with all that came from shipped files replaced by what is `stored`.

    What the user gives now, or gave then, stays as it is now: the workdir judges those changes.
    """
    given = given_keys(experiment, overrides) | set(stored.given)
    changes, begun = expand(experiment), dict[str, list[Trial]]()
    for trial in (trial for trial in stored.trials if not trial.members):
        begun.setdefault(trial.name, []).append(trial)

    variants = {}
    for name in begun if _has_shipped_variants(experiment) else changes:
        now = experiment.settings | changes.get(name, {})
        if name in begun:
            then = _settings(begun[name], one_fold="data.fold" in experiment.shipped)
            fresh = {key for key in {*now, *then} if key in given or key.startswith(ALWAYS_GIVEN)}
            if _has_shipped_variants(experiment):  # They outrank the user's files, as they did.
                fresh -= changes.get(name, {}).keys() - {*overrides, *stored.given}
            now = {k: then[k] for k in then if k not in fresh} | {
                k: now[k] for k in now if k in fresh
            }
        variants[name] = now

    names = {trial.dir: trial.name for trial in stored.trials}
    entries = {key: getattr(stored, key) for key in ("reference", "published", "description")}
    entries["seeds"] = len({trial.settings["seed"] for trial in next(iter(begun.values()))})
    entries["ensembles"] = {
        trial.name: list(dict.fromkeys(names[member] for member in trial.members))
        for trial in stored.trials
        if trial.members
    }
    kept = {key: value for key, value in entries.items() if key in experiment.shipped}
    return experiment.model_copy(update=kept | {"settings": {}, "grid": {}, "variants": variants})


def _has_shipped_variants(experiment: Experiment) -> bool:
    return {"variants", "grid"} <= experiment.shipped


def _settings(repeats: list[Trial], one_fold: bool) -> Settings:
    """What a variant's repeats have in common, from the first of their seeds."""
    settings = flatten(min(repeats, key=lambda trial: trial.settings["seed"]).settings)
    if not one_fold or len({trial.settings["data"]["fold"] for trial in repeats}) > 1:
        del settings["data.fold"]
    return settings
