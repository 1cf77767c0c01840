"""A variant's figure with its folds pooled, on the test images and on resamples of them.

Each duplicate group gets a Poisson weight in each resample. All runs and variants share those
weights, so what they have in common cancels in a difference.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import einops
import numpy as np

from pvjax.tasks.group_sums import BLOCKS, GroupSums

RESAMPLES = 1000

Run = tuple[int, int | None]
"""A seed and a fold."""


@dataclass(frozen=True)
class Resampled:
    """The last axis holds the measured figure, and then the figure in each resample."""

    figure: np.ndarray
    by_seed: np.ndarray
    by_fold: np.ndarray
    groups: float
    """As many equal groups would weigh as much as the real ones (Kish)."""

    def __sub__(self, other: "Resampled") -> "Resampled":
        return Resampled(
            self.figure - other.figure,
            self.by_seed - other.by_seed,
            self.by_fold - other.by_fold,
            min(self.groups, other.groups),
        )


def resample(metric_sums: Mapping[Run, GroupSums]) -> Resampled:
    """The mean over seeds of the pooled figure. A missing run counts as its fold's mean."""
    seeds = sorted({seed for seed, _ in metric_sums})
    folds = sorted({fold for _, fold in metric_sums}, key=str)
    columns = len(next(iter(metric_sums.values())).counted)
    sums = np.zeros((len(seeds), len(folds), 2, columns, 1 + RESAMPLES))
    counted = np.zeros((len(seeds), len(folds), columns), bool)
    sizes = np.zeros((len(folds), BLOCKS))
    for (seed, fold), summed in metric_sums.items():
        s, f = seeds.index(seed), folds.index(fold)
        weights = _weights_of(summed.blocks.astype(np.int64).tobytes())
        sums[s, f] = summed.amounts.T @ weights, summed.totals.T @ weights
        counted[s, f], sizes[f, summed.blocks] = summed.counted, summed.sizes

    done = np.array([[(seed, fold) in metric_sums for fold in folds] for seed in seeds])
    by_fold = _figure(sums, counted).sum(0) / done.sum(0)[:, None]
    for f, ran in enumerate(done.T):
        sums[~ran, f], counted[~ran, f] = sums[ran, f].mean(0), counted[ran, f].any(0)
    by_seed = _figure(sums.sum(1), counted.max(1))
    groups = sizes.sum() ** 2 / np.sum(sizes.sum(0) ** 2)
    return Resampled(by_seed.mean(0), by_seed[done.all(1)], by_fold, float(groups))


def fixed(figure: float, images: int) -> GroupSums:
    """For a run of which only the figure is known. It pools by size, and no resample moves it."""
    size = np.array([images])
    return GroupSums(
        figure * size[:, None], size[:, None], np.ones(1, bool), np.zeros(1, int), size
    )


def _figure(sums: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """A class that a resample has missed keeps its measured ratio."""
    amounts, totals = einops.rearrange(sums, "... part c resample -> part ... c resample")
    ratios = amounts / np.where(totals == 0, 1, totals)
    ratios = np.where(totals == 0, ratios[..., :1], ratios)
    return (ratios * counted[..., None]).sum(-2) / np.maximum(counted.sum(-1, keepdims=True), 1)


@functools.lru_cache(maxsize=16)
def _weights_of(blocks: bytes) -> np.ndarray:
    """All runs on a fold have the same blocks."""
    return _weights()[np.frombuffer(blocks, np.int64)].astype(float)


forget_weights = _weights_of.cache_clear


@functools.cache
def _weights() -> np.ndarray:
    weights = np.random.default_rng(0).poisson(size=(BLOCKS, 1 + RESAMPLES)).astype(np.uint8)
    weights[:, 0] = 1
    return weights
