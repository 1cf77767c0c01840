"""The tables that follow a paper: its published results, and CTFNet's deployment score."""

from pvjax.report.formatting import MISSING, percent, title_and_columns
from pvjax.report.results import Published, Results
from pvjax.report.stats.deployment import FEASIBLE_TOP1, deployments
from pvjax.report.tables.listing import Listing
from pvjax.report.tables.section import Section
from pvjax.report.variants import keys_of, metric_of


def paper_tables(results: Results, listing: Listing) -> list[Section]:
    """Make those of the two tables that the experiment asks for, and that apply to this sweep."""
    tables = []
    if results.published and results.published.metrics and not why_not_comparable(results):
        tables.append(_published_table(results.published, listing))
    if results.deployment_score:
        tables.append(_deployment_table(listing))
    return tables


def why_not_comparable(results: Results) -> str:
    """Say why the paper's results cannot stand beside ours, or nothing if they can."""
    paper = results.published
    if paper is None or not paper.metrics:
        return ""
    reasons = []
    if paper.dataset != results.dataset:
        reasons.append(f"its data is {paper.dataset}")
    if results.scale != "paper":
        reasons.append(f"ours is the {results.scale} scale")
    return ", and ".join(reasons)


def _published_table(paper: Published, listing: Listing) -> Section:
    """Set each of our results beside the paper's."""
    metrics = [metric_of(listing.variants, key) for key in keys_of(paper.metrics.values())]
    title, columns = title_and_columns("Beside the paper", metrics)
    header = []
    for column in columns:
        header += [f"Our {column}", f"Paper's {column}"]
    rows = {}
    for variant in listing.shown:
        if variant.name not in paper.metrics:
            continue
        cells = []
        for metric in metrics:
            published = paper.metrics[variant.name].get(metric.key)
            cells.append(metric.text(variant.test.get(metric.key)))
            cells.append(MISSING if published is None else f"{metric.scale * published:.4g}")
        rows[variant.name] = [cells]
    note = f"The paper's results are quoted, not measured here. Source: {paper.source}"
    return listing.section("paper", title, header, rows, [note])


def _deployment_table(listing: Listing) -> Section:
    """List each variant's feasibility, efficiency and scale."""
    rows = {}
    for entry in deployments(listing.variants):
        cells = [percent(entry.top1), "yes" if entry.feasible else "no"]
        for score in (entry.efficiency, entry.scale):
            cells.append(MISSING if score is None else f"{score:.1f}")
        rows[entry.name] = [cells]
    note = (
        f"As in the CTFNet paper: feasible means a top-1 of {FEASIBLE_TOP1:.0%} or more. "
        "Efficiency runs from 0 for the most GMACs among these variants to 100 for the fewest, "
        "and scale does the same for parameters."
    )
    header = ["Top-1 (%)", "Feasible", "Efficiency", "Scale"]
    return listing.section("deployment", "Deployment score", header, rows, [note])
