"""The table of the variants on a Pareto front."""

from collections.abc import Sequence

from pvjax.report.costs import COST_TITLES, cost_of, rivals_in_cost
from pvjax.report.formatting import parameter_count, three_digits
from pvjax.report.results import Results
from pvjax.report.tables.section import Section
from pvjax.report.variants import Variant, keys_of, lead_metric


def cost_tables(results: Results, variants: Sequence[Variant]) -> list[Section]:
    """List the variants on any front, cheapest first, if the variants differ in their costs."""
    fronts = results.statistics.pareto_fronts if results.statistics else {}
    if not fronts:
        return []
    lead, rivals = lead_metric(variants), rivals_in_cost(results, variants)
    names = keys_of(fronts.values())
    members = [variant for variant in rivals if variant.name in names]
    members.sort(key=lambda variant: [cost_of(variant, kind) for kind in fronts])

    rows = []
    for variant in members:
        cells = [variant.label, lead.number(variant.validation(lead))]
        cells.append(lead.text(variant.test.get(lead.key)))
        for kind, front in fronts.items():
            cost = cost_of(variant, kind)
            text = three_digits(cost) if kind == "gmacs" else parameter_count(int(cost))
            cells.append(text if variant.name in front else f"({text})")
        rows.append(cells)
    header = ["Variant", f"Val. {lead.title}", lead.title, *(COST_TITLES[kind] for kind in fronts)]

    notes = [
        "The Pareto front: no other variant beats these on validation at the same or a lower cost. "
        "GMACs are for predicting one image with the whole network, frozen layers included."
    ]
    if any(len(front) < len(members) for front in fronts.values()):
        notes.append("A cost in parentheses is not on the front for that column.")
    if len(rivals) < sum(variant.validation(lead) is not None for variant in variants):
        notes.append("Only the variants with the most training images are compared.")
    return [Section("Results against cost", header, rows, notes, key="cost")]
