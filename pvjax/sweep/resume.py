"""An experiment from a stored plan: to launch it again, or to go on after an upgrade."""

from pvjax.config.schema import flatten
from pvjax.sweep.design import expanded
from pvjax.sweep.experiment import Experiment, Settings, layered
from pvjax.sweep.manifest import Manifest, ensembles_of
from pvjax.sweep.plan import Trial

ALWAYS_GIVEN = ("data.source", "data.labels", "run.")
REPORTED = {"description", "reference", "labels", "deployment_score", "published"}


def given_keys(experiment: Experiment, overrides: Settings) -> set[str]:
    """The keys that the user has set, in their own files or for this launch."""
    variants = () if _has_shipped_variants(experiment) else expanded(experiment).variants.values()
    return (experiment.settings.keys() - experiment.shipped).union(overrides, *variants)


def stored_experiment(stored: Manifest, one_fold: bool = True) -> Experiment:
    """Each variant with its whole config, so that no file and no default is read."""
    repeats: dict[str, list[Trial]] = {}
    for trial in (trial for trial in stored.trials if not trial.members):
        repeats.setdefault(trial.name, []).append(trial)
    return Experiment(
        name=stored.experiment,
        seeds=len({trial.settings["seed"] for trial in next(iter(repeats.values()))}),
        variants={name: _settings(trials, one_fold) for name, trials in repeats.items()},
        ensembles=ensembles_of(stored.trials),
        tuned={trial.name: trial.variant for trial in stored.trials if trial.variant},
        **stored.model_dump(include=REPORTED),
    )


def as_stored(experiment: Experiment, overrides: Settings, stored: Manifest) -> Experiment:
    """The experiment with all that came from shipped files replaced by what is `stored`.

    What the user gives now, or gave then, stays as it is now: the workdir judges those changes.
    """
    given = given_keys(experiment, overrides) | set(stored.given)
    begun = stored_experiment(stored, one_fold="data.fold" in experiment.shipped)
    flat = expanded(experiment)
    changes = flat.variants

    variants = {}
    for name in begun.variants if _has_shipped_variants(experiment) else changes:
        now = layered(experiment.settings, changes.get(name, {}))
        if then := begun.variants.get(name):
            fresh = {key for key in {*now, *then} if key in given or key.startswith(ALWAYS_GIVEN)}
            if _has_shipped_variants(experiment):  # They outrank the user's files, as they did.
                fresh -= changes.get(name, {}).keys() - {*overrides, *stored.given}
            now = {k: then[k] for k in then if k not in fresh} | {
                k: now[k] for k in now if k in fresh
            }
        variants[name] = now

    entries = {*REPORTED - {"labels"}, "seeds", "ensembles"} & experiment.shipped
    kept = {key: getattr(begun, key) for key in entries}
    tuned = {name: of for name, of in (flat.tuned | begun.tuned).items() if name in variants}
    return flat.model_copy(update=kept | {"settings": {}, "variants": variants, "tuned": tuned})


def _has_shipped_variants(experiment: Experiment) -> bool:
    return {"variants", "grid", "space", "tune"} <= experiment.shipped


def _settings(repeats: list[Trial], one_fold: bool) -> Settings:
    """What a variant's repeats have in common, from the first of their seeds."""
    settings = flatten(min(repeats, key=lambda trial: trial.settings["seed"]).settings)
    if not one_fold or len({trial.settings["data"]["fold"] for trial in repeats}) > 1:
        del settings["data.fold"]
    return settings
