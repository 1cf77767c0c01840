"""Where the best variant differs from its reference, class by class."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pvjax.report.formatting import Metric
from pvjax.report.results import Contrast, Difference, TrialResult
from pvjax.report.stats.differences import differences
from pvjax.report.stats.measurement import SumsOfTrial
from pvjax.report.variants import Variant, best_first, keys_of, lead_metric
from pvjax.tasks.group_sums import GroupSums

MAX_CLASSES = 200
"""With more, no class has the test images to survive the correction for their number."""


@dataclass(frozen=True)
class _ClassMetric:
    """What stands for a lead metric within one class.

    Attributes:
        column: Its key in a trial's `per_class`.
        sums: The metric whose per-group sums have a column for each class, if it is a sum.
    """

    column: str
    sums: str | None = None


_CLASS_METRICS = {
    "top1": _ClassMetric("recall", sums="macro_recall"),
    "macro_f1": _ClassMetric("f1", sums="macro_f1"),
    "map50": _ClassMetric("ap50"),
    "map50_95": _ClassMetric("ap50_95"),
}


def contrast_of(
    variants: Sequence[Variant],
    compared: Sequence[Difference],
    sums_of: SumsOfTrial,
    alpha_fraction: float = 1,
) -> Contrast | None:
    """Compare the best variant with its reference in each class.

    If a reference is the best, the best of the other variants takes its place.

    Args:
        variants: The variants on one data set.
        compared: Their differences from their references in the lead metric.
        sums_of: Gives each trial's per-group sums.
        alpha_fraction: The fraction of α at which to test, if this is one look of several.

    Returns:
        The contrast, or None if no variant has been compared or the task has no classes.
    """
    reference_of = {d.name: d.reference for d in compared if d.change}
    variant = next((v for v in best_first(variants) if v.name in reference_of), None)
    if variant is None:
        return None
    reference = next(v for v in variants if v.name == reference_of[variant.name])
    classes = keys_of(trial.per_class for trial in variant.tested)
    if not 2 <= len(classes) <= MAX_CLASSES:
        return None
    lead = lead_metric(variants)
    class_metric = _CLASS_METRICS.get(lead.key, _ClassMetric(lead.key, sums=lead.key))
    metric = Metric(class_metric.column, lead.is_loss)

    def sums_of_class(trial: TrialResult) -> dict[str, GroupSums]:
        class_name = trial.name  # `_within` has renamed the trial.
        sums = sums_of(trial).get(class_metric.sums) if class_metric.sums else None
        if sums is None or len(sums.counted) != len(trial.per_class):
            return {}
        return {metric.key: _one_column(sums, list(trial.per_class).index(class_name))}

    # `differences` corrects for the number of its pairs of variants, so each class poses as one.
    pairs = [(_within(variant, name, metric), _within(reference, name, metric)) for name in classes]
    pairs = [(ours, theirs) for ours, theirs in pairs if ours.trials and theirs.trials]
    if not pairs:
        return None
    changes = differences(pairs, metric, sums_of_class, alpha_fraction)
    for change in changes:
        change.reference = reference.name
        change.unsettled_tuning = variant.has_unsettled_tuning or reference.has_unsettled_tuning
        if change.unsettled_tuning and change.verdict.startswith(("better", "worse")):
            change.verdict = f"provisionally {change.verdict}"
    return Contrast(name=variant.name, reference=reference.name, metric=metric.key, classes=changes)


def _within(variant: Variant, class_name: str, metric: Metric) -> Variant:
    """Restate a variant's result in one class as a variant that is named after the class."""
    trials = []
    for trial in variant.tested:
        row = trial.per_class.get(class_name, {})
        if row.get(metric.key) is not None and row.get("support") != 0:
            update = {"name": class_name, "metrics": {metric.key: row[metric.key]}}
            trials.append(trial.model_copy(update=update))
    return Variant(class_name, class_name, trials, test={})


def _one_column(sums: GroupSums, column: int) -> GroupSums:
    """Keep one class's sums, over only those groups that bear on the class."""
    rows = sums.totals[:, column] > 0
    amounts, totals = sums.amounts[rows, column, None], sums.totals[rows, column, None]
    sizes = np.minimum(sums.sizes[rows], totals[:, 0])
    return GroupSums(amounts, totals, np.ones(1, bool), sums.blocks[rows], sizes)
