"""Which plots a report has."""

from pvjax.report.plots.classes import class_changes
from pvjax.report.plots.colouring import colouring_of
from pvjax.report.plots.costs import cost_plot
from pvjax.report.plots.curves import precision_recall, training_curves
from pvjax.report.plots.deployment import deployment_plot
from pvjax.report.plots.drawing import Plot, style
from pvjax.report.plots.effects import effect_curves
from pvjax.report.plots.overview import overview
from pvjax.report.plots.recall import recall_plot
from pvjax.report.results import Results
from pvjax.report.variants import featured, variants_of


def plots_of(results: Results, compares_variants: bool = True) -> dict[str, Plot]:
    """Draw every plot that a sweep has results for.

    Args:
        results: The sweep, with its statistics.
        compares_variants: False if the variants were tested on different data. Then only the
            effects of the settings are drawn.

    Returns:
        The plots by the key in their file names.
    """
    variants = variants_of(results)
    with style():
        plots = {"factors": effect_curves(results, variants)}
        if compares_variants:
            colouring = colouring_of(results, variants)
            plots["plot"] = overview(results)
            plots["recall"] = recall_plot(featured(variants, results.reference), len(variants))
            plots["curves"] = training_curves(colouring)
            plots["precision-recall"] = precision_recall(colouring)
            plots["cost"] = cost_plot(results, variants)
            plots["classes"] = class_changes(results, variants)
            if results.deployment_score:
                plots["deployment"] = deployment_plot(variants)
    return {key: plot for key, plot in plots.items() if plot}
