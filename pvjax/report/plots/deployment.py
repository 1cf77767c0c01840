"""The plot of the CTFNet paper's deployment score against accuracy."""

from collections.abc import Sequence

from pvjax.report.plots.drawing import BLUE, GREY, ORANGE, Plot, panel_grid
from pvjax.report.stats.deployment import FEASIBLE_TOP1, deployments
from pvjax.report.variants import Variant, shortlist

MAX_POINTS = 40


def deployment_plot(variants: Sequence[Variant]) -> Plot | None:
    """Draw top-1 against each of the two scores, or return None if all variants cost the same."""
    labels = {variant.name: variant.label for variant in shortlist(variants, None, MAX_POINTS)}
    entries = [entry for entry in deployments(variants) if entry.name in labels]
    all_scores = {
        "Efficiency": [entry.efficiency for entry in entries],
        "Scale": [entry.scale for entry in entries],
    }
    titles = [title for title, scores in all_scores.items() if set(scores) - {None}]
    if not titles:
        return None

    # Each point bears the number under which the legend lists its variant.
    legend = [(f"{number}  {labels[e.name]}", "none") for number, e in enumerate(entries, 1)]
    figure, panels = panel_grid(len(titles), columns=2, height=2.8, legend=legend)
    for title, axes in zip(titles, panels, strict=True):
        axes.set(xlabel=f"{title} score", ylabel="Top-1 (%)")
        axes.axhline(100 * FEASIBLE_TOP1, color=GREY, linestyle="--", linewidth=1)
        axes.margins(0.08)
        for number, (entry, score) in enumerate(zip(entries, all_scores[title], strict=True), 1):
            if score is None:
                continue
            top1 = 100 * entry.top1
            axes.plot(score, top1, "o", color=ORANGE if entry.feasible else BLUE, markersize=12)
            axes.text(
                score, top1, str(number), color="white", ha="center", va="center_baseline", size=7
            )
    return Plot(figure, "A model on or above the dashed line is feasible.")
