"""A variant's test metric with its folds pooled, on the test images and on resamples of them.

Each block of duplicate groups gets a Poisson weight in each resample. All runs and variants share
those weights, so what they have in common cancels in a difference.

The last axis of every array here has `1 + RESAMPLES` entries: the measured value, and then its
value in each resample.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pvjax.tasks.group_sums import BLOCKS, GroupSums

RESAMPLES = 1000

Run = tuple[int, int | None]
"""A seed and a fold."""


@dataclass(frozen=True)
class Resampled:
    """A metric, or the difference of two, as measured and in each resample.

    Attributes:
        pooled: The mean over seeds, with each seed's folds pooled. `[1 + RESAMPLES]`.
        by_seed: Each seed that has run on every fold. `[seeds, 1 + RESAMPLES]`.
        by_fold: Each fold's mean over its seeds. `[folds, 1 + RESAMPLES]`.
        groups: The effective number of independent groups of test images (Kish).
    """

    pooled: np.ndarray
    by_seed: np.ndarray
    by_fold: np.ndarray
    groups: float

    def __sub__(self, other: "Resampled") -> "Resampled":
        """Subtract a variant that has the same runs, resample by resample."""
        return Resampled(
            self.pooled - other.pooled,
            self.by_seed - other.by_seed,
            self.by_fold - other.by_fold,
            min(self.groups, other.groups),
        )


def resample(sums_by_run: Mapping[Run, GroupSums]) -> Resampled:
    """Pool a variant's runs, and repeat that on each resample of the test images.

    Args:
        sums_by_run: One metric's per-group sums for each finished run. A seed that lacks a fold
            counts there as the mean of the fold's other seeds.
    """
    seeds = sorted({seed for seed, _ in sums_by_run})
    folds = sorted({fold for _, fold in sums_by_run}, key=str)
    columns = len(next(iter(sums_by_run.values())).counted)

    # Add up each run's groups under the weights of every resample.
    amounts, totals = np.zeros((2, len(seeds), len(folds), columns, 1 + RESAMPLES))
    counted = np.zeros((len(seeds), len(folds), columns), bool)
    has_run = np.zeros((len(seeds), len(folds)), bool)
    block_sizes = np.zeros((len(folds), BLOCKS))
    for (seed, fold), sums in sums_by_run.items():
        run = seeds.index(seed), folds.index(fold)
        weights = _block_weights(sums.blocks.astype(np.int64).tobytes())
        weighted = np.vstack([sums.amounts.T, sums.totals.T]) @ weights  # One pass over `weights`.
        amounts[run], totals[run] = weighted[:columns], weighted[columns:]
        counted[run] = sums.counted
        has_run[run] = True
        block_sizes[folds.index(fold), sums.blocks] = sums.sizes
    by_fold = _metric(amounts, totals, counted).sum(0) / has_run.sum(0)[:, None]

    # Fill in the missing runs, and then pool each seed's folds.
    for index, ran in enumerate(has_run.T):
        amounts[~ran, index] = amounts[ran, index].mean(0)
        totals[~ran, index] = totals[ran, index].mean(0)
        counted[~ran, index] = counted[ran, index].any(0)
    by_seed = _metric(amounts.sum(1), totals.sum(1), counted.max(1))

    groups = block_sizes.sum() ** 2 / np.sum(block_sizes.sum(0) ** 2)
    return Resampled(by_seed.mean(0), by_seed[has_run.all(1)], by_fold, float(groups))


def constant_sums(value: float, images: int) -> GroupSums:
    """Stand in for the sums of a run that stored only its result, which no resample then moves."""
    sizes = np.array([images])
    return GroupSums(
        amounts=value * sizes[:, None],
        totals=sizes[:, None],
        counted=np.ones(1, bool),
        blocks=np.zeros(1, int),
        sizes=sizes,
    )


def release_weights() -> None:
    """Free the cached resampling weights, which take up to 16 MB per fold."""
    _block_weights.cache_clear()


def _metric(amounts: np.ndarray, totals: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Average `amounts / totals`, both `[..., columns, 1 + RESAMPLES]`, over counted columns."""
    ratios = amounts / np.where(totals == 0, 1, totals)
    # A class that a resample has missed keeps its measured ratio.
    ratios = np.where(totals == 0, ratios[..., :1], ratios)
    return (ratios * counted[..., None]).sum(-2) / np.maximum(counted.sum(-1, keepdims=True), 1)


@functools.lru_cache(maxsize=16)
def _block_weights(blocks: bytes) -> np.ndarray:
    """Look up the weights of these blocks, which are the same for all runs on a fold."""
    return all_weights()[np.frombuffer(blocks, np.int64)].astype(float)


@functools.cache
def all_weights() -> np.ndarray:
    """Draw every block's weight in every resample. The first column, all ones, is the data."""
    weights = np.random.default_rng(0).poisson(size=(BLOCKS, 1 + RESAMPLES)).astype(np.uint8)
    weights[:, 0] = 1
    return weights
