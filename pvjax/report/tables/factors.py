"""What a report says about which settings matter: a few sentences, and a table."""

from collections.abc import Sequence
from typing import Any

from pvjax.console import count
from pvjax.report.factors import important
from pvjax.report.formatting import MISSING, percent
from pvjax.report.results import Results, Share, Statistics
from pvjax.report.settings import is_number, short_names, value_text
from pvjax.report.tables.section import Section
from pvjax.report.variants import Variant, finished, is_rotated, keys_of, lead_metric

TOO_FEW_POINTS = "There are too few points to tell which settings matter"
MAX_LISTED_NUMBERS = 4
MAX_LIST_WIDTH = 29


def term_names(statistics: Statistics) -> dict[str, str]:
    """Give each factor (`a`, or `a + b`) and each interaction (`a × b`) a short name."""
    short = short_names(keys_of(factor.key.split(" + ") for factor in statistics.factors))
    names = {}
    for factor in statistics.factors:
        names[factor.key] = " + ".join(short[key] for key in factor.key.split(" + "))
    for pair in statistics.interactions:
        names[pair.key] = " × ".join(names[key] for key in pair.key.split(" × "))
    return names


def share_text(term: Share) -> str:
    """Format a share of the variance with its interval, in percent."""
    return f"{percent(term.share)} [{percent(term.low)}, {percent(term.high)}]"


def factor_verdict(results: Results, variants: Sequence[Variant]) -> list[str]:
    """Say which settings matter. A fit that finds nothing never claims that none does."""
    statistics = results.statistics
    if statistics and statistics.too_few_points:
        return [f"{TOO_FEW_POINTS}: {statistics.too_few_points}."]
    if not statistics or not statistics.surrogate:
        return []
    lead, names, terms = lead_metric(variants), term_names(statistics), important(statistics)
    if not terms:
        scores = [statistics.figures[name][lead.key].value for name in statistics.surrogate.points]
        return [
            f"{TOO_FEW_POINTS}, at this level of noise. {lead.title} runs from "
            f"{lead.number(min(scores))} to {lead.number(max(scores))} over "
            f"{count(len(scores), 'variant')}, and the best may be best by luck."
        ]

    first, *others = terms
    sentence = (
        f"What matters most is {names[first.key]}, with {first.share:.0%} of the variance of "
        f"{lead.label} between variants"
    )
    if others:
        sentence += "; then " + ", ".join(f"{names[t.key]} ({t.share:.0%})" for t in others)
    sentences = [f"{sentence}."]
    involved = keys_of(term.key.split(" × ") for term in terms)
    undecided = [names[factor.key] for factor in statistics.factors if factor.key not in involved]
    if undecided:
        sentences.append(f"No effect can be told from noise for {', '.join(undecided)}.")
    return sentences


def factor_tables(results: Results, variants: Sequence[Variant]) -> list[Section]:
    """Make the table of each term's share of the variance, if the sweep has a surrogate."""
    statistics = results.statistics
    if not statistics or not statistics.surrogate:
        return []
    fit = statistics.surrogate
    lead, names, beyond_noise = lead_metric(variants), term_names(statistics), important(statistics)
    terms = [*statistics.factors, *statistics.interactions]
    rows = []
    for term in terms:
        effect = fit.effects.get(term.key)
        tried = _values_text(effect.values) if effect else ""
        size = max(effect.mean) - min(effect.mean) if effect and term in beyond_noise else None
        rows.append([names[term.key], tried, share_text(term), lead.number(size)])
    rows.append(["unexplained", "", percent(fit.unexplained), MISSING])
    effect_column = "Effect" if lead.is_loss else "Effect (points)"
    header = ["Setting", "Values", "Share of variance (%)", effect_column]

    notes = [
        f"From a surrogate of test {lead.label} over {len(fit.points):,} variants, with a "
        f"cross-validated R² of {fit.r2:z.2f}. In brackets: 95% intervals. The shares hold for "
        "these ranges of values.",
        "Effect is from the lowest to the highest point of a setting's curve.",
    ]
    if is_rotated(variants):
        notes.append(
            "Each point counts with its own fold, and fold and seed are blocking factors. The "
            "shares estimate those of a run on all folds. R² is for single folds, and so is lower."
        )
    if fit.r2 <= 0:
        notes.append("The fit predicts nothing, so a small share does not rule out an effect.")
    elif len(fit.effects) > 1 and not statistics.interactions:
        notes.append("No interaction stands out.")
    if len({trial.seed for trial in finished(variants)}) == 1:
        notes.append("All variants share one seed, and another seed might show other effects.")
    left_out = sum(not variant.is_ensemble for variant in variants) - len(fit.points)
    if left_out:
        notes.append(
            f"Left out, for other runs than the rest: {count(left_out, 'variant')}. A setting "
            "that makes trials diverge or stop matters more than it shows here."
        )
    bold_rows = [terms.index(beyond_noise[0])] if beyond_noise else []
    title = "Which settings matter"
    return [Section(title, header, rows, notes, 2, key="factors", bold_rows=bold_rows)]


def _values_text(values: list[Any]) -> str:
    """Describe the values that were tried: as a range, as a short list, or by their number."""
    if all(map(is_number, values)) and len(values) > MAX_LISTED_NUMBERS:
        return f"{value_text(values[0])} to {value_text(values[-1])}"
    listed = ", ".join(map(value_text, values))
    if len(listed) > MAX_LIST_WIDTH or any(isinstance(value, list | tuple) for value in values):
        return f"{len(values)} choices"
    return listed
