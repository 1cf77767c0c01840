"""The sentences that conclude a report: which variant is best, and which differences are real."""

from collections import Counter
from collections.abc import Sequence

from pvjax.console import count
from pvjax.report.formatting import Metric, names_or_count, percent
from pvjax.report.references import without_reference
from pvjax.report.results import Difference, Results, Selection, StoppingRule
from pvjax.report.stats.intervals import ROUNDING
from pvjax.report.stats.sequential import EQUIVALENT, TEST_SET_TOO_SMALL, WITHIN_NOISE
from pvjax.report.tables.differences import omits_the_seed
from pvjax.report.tables.tuning import unsettled_notes
from pvjax.report.variants import (
    Variant,
    best,
    is_rotated,
    label_of,
    lead_metric,
    majority,
    shared_seed_count,
)


def best_verdict(results: Results, variants: Sequence[Variant]) -> list[str]:
    """Name the best variant with its results, and say what qualifies that choice."""
    leaders = best(variants)
    if not leaders and is_rotated(variants):
        return ["No point is confirmed on all folds yet, so none is called the best."]
    if not leaders:
        return []
    leader, *tied = leaders
    lead = lead_metric(variants)
    test = leader.test.get(lead.key)

    opening = ""
    if len(variants) > 1:
        is_running = any(trial.status == "pending" for trial in results.planned)
        opening = "Best by validation so far: " if is_running else "Best by validation: "
    remarks = []
    if tied:
        remarks.append(f"tied with {count(len(tied), 'other')}")
    if len(leader.done) < len(leader.trials):
        remarks.append(f"only {len(leader.done)} of {len(leader.trials)} runs")
    who = f"{leader.label} ({'; '.join(remarks)})" if remarks else leader.label
    sentence = f"{opening}{who}, with {lead.title} of {lead.number(leader.validation(lead))}"

    selections = results.statistics.selections if results.statistics else []
    if selections:
        sentences = [f"{sentence} on validation.", _nested_result(results, selections[0], lead)]
    else:
        sentences = [f"{sentence} on validation and {lead.text(test)} on test."]
    if is_rotated(variants):
        confirmed = [variant.label for variant in variants if not variant.unplanned_runs]
        sentences.append(
            f"The choice was among the points confirmed on all folds: {names_or_count(confirmed)}."
        )
    seeds = shared_seed_count(variants)
    if results.until and len({trial.seed for trial in results.planned}) > seeds:
        sentences.append(f"Variants are ranked on the first {seeds} seeds, which all of them have.")
    sentences += _incomplete_variants(variants, leader, lead)
    sentences += unsettled_notes(variants)

    baseline = majority(leader)
    if lead.key == "top1" and test and baseline is not None:
        sentence = f"Always answering the majority class scores {percent(baseline)}%."
        if test.value <= baseline + ROUNDING:
            sentence += f" {leader.label} does no better."
        sentences.append(sentence)
    return sentences


def _nested_result(results: Results, selection: Selection, lead: Metric) -> str:
    """Give the test result of choosing within each fold, and say what the folds chose."""
    choices = []
    for name, folds in Counter(selection.chosen).most_common():
        choices.append(f"{label_of(results, name)} in {count(folds, 'fold')}")
    if len(choices) > 3:
        choices = [f"{len(choices)} different variants"]
    sentence = (
        f"Choosing the best within each fold gives {lead.text(selection.figures.get(lead.key))} "
        f"on test, which is what to expect of it. That chose {', '.join(choices)}."
    )
    if selection.tied_folds:
        tied = count(selection.tied_folds, "fold")
        sentence += f" In {tied}, validation was tied and the first in the plan was taken."
    return sentence


def _incomplete_variants(variants: Sequence[Variant], leader: Variant, lead: Metric) -> list[str]:
    """Explain why a variant with a higher score is not the best, and warn of lucky survivors."""
    leading_score = leader.validation(lead) or 0
    passed_over, with_lost_runs = [], []
    for variant in variants:
        score = variant.validation(lead)
        if score is None:
            continue
        lacks_runs = len(variant.done) < len(variant.trials) and not variant.unplanned_runs
        if lead.sign * (score - leading_score) > ROUNDING and lacks_runs:
            passed_over.append(variant.label)
        if any(trial.status in ("diverged", "failed") for trial in variant.trials):
            with_lost_runs.append(variant.label)
    sentences = []
    if passed_over:
        verbs = "scores higher but lacks" if len(passed_over) == 1 else "score higher but lack"
        sentences.append(f"On validation, {names_or_count(passed_over)} {verbs} more runs.")
    if with_lost_runs:
        sentences.append(
            f"Some runs of {names_or_count(with_lost_runs)} diverged or failed. Results and "
            "comparisons cover the surviving runs, which may be the lucky ones."
        )
    return sentences


def unpaired_verdict(results: Results, variants: Sequence[Variant]) -> list[str]:
    """Name the variants that have no difference, as their point of the grid has no reference."""
    labels = {variant.name: variant.label for variant in variants if not variant.is_ensemble}
    unpaired = [labels[name] for name in without_reference(results.reference, labels)]
    if not unpaired:
        return []
    return [f"Not compared, for lack of a reference at that point: {names_or_count(unpaired)}."]


def comparison_verdict(
    opening: str,
    differences: Sequence[Difference],
    variants: Sequence[Variant],
    until: StoppingRule | None = None,
) -> list[str]:
    """Sum up the comparisons that could be tested.

    Args:
        opening: The start of the sentence, such as "Against rising".
        differences: The comparisons.
        variants: The variants that they are about.
        until: The rule that added their seeds, if one did.
    """
    by_verdict: dict[str, list[Difference]] = {}
    for difference in differences:
        if difference.p_value is not None:
            by_verdict.setdefault(difference.verdict, []).append(difference)
    if not by_verdict:
        return []

    labels = {variant.name: variant.label for variant in variants}
    lead = lead_metric(variants)
    unit = f"in {lead.label}" if lead.is_loss else "points"
    wordings = {
        TEST_SET_TOO_SMALL: "left open, as the test set is too small for more seeds to help"
    }
    if until:
        wordings[EQUIVALENT] = f"equivalent, to within {until.margin} {unit}"
    clauses = []
    for verdict in sorted(by_verdict, key=lambda verdict: verdict == WITHIN_NOISE):
        names = [labels[difference.name] for difference in by_verdict[verdict]]
        verb = "is" if len(names) == 1 else "are"
        clauses.append(f"{names_or_count(names)} {verb} {wordings.get(verdict, verdict)}")
    sentence = f"{opening}, {'; '.join(clauses)}."

    sizes = [d.detectable for d in by_verdict.get(WITHIN_NOISE, ()) if d.detectable]
    if sizes:
        smallest, largest = lead.number(min(sizes)), lead.number(max(sizes))
        span = smallest if smallest == largest else f"{smallest} to {largest}"
        sentence += f" A true difference of about {span} {unit} would probably have shown."
    if any(d.unsettled_tuning and d.p_value is not None for d in differences):
        sentence += " Tuning is unsettled, so the missing runs could reverse this."
    if any(map(omits_the_seed, differences)):
        sentence += " Where there is only one run, the seed is not covered."
    return [sentence]
