"""The plot of the best variant's change from its reference in each class."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from pvjax.report.formatting import Metric
from pvjax.report.plots.drawing import GREY, ORANGE, WIDTH, Plot, wrapped
from pvjax.report.plots.overview import DECIDED, MAX_ROWS, draw_interval
from pvjax.report.results import Results
from pvjax.report.tables.differences import SEED_NOT_COVERED, omits_the_seed
from pvjax.report.variants import Variant, label_of, lead_metric


def class_changes(results: Results, variants: Sequence[Variant]) -> Plot | None:
    """Draw a row for each class, from the largest rise down, or return None without a contrast."""
    if not results.statistics or not results.statistics.contrasts:
        return None
    contrast = results.statistics.contrasts[0]
    metric = Metric(contrast.metric, lead_metric(variants).is_loss)
    rows = [(difference, difference.change) for difference in contrast.classes if difference.change]
    rows.sort(key=lambda row: -row[1].value)
    if not rows:
        return None
    remarks = ["The bars are 95% intervals."] if any(change.interval for _, change in rows) else []
    if len(rows) > MAX_ROWS:
        remarks.append(f"Of {len(rows)} classes, those at both ends.")
        rows = rows[: MAX_ROWS // 2] + rows[-MAX_ROWS // 2 :]
    if any(difference.verdict in DECIDED for difference, _ in rows):
        remarks.append("An orange change is beyond noise.")

    names = [wrapped(difference.name) for difference, _ in rows]
    row_height = 0.1 + 0.14 * (1 + max(name.count("\n") for name in names))
    figure = Figure((WIDTH, 0.8 + row_height * len(rows)), layout="constrained")
    axes = figure.subplots()
    for index, (difference, change) in enumerate(rows):
        colour = ORANGE if difference.verdict in DECIDED else GREY
        draw_interval(axes, index, change, metric, colour, signed=True)
    axes.axvline(0, color="black", linewidth=0.8, zorder=1)

    name, reference = label_of(results, contrast.name), label_of(results, contrast.reference)
    unit = "" if metric.is_loss else " (points)"
    title = wrapped(f"{metric.label} of {name} minus that of {reference}{unit}", 64)
    if any(map(omits_the_seed, contrast.classes)):
        title += f"\nwith one run: {SEED_NOT_COVERED}"
    axes.set(xlabel=title, ylim=(len(rows) - 0.5, -0.5))
    axes.set_yticks(range(len(rows)), names)
    axes.grid(axis="x")
    axes.spines["left"].set_visible(False)
    axes.tick_params(axis="y", length=0)
    return Plot(figure, " ".join([f"The change in each class's {metric.label}.", *remarks]))
