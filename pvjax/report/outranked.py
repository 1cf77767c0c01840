"""Decides whose weights `run.keep = "best"` may delete, by the ranking that the report uses."""

from collections.abc import Sequence

from pvjax.report.datasets import reference_names
from pvjax.report.results import Results
from pvjax.report.variants import Variant, standings, variants_of


def outranked_trials(results: Results) -> set[str]:
    """Find the trials whose weights `run.keep = "best"` may delete.

    A variant, or a tuned candidate of one, loses its weights only if all its runs are done,
    diverged or pruned, and a strictly better one on the same data has finished every planned run.
    Each data set's references, of which a grid may have several, are only compared with each
    other. Ensembles take no part, and neither does a variant whose tuning is unsettled.

    Args:
        results: The sweep, with its `pending` trials. It needs no statistics.

    Returns:
        The folders (`dir`) of those trials. Every other trial must keep its weights.
    """
    rivals_by_data: dict[object, list[Variant]] = {}
    for variant in variants_of(results):
        if variant.has_unsettled_tuning:
            continue
        for candidate in variant.candidates:
            has_ended = all(t.status in ("done", "diverged") or t.pruned for t in candidate.trials)
            if has_ended and not candidate.is_ensemble:
                data = candidate.trials[0].data
                key = (data.name, data.fingerprint) if data else None
                rivals_by_data.setdefault(key, []).append(candidate)

    protected = reference_names(results)
    folders: set[str] = set()
    for rivals in rivals_by_data.values():
        references = [rival for rival in rivals if rival.name in protected]
        others = [loser for loser in _outranked(rivals) if loser.name not in protected]
        for loser in [*others, *_outranked(references)]:
            folders.update(trial.dir for trial in loser.trials)
    return folders


def _outranked(rivals: Sequence[Variant]) -> list[Variant]:
    """Return the rivals that stand behind a complete leader, or none if no rival is complete."""
    ranking = standings(rivals)
    if not ranking or not ranking[0].complete:
        return []
    return [rivals[standing.name] for standing in ranking if standing.place > 0]
