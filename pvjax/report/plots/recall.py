"""The plot of `test.recall`: precision against recall, and where each threshold has landed."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from pvjax.report.plots.drawing import COLOURS, GREY, Plot, panel_grid
from pvjax.report.results import Estimate
from pvjax.report.variants import MAX_FEATURED, Variant

RECALLS = np.arange(1, 101)
"""The recalls, in percent, at which a trial stores its precision."""


def recall_plot(variants: Sequence[Variant], total: int) -> Plot | None:
    """Draw the whole curves, and beside them the part around the target recall.

    Args:
        variants: Those to draw, of which there are no more than colours.
        total: The number of variants in the sweep.

    Returns:
        None if no variant has a fitted threshold.
    """
    curves, legend = [], []
    targets: set[float] = set()
    for variant, colour in zip(variants, COLOURS, strict=False):
        runs = [trial.faults for trial in variant.tested if trial.faults and trial.faults.curve]
        if runs and {"fault_recall", "fault_precision"} <= variant.test.keys():
            curves.append((variant, colour, 100 * np.mean([run.curve for run in runs], axis=0)))
            targets.update(100 * run.recall for run in runs)
            legend.append((variant.label, colour))
    if not curves:
        return None

    figure, (whole, close) = panel_grid(2, columns=2, height=2.8, legend=legend)
    recall_ends, precision_ends = list(targets), list[float]()
    for variant, colour, precision in curves:
        recall_at, precision_at = variant.test["fault_recall"], variant.test["fault_precision"]
        point = 100 * recall_at.value, 100 * precision_at.value
        for axes in (whole, close):
            axes.plot(RECALLS, precision, color=colour, linewidth=1)
            axes.plot(*point, "o", color=colour, markeredgecolor="white", zorder=3)
        close.hlines(point[1], *_ends(recall_at), color=colour, linewidth=2.5, alpha=0.4)
        close.vlines(point[0], *_ends(precision_at), color=colour, linewidth=2.5, alpha=0.4)
        recall_ends += _ends(recall_at)
        precision_ends += _ends(precision_at)

    _label(whole, "All thresholds", targets)
    _label(close, "Around the fitted threshold", targets)
    whole.set_xlim(0, 102)
    close.set(xlim=_padded(recall_ends), ylim=_padded(precision_ends))
    caption = (
        "Fault against no fault on the test split, as the mean over runs. The dashed line is the "
        "target recall. A dot is the threshold that was fitted on validation, with 95% intervals."
    )
    if total > MAX_FEATURED:
        caption += f" Of {total:,} variants, the best by validation and their reference."
    return Plot(figure, caption)


def _label(axes: Axes, title: str, targets: set[float]) -> None:
    """Name a panel and its axes, and mark the target recall."""
    axes.set(title=title, xlabel="Fault recall (%)", ylabel="Fault precision (%)")
    for target in targets:
        axes.axvline(target, color=GREY, linestyle="--", linewidth=0.8, zorder=1)


def _ends(estimate: Estimate) -> tuple[float, float]:
    """Return the ends of an estimate's interval in percent, or its value twice if it has none."""
    low, high = estimate.interval or (estimate.value, estimate.value)
    return 100 * low, 100 * high


def _padded(values: list[float]) -> tuple[float, float]:
    """Return limits that hold these percentages with some room around them."""
    padding = max(0.5, 0.1 * (max(values) - min(values)))
    return min(values) - padding, max(values) + padding
