"""Which settings matter: a sweep's factors, their analysis, and what the report says of it."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pvjax.report.figures import MISSING, Metric, counted, percent
from pvjax.report.results import Results, Share, Statistics, Surrogate
from pvjax.report.section import Section
from pvjax.report.settings import (
    MOST_LEVELS,
    Columns,
    is_number,
    short_names,
    value_text,
    varying,
)
from pvjax.report.variants import Variant, lead_metric, variants_of

FEWEST_POINTS = 6


def analyse(results: Results, resamples: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """Fields of `Statistics`, from each variant's lead metric. None for a mere list of variants.

    The points are the variants with the commonest set of runs, so all were tested alike.
    """
    variants = [v for v in variants_of(results) if v.name in resamples and not v.done[0].members]
    runs = [frozenset((trial.seed, trial.fold) for trial in v.done) for v in variants]
    usual = Counter(runs).most_common(1)[0][0] if runs else None
    points = [variant for variant, own in zip(variants, runs, strict=True) if own == usual]
    columns = factors_of(results, points) if len(points) >= FEWEST_POINTS else {}
    if len(columns) < 2 and not any(all(map(is_number, own)) for own in columns.values()):
        return {}
    from pvjax.report.surrogate import Factor, decompose  # scikit-learn is slow to import.

    factors = [Factor(key, values) for key, values in columns.items()]
    if not (found := decompose(factors, np.array([resamples[v.name] for v in points]))):
        return {}
    if found.r2 <= 0 and not results.axes:  # Variants listed by hand need not form a design.
        return {}
    names = [variant.name for variant in points]
    fit = Surrogate(points=names, r2=found.r2, unexplained=found.unexplained, effects=found.effects)
    return {"factors": found.factors, "interactions": found.interactions, "surrogate": fit}


def factors_of(results: Results, points: Sequence[Variant]) -> Columns:
    """A setting that follows from another, as weights do from a model, joins it: `a + b`."""
    columns = varying([point.trials[0] for point in points], [*results.axes, *results.tune])
    counts = {key: len(set(own)) for key, own in columns.items() if key not in results.tune}
    groups: dict[str, list[str]] = {}
    for key in sorted(counts, key=lambda key: (key not in results.axes, -counts[key])):
        leaders = (
            leader
            for leader in groups
            if counts[leader] <= MOST_LEVELS or not is_number(columns[leader][0])
            if len(set(zip(columns[leader], columns[key], strict=True))) == counts[leader]
        )
        groups.setdefault(key if key in results.axes else next(leaders, key), []).append(key)
    return {" + ".join(groups[key]): columns[key] for key in counts if key in groups}


def titles(statistics: Statistics) -> dict[str, str]:
    """A short name for each factor and each pair."""
    short = short_names(key for found in statistics.factors for key in found.key.split(" + "))
    names = {
        f.key: " + ".join(map(short.__getitem__, f.key.split(" + "))) for f in statistics.factors
    }
    pairs = (found.key for found in statistics.interactions)
    return names | {pair: " × ".join(names[key] for key in pair.split(" × ")) for pair in pairs}


def important(statistics: Statistics) -> list[Share]:
    """The terms whose interval excludes zero, largest first; none if the fit predicts nothing."""
    if not statistics.surrogate or statistics.surrogate.r2 <= 0:
        return []
    terms = [*statistics.factors, *statistics.interactions]
    return sorted((term for term in terms if term.low > 0), key=lambda term: -term.share)


def share_text(term: Share) -> str:
    return f"{percent(term.share)} [{percent(term.low)}, {percent(term.high)}]"


def finding(results: Results, variants: Sequence[Variant]) -> Iterator[str]:
    if not (statistics := results.statistics) or not (fit := statistics.surrogate):
        return
    lead, names, terms = lead_metric(variants), titles(statistics), important(statistics)
    if not terms:
        scores = [statistics.figures[name][lead.key].value for name in fit.points]
        yield (
            f"No setting has an effect that can be told from noise. {lead.title} runs from "
            f"{lead.number(min(scores))} to {lead.number(max(scores))} over "
            f"{counted(len(scores), 'variant')}, so the best may be best by luck."
        )
        return
    first, *rest = terms
    others = ", ".join(f"{names[term.key]} ({term.share:.0%})" for term in rest)
    yield (
        f"What matters most is {names[first.key]}, with {first.share:.0%} of the variance of "
        f"{lead.label} between variants{f'; then {others}' if rest else ''}."
    )
    involved = {key for term in terms for key in term.key.split(" × ")}
    if idle := [names[found.key] for found in statistics.factors if found.key not in involved]:
        yield f"No effect can be told from noise for {', '.join(idle)}."


def factor_table(results: Results, variants: Sequence[Variant]) -> Iterator[Section]:
    if not (statistics := results.statistics) or not (fit := statistics.surrogate):
        return
    lead, names, terms = lead_metric(variants), titles(statistics), important(statistics)
    rows, shares = [], [*statistics.factors, *statistics.interactions]
    for term in shares:
        effect = fit.effects.get(term.key)
        span = max(effect.mean) - min(effect.mean) if effect and term in terms else None
        tried = _tried(effect.values) if effect else ""
        rows.append([names[term.key], tried, share_text(term), lead.number(span)])
    rows.append(["unexplained", "", percent(fit.unexplained), MISSING])
    header = ["Setting", "Values", "Share of variance (%)", _span_title(lead)]
    notes = [
        f"From a spline surrogate of test {lead.label} over {len(fit.points):,} variants, with a "
        f"cross-validated R² of {fit.r2:z.2f}. In brackets: 95% intervals. The shares hold for "
        "these ranges of values.",
        "Effect is from the lowest to the highest point of a setting's curve."
        + " No interaction stands out." * (len(fit.effects) > 1 and not statistics.interactions),
    ]
    if left_out := sum(not v.trials[0].members for v in variants) - len(fit.points):
        notes.append(
            f"Left out, for other runs than the rest: {counted(left_out, 'variant')}. A setting "
            "that makes trials diverge or stop matters more than it shows here."
        )
    bold = [shares.index(term) for term in terms[:1]]
    yield Section("Which settings matter", header, rows, notes, 2, key="factors", best=bold)


def _span_title(lead: Metric) -> str:
    return "Effect" if lead.is_loss else "Effect (points)"


def _tried(values: list[Any]) -> str:
    if all(map(is_number, values)) and len(values) > 4:
        return f"{value_text(values[0])} to {value_text(values[-1])}"
    listed = ", ".join(map(value_text, values))
    simple = len(listed) < 30 and not any(isinstance(value, list | tuple) for value in values)
    return listed if simple else f"{len(values)} choices"
