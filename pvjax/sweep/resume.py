"""Rebuilds an experiment from a stored plan, to launch it again or to go on after an upgrade."""

from pvjax.config.schema import flatten
from pvjax.sweep.design import expanded
from pvjax.sweep.experiment import Experiment, Settings, layered
from pvjax.sweep.manifest import Manifest, ensembles_of
from pvjax.sweep.plan import Trial, rotation_of

REPORTED_ENTRIES = {"description", "reference", "labels", "deployment_score", "published"}
"""The entries that an `Experiment` and a `Manifest` share, and that only the report reads."""

_NEVER_FROM_THE_STORE = ("data.source", "data.labels", "run.")
"""Keys, or their beginnings, that describe this machine and so are always taken as they are now."""


def given_keys(experiment: Experiment, overrides: Settings) -> set[str]:
    """Return the keys that the user has set, in their own files or in `overrides`."""
    keys = (experiment.settings.keys() - experiment.shipped) | overrides.keys()
    if not _has_shipped_variants(experiment):
        for changes in expanded(experiment).variants.values():
            keys.update(changes)
    return keys


def stored_experiment(stored: Manifest, keep_single_fold: bool = True) -> Experiment:
    """Rebuild the experiment of a stored plan, so that no file and no default is read.

    Args:
        stored: The plan.
        keep_single_fold: Whether a variant that ran on one fold of several stays on that fold.

    Returns:
        An experiment without axes, in which each variant has its whole config.
    """
    repeats_by_name: dict[str, list[Trial]] = {}
    for trial in stored.trials:
        if not trial.members:
            repeats_by_name.setdefault(trial.name, []).append(trial)

    variants = {}
    for name, repeats in repeats_by_name.items():
        first_seed = min(repeats, key=lambda trial: trial.settings["seed"])
        variants[name] = flatten(first_seed.settings)
        folds = {trial.settings["data"]["fold"] for trial in repeats}
        if len(folds) > 1 or name in stored.rotation or not keep_single_fold:
            del variants[name]["data.fold"]

    first_variant = next(iter(repeats_by_name.values()))
    seeds = len({trial.settings["seed"] for trial in first_variant})
    return Experiment(
        name=stored.experiment,
        seeds=stored.until.max_seeds if stored.until else seeds,
        variants=variants,
        ensembles=ensembles_of(stored.trials),
        tuned={trial.name: trial.variant for trial in stored.trials if trial.variant},
        sampler=stored.sampler,
        rotate_folds=bool(stored.rotation),
        rotation=stored.rotation,
        **stored.model_dump(include=REPORTED_ENTRIES),
    )


def as_stored(experiment: Experiment, overrides: Settings, stored: Manifest) -> Experiment:
    """Undo what an upgrade has changed in the shipped files behind an experiment.

    Args:
        experiment: The experiment as it loads now.
        overrides: This launch's `--set`.
        stored: The plan that an earlier release stored.

    Returns:
        An experiment without axes, in which all that came from shipped files is as in `stored`.
        Any key that the user sets now, or set then, stays as it is now: whether such a change is
        allowed is for the workdir to judge.
    """
    old = stored_experiment(stored, keep_single_fold="data.fold" in experiment.shipped)
    new = expanded(experiment)
    user_keys = given_keys(experiment, overrides) | set(stored.given)
    has_shipped_variants = _has_shipped_variants(experiment)

    variants = {}
    for name in old.variants if has_shipped_variants else new.variants:
        changes = new.variants.get(name, {})
        new_settings = layered(experiment.settings, changes)
        if name not in old.variants:
            variants[name] = new_settings
            continue

        # Decide which keys take their new values. All others take their stored ones.
        all_keys = new_settings.keys() | old.variants[name].keys()
        new_keys = {k for k in all_keys if k in user_keys or k.startswith(_NEVER_FROM_THE_STORE)}
        if has_shipped_variants:  # A variant's own changes outrank the user's base settings.
            new_keys -= changes.keys() - {*overrides, *stored.given}
        from_old = {key: value for key, value in old.variants[name].items() if key not in new_keys}
        from_new = {key: value for key, value in new_settings.items() if key in new_keys}
        variants[name] = from_old | from_new

    # Labels only name things, so the new release's are used.
    old_entries = {*REPORTED_ENTRIES - {"labels"}, "seeds", "ensembles"} & experiment.shipped
    update = {key: getattr(old, key) for key in old_entries}
    tuned = {name: of for name, of in (new.tuned | old.tuned).items() if name in variants}
    update["rotation"] = rotation_of(experiment, overrides) | stored.rotation
    return new.model_copy(update=update | {"settings": {}, "variants": variants, "tuned": tuned})


def _has_shipped_variants(experiment: Experiment) -> bool:
    """Tell whether the user's files leave the variants and all axes as they are shipped."""
    return {"variants", "grid", "space", "tune"} <= experiment.shipped
