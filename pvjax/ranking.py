"""The one rule that puts candidates in order: epochs, tuned settings, or variants of a sweep."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

Name = TypeVar("Name", bound=Hashable)

TIE_DIGITS = 9
"""Scores that agree to this many significant digits are tied: sums differ by their order."""


@dataclass(frozen=True)
class Standing(Generic[Name]):
    """Where one candidate stands among the others.

    Attributes:
        name: The candidate's key in the scores that were ranked.
        place: The number of candidates that are strictly better. Tied ones share a place.
        score: The mean of its finite scores, or NaN if it has none.
        missing_runs: How many of its runs have no finite score.
    """

    name: Name
    place: int
    score: float
    missing_runs: int

    @property
    def complete(self) -> bool:
        """Whether the candidate has runs, and every one of them has a finite score."""
        return self.missing_runs == 0 and not math.isnan(self.score)


def rank(
    scores: Mapping[Name, Sequence[float | None]], *, lower_is_better: bool = False
) -> list[Standing[Name]]:
    """Order candidates by their mean validation score, best first.

    A candidate that lacks runs never beats one that has them all, since the runs that survive
    are the lucky ones. Among incomplete candidates, the smaller fraction of missing runs wins.

    Args:
        scores: For each candidate, a score for each *planned* run. A run that has failed, has
            diverged or has not ended is `None`. NaN and infinite scores count as missing too.
        lower_is_better: Whether the metric is a loss.

    Returns:
        A standing for each candidate. Tied candidates share a `place` and keep their given order,
        so the caller must decide what a tie means.
    """
    means: dict[Name, float] = {}
    missing: dict[Name, int] = {}
    sort_keys: dict[Name, tuple[float, float]] = {}
    for name, runs in scores.items():
        finite = [score for score in runs if score is not None and math.isfinite(score)]
        missing[name] = len(runs) - len(finite)
        if not finite:
            means[name] = math.nan
            sort_keys[name] = (1.0, 0.0)
            continue
        means[name] = math.fsum(finite) / len(finite)
        rounded = float(f"{means[name]:.{TIE_DIGITS}g}")
        sort_keys[name] = (missing[name] / len(runs), rounded if lower_is_better else -rounded)

    standings: list[Standing[Name]] = []
    places: dict[tuple[float, float], int] = {}
    for name in sorted(scores, key=sort_keys.__getitem__):
        place = places.setdefault(sort_keys[name], len(standings))
        standings.append(Standing(name, place, means[name], missing[name]))
    return standings
