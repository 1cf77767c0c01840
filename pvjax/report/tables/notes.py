"""The notes below a table of results: what its intervals cover, and what to beware of."""

from collections.abc import Sequence

from pvjax.console import count
from pvjax.report.formatting import Metric, names_or_count, percent
from pvjax.report.results import Results
from pvjax.report.settings import value_of
from pvjax.report.stats.intervals import wilson
from pvjax.report.variants import Variant, finished, is_rotated, keys_of, lead_metric, split_of

MAX_CLASSES_FOR_TOP3_NOTE = 4


def coverage(variants: Sequence[Variant]) -> str:
    """Say what the lead metric's intervals cover, or nothing if it has no interval."""
    lead = lead_metric(variants).key
    with_interval = [v for v in variants if lead in v.test and v.test[lead].interval]
    if not with_interval:
        return ""
    sources = []
    if all(variant.test[lead].resampled for variant in with_interval):
        sources.append("test images")
    if any(_count_seeds(variant) > 1 for variant in with_interval):
        sources.append("seeds")
    if any(len({trial.fold for trial in variant.done}) > 1 for variant in with_interval):
        sources.append("folds")
    *first, last = sources or ["runs"]
    listed = f"{', '.join(first)} and {last}" if first else last
    return f"95% intervals over {listed}."


def uncertainty_notes(variants: Sequence[Variant]) -> list[str]:
    """Explain how runs were combined, what the intervals cover, and what they leave out."""
    notes = []
    runs = {(trial.seed, trial.fold) for trial in finished(variants)}
    folds = {fold for _, fold in runs if fold is not None}
    if len(folds) == len(runs) > 1:
        notes.append("The test images of all folds are pooled.")
    elif folds:
        notes.append("Each seed's folds are pooled, and the result is the mean over seeds.")
    if covered := coverage(variants):
        notes.append(f"In brackets: {covered}")

    with_one_run = [variant.label for variant in variants if len(variant.done) == 1]
    if all(len(variant.done) < 2 for variant in variants):
        notes.append("No variant has more than one run, so the noise between seeds is unknown.")
    elif with_one_run:
        names = names_or_count(with_one_run)
        notes.append(f"The noise between seeds is unknown for {names}, with one run.")
    if len(folds) > 1 and all(_count_seeds(variant) < 2 for variant in variants):
        notes.append(
            "All folds share one seed, so luck that the seed brings to every fold is not covered."
        )
    return notes + _notes_without_resampling(variants)


def _notes_without_resampling(variants: Sequence[Variant]) -> list[str]:
    """Say what the intervals lack where trials stored no per-group sums, as in version 0.1."""
    lead = lead_metric(variants)
    affected = [v for v in variants if lead.key in v.test and not v.test[lead.key].resampled]
    if not affected:
        return []
    notes = [
        "For some trials, the test images were not resampled. If an earlier release ran them, "
        "launch the same command again: it adds that, and trains no finished trial again."
    ]
    example = max(affected, key=lambda variant: variant.validation(lead) or 0)
    if lead.key == "top1" and example.test_images:
        top1 = example.test["top1"].value
        low, high = wilson(top1, example.test_images)
        notes.append(
            f"The test sample has its own uncertainty: on {count(example.test_images, 'image')}, "
            f"the top-1 of {example.label} ({percent(top1)}) has a 95% Wilson interval of "
            f"{percent(low)} to {percent(high)}."
        )
    return notes


def selection_notes(results: Results, variants: Sequence[Variant]) -> list[str]:
    """Warn that with folds, the best variant's own row has been chosen with its test images."""
    notes = []
    if results.statistics and results.statistics.selections:
        notes.append(
            "The best variant's row is optimistic, because one fold's validation images are test "
            "images of the others. The verdict gives the result of choosing within each fold."
        )
    if is_rotated(variants):
        notes.append(
            "The folds rotate: a point with one fold's runs was tested on that fold alone, so its "
            "row cannot be compared with those of other folds. The confirmed points were picked "
            "over all folds, so a little optimism remains in the best one's test result."
        )
    has_folds = len({trial.fold for trial in finished(variants)}) > 1
    if has_folds and any(
        trial.status == "stopped" and not trial.pruned for trial in results.trials
    ):
        notes.append(
            "Successive halving chose its survivors over all folds, so some optimism remains in "
            "every test result."
        )
    return notes


def direction_notes(metrics: Sequence[Metric]) -> list[str]:
    """Name the metrics that are better when lower."""
    losses = [metric.label for metric in metrics if metric.is_loss]
    return [f"Lower is better for {', '.join(losses)}."] if losses else []


def metric_notes(variants: Sequence[Variant], metrics: Sequence[Metric]) -> list[str]:
    """Explain the columns that are easily misread: top-3, and a detector's counts and speed."""
    notes, trials = [], finished(variants)
    class_counts = [len(t.data.classes) for t in trials if t.data and "top3" in t.metrics]
    if Metric("top3") in metrics and class_counts:
        classes = min(class_counts)
        if classes <= MAX_CLASSES_FOR_TOP3_NOTE:
            chance = percent(min(1, 3 / classes))
            notes.append(f"Top-3 says little with {classes} classes: guessing scores {chance}.")
    detectors = [t for t in trials if "map50" in t.metrics and "test" in t.settings]
    if detectors:
        thresholds = keys_of([str(t.settings["test"].get("confidence"))] for t in detectors)
        notes.append(
            f"Precision, recall and F1 count boxes with a score of {', '.join(thresholds)} or "
            "more. Frames/s is for the network and suppression, on one image at a time."
        )
    return notes


def throughput_notes(variants: Sequence[Variant]) -> list[str]:
    """Say what the training throughput leaves out, above all a trunk that was computed before."""
    timed = [v for v in variants if any(trial.images_per_second for trial in v.done)]
    if not timed:
        return []
    note = (
        "Train images/s times the training steps, without compilation or validation, and is not "
        "the speed of prediction."
    )
    cached = [variant.label for variant in timed if value_of(variant.done[0], "train.views")]
    if cached:
        whose = "" if len(cached) == len(timed) else f" of {names_or_count(cached)}"
        note += f" It leaves out the cached frozen trunk{whose}, which Params and GMACs include."
    return [note]


def caution_notes(variants: Sequence[Variant]) -> list[str]:
    """Point out synthetic data, unlike test images, and ensembles."""
    notes, trials = [], finished(variants)
    if any(trial.data and trial.data.name.startswith("synthetic") for trial in trials):
        notes.append("The data is synthetic: these results say nothing of accuracy in the field.")
    folds = {trial.fold for trial in trials}
    if len({(trial.fold, split_of(trial)) for trial in trials}) > len(folds):
        notes.append("The variants were not all tested on the same images: compare them with care.")
    for variant in variants:
        if variant.is_ensemble:
            models = count(len(variant.trials[0].members), "model")
            notes.append(
                f"{variant.label} is an ensemble of {models}. It is one run on each split, so a "
                "paired change compares it with the other variant's first seed alone."
            )
    return notes


def _count_seeds(variant: Variant) -> int:
    """Count the different seeds among a variant's finished runs."""
    return len({trial.seed for trial in variant.done})
