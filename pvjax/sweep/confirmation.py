"""The second stage of a `rotate_folds` sweep: the best few points run on all the other folds.

A point that leads on one fold may have been lucky there, so only a confirmed point can be the
best. The choice uses each point's own fold alone, so a sweep that is launched again repeats it.
"""

import statistics
from collections.abc import Collection, Mapping, Sequence

from pvjax.ranking import rank
from pvjax.report.datasets import by_dataset
from pvjax.report.references import references_by_name
from pvjax.report.results import Results, TrialResult
from pvjax.report.variants import finite_mean, lead_metric, variants_of
from pvjax.sweep.plan import Trial, folds_by_name, one_of_each, repeat_of

FINALISTS = 3
"""How many points are confirmed, on each data set."""


def first_stage(trials: Sequence[Trial], rotation: Mapping[str, int]) -> list[Trial]:
    """Return the trials that run on their point's own fold. Without a rotation, all do."""
    return [trial for trial in trials if rotation.get(trial.name, trial.fold) == trial.fold]


def finalists(results: Results) -> list[str] | None:
    """Choose the points to confirm: the best by validation, and their references.

    Returns:
        The names of those variants, best first. None while a trial of the first stage is pending.
    """
    if any(results.rotation.get(trial.name) == trial.fold for trial in results.pending):
        return None
    names = []
    for subset in by_dataset(results):
        leaders = _best_on_own_fold(subset)[:FINALISTS]
        all_names = dict.fromkeys(trial.variant_name for trial in subset.planned)
        references = references_by_name(subset.reference, all_names)
        names += leaders + [references[name] for name in leaders if name in references]
    return list(dict.fromkeys(names))


def _best_on_own_fold(results: Results) -> list[str]:
    """Rank the variants by how far their validation result lies above the median of their fold."""
    own_runs: list[TrialResult] = []
    for trial in results.trials:
        if results.rotation.get(trial.name) == trial.fold:
            own_runs.append(trial)
    variants = variants_of(results.model_copy(update={"trials": own_runs, "pending": []}))
    metric = lead_metric(variants)

    # Stopped runs count with what they had reached. The few survivors of halving alone would
    # make a fold of good points look like an easy one.
    scores_by_fold: dict[int | None, list[float]] = {}
    for variant in variants:
        score = finite_mean(run.validation.get(metric.key) for run in variant.trials)
        if score is not None:
            scores_by_fold.setdefault(variant.trials[0].fold, []).append(score)

    leads: dict[str, list[float | None]] = {}
    for variant in variants:
        if (score := variant.validation(metric)) is not None:
            lead = score - statistics.median(scores_by_fold[variant.trials[0].fold])
            leads[variant.name] = [lead if run.status == "done" else None for run in variant.trials]
    return [standing.name for standing in rank(leads, lower_is_better=metric.is_loss)]


def trials_for_other_folds(trials: Sequence[Trial], variant_names: Collection[str]) -> list[Trial]:
    """Make the trials that the plan `trials` lacks to run these variants on every fold."""
    places = {trial.place for trial in trials}
    added = []
    for trial in trials:
        if trial.variant_name not in variant_names:
            continue
        for fold in range(trial.config.data.folds or 0):
            repeat = repeat_of(trial, trial.config.seed, fold)
            if repeat.place not in places:
                places.add(repeat.place)
                added.append(repeat)
    return added


def variants_on_all_folds(trials: Sequence[Trial]) -> set[str]:
    """Name the variants that a stored plan runs on each of several folds."""
    folds = folds_by_name(trials)
    names = set()
    for name, trial in one_of_each(trials).items():
        if len(folds[name]) == trial.settings["data"]["folds"]:
            names.add(trial.variant_name)
    return names
