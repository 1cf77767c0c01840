"""Sweeps whose true results are known, for the checks that `intervals.py` runs."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import ndtri

from pvjax.report.results import Estimate, Results, TrialResult
from pvjax.report.statistics import with_statistics
from pvjax.tasks.group_sums import GroupSums, SampleSums, by_block

IMAGES = 1000
"""The number of test images in the parts that draw right answers without training anything."""


@dataclass
class SimulatedSweep:
    """Collects simulated trials, and hands them to the report."""

    trials: list[TrialResult] = field(default_factory=list)
    sums: dict[str, dict[str, GroupSums]] = field(default_factory=dict)

    def add(self, name: str, sums: dict[str, GroupSums], seed: int = 0, **fields: Any) -> None:
        """Add a finished trial. The report reads its test metrics from `sums` alone."""
        folder = str(len(self.trials))
        self.sums[folder] = sums
        unused: dict[str, Any] = {"model": "simulated", "params": 0, "gmacs": 0}
        fields |= unused | {"metrics": dict.fromkeys(sums, 0.0)}
        self.trials.append(TrialResult(name=name, seed=seed, dir=folder, status="done", **fields))

    def report(self, **fields: Any) -> Results:
        """Compute the statistics, with these further fields of `Results`."""
        results = Results(experiment="simulated", dataset="synthetic", trials=self.trials, **fields)
        return with_statistics(results, lambda trial: self.sums[trial.dir])


def top1_sums(is_right: np.ndarray, blocks: np.ndarray) -> dict[str, GroupSums]:
    """Turn whether each test image was classified correctly into a trial's sums."""
    return {"top1": by_block(SampleSums.of_mean(is_right.astype(float)), blocks)}


def right_answers(hardness: np.ndarray, accuracy: float, rng: np.random.Generator) -> np.ndarray:
    """Draw a run with this true accuracy. All runs tend to fail on the same hard images."""
    return 0.9 * hardness + 0.19**0.5 * rng.normal(size=len(hardness)) < ndtri(accuracy)


def holds(estimate: Estimate, truth: float) -> bool:
    """Tell whether an estimate's interval holds the truth."""
    low, high = estimate.interval or (estimate.value, estimate.value)
    return low <= truth <= high


def percent(values: Any) -> str:
    """Format the mean of fractions or booleans in percent."""
    return f"{100 * np.mean(values):z.1f}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a Markdown table, each row as soon as it is computed."""
    print(f"\n| {' | '.join(header)} |\n|---|{'--:|' * (len(header) - 1)}")
    for cells in rows:
        print(f"| {' | '.join(cells)} |", flush=True)
