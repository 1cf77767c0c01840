"""A sweep over several data sets, cut into one set of results for each.

Variants on different data are never ranked or compared with each other.
"""

from pvjax.report.references import matching_names, references_of
from pvjax.report.results import Results, Statistics, TrialResult
from pvjax.report.settings import value_of, varying


def by_dataset(results: Results) -> list[Results]:
    """Split a sweep's results by the data that its variants ran on.

    Returns:
        The results themselves if there is one data set. Otherwise one `Results` for each, whose
        reference is the variant that differs from the sweep's reference in its data alone.
    """
    titles = _titles(results.trials)
    dataset_of_variant, dataset_of_source = {}, {}
    for trial in results.trials:
        if trial.data:
            title = titles[trial.data.name, trial.data.fingerprint]
            dataset_of_variant[trial.variant_name] = title
            dataset_of_source[value_of(trial, "data.source")] = title
    if not dataset_of_variant:
        return [results]

    # A variant that has not run yet is placed by its source. If that is new, it is other data in
    # a sweep over sources, and otherwise the first data set, which has moved.
    first_dataset = next(iter(dataset_of_variant.values()))
    for trial in results.planned:
        if trial.variant_name not in dataset_of_variant:
            source = value_of(trial, "data.source")
            unseen = str(source) if "data.source" in results.axes else first_dataset
            dataset_of_variant[trial.variant_name] = dataset_of_source.get(source, unseen)
    datasets = list(dict.fromkeys(dataset_of_variant.values()))
    if len(datasets) < 2:
        return [results]

    subsets = []
    for dataset in datasets:
        names = {name for name, its_data in dataset_of_variant.items() if its_data == dataset}
        subsets.append(_restricted(results, dataset, names))
    return subsets


def reference_names(results: Results) -> set[str]:
    """Name the sweep's references: those at each point, and on each data set."""
    names = set()
    for subset in by_dataset(results):
        names.update(references_of(subset))
    return names


def _titles(trials: list[TrialResult]) -> dict[tuple[str, str], str]:
    """Give each data set a title of its own, by its name and fingerprint.

    The folders `east/images` and `west/images` have one name, so their titles are their sources.
    If those are equal too, as with two label files, the fingerprint is added to the name.
    """
    sources = {}
    for trial in trials:
        if trial.data:
            sources[trial.data.name, trial.data.fingerprint] = value_of(trial, "data.source")
    titles = {}
    for (name, fingerprint), source in sources.items():
        of_namesakes = [other for (other_name, _), other in sources.items() if other_name == name]
        if len(of_namesakes) == 1:
            titles[name, fingerprint] = name
        elif source and of_namesakes.count(source) == 1:
            titles[name, fingerprint] = str(source)
        else:
            titles[name, fingerprint] = f"{name} ({fingerprint[:6]})"
    return titles


def _restricted(results: Results, dataset: str, names: set[str]) -> Results:
    """Keep only the trials and statistics of the variants with these names."""
    subset = results.model_copy(update={"dataset": dataset})
    subset.trials = [trial for trial in results.trials if trial.variant_name in names]
    subset.pending = [trial for trial in results.pending if trial.variant_name in names]
    if not matching_names(results.reference, names):
        subset.reference = _counterpart_of_reference(results, subset.planned)
    if whole := results.statistics:
        subset.statistics = Statistics(
            figures={name: test for name, test in whole.figures.items() if name in names},
            differences=[d for d in whole.differences if d.name in names],
            selections=[s for s in whole.selections if s.best[0] in names],
            contrasts=[contrast for contrast in whole.contrasts if contrast.name in names],
            suspect_labels=[s for s in whole.suspect_labels if s.dataset == dataset],
        )
        for key, differences in whole.metric_differences.items():
            subset.statistics.metric_differences[key] = [d for d in differences if d.name in names]
        for kind, front in whole.pareto_fronts.items():
            if members := [name for name in front if name in names]:
                subset.statistics.pareto_fronts[kind] = members
        for key, differences in whole.subset_differences.items():
            subset.statistics.subset_differences[key] = [d for d in differences if d.name in names]
    return subset


def _counterpart_of_reference(results: Results, trials: list[TrialResult]) -> str | None:
    """Name the variant of `trials` that differs from the reference in the fewest `data` keys."""
    references = [trial for trial in results.planned if trial.variant_name == results.reference]
    if not references:
        return None
    first_trials: dict[str, TrialResult] = {}
    for trial in trials:
        first_trials.setdefault(trial.variant_name, trial)
    distances = {}
    for name, trial in first_trials.items():
        keys = varying([references[0], trial], results.tune).keys() - set(results.tune)
        if not trial.members and all(key.startswith("data.") for key in keys):
            distances[name] = len(keys)
    return min(distances, key=distances.__getitem__, default=None)
