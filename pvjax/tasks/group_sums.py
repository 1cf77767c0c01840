"""A test figure as sums over samples, so that folds can be pooled and samples resampled."""

import io
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from pvjax.storage.files import check_version

FORMAT_VERSION = 1
BLOCKS = 2048
"""Duplicate groups are resampled whole. Beyond this many, they are dealt into as many blocks."""
JACKKNIFE_BLOCKS = 32


class SampleSums(NamedTuple):
    """The figure is Σ amounts / Σ totals over the rows, averaged over the `counted` columns.

    A row is a sample, and a column is usually a class. A total of zero gives a ratio of zero.
    """

    amounts: np.ndarray
    totals: np.ndarray
    counted: np.ndarray

    @classmethod
    def of_mean(cls, values: np.ndarray) -> "SampleSums":
        return cls(values[:, None], np.ones((len(values), 1)), np.ones(1, bool))

    @property
    def ratios(self) -> np.ndarray:
        totals = self.totals.sum(0)
        return self.amounts.sum(0) / np.where(totals == 0, 1, totals)


class GroupSums(NamedTuple):
    """Sums with a row for each of `blocks`, which hold `sizes` samples."""

    amounts: np.ndarray
    totals: np.ndarray
    counted: np.ndarray
    blocks: np.ndarray
    sizes: np.ndarray


def blocks_of(groups: np.ndarray) -> np.ndarray:
    """The block of each sample of a dataset: the same in every fold and for every variant."""
    distinct, ranks = np.unique(groups, return_inverse=True)
    return np.random.default_rng(0).permutation(len(distinct))[ranks] % BLOCKS


def by_block(summed: SampleSums, blocks: np.ndarray) -> GroupSums:
    distinct, rows, sizes = np.unique(blocks, return_inverse=True, return_counts=True)
    amounts, totals = np.zeros((2, len(distinct), len(summed.counted)))
    np.add.at(amounts, rows, summed.amounts)
    np.add.at(totals, rows, summed.totals)
    return GroupSums(amounts, totals, summed.counted, distinct, sizes)


def jackknife(
    figures: Mapping[str, float],
    rescore: Callable[[np.ndarray], Mapping[str, float]],
    blocks: np.ndarray,
) -> dict[str, GroupSums]:
    """Sums for metrics that are no sums, such as mAP. `rescore` takes the rows to keep.

    Leaving out m of n samples moves a figure θ to θ′, as if they had added mθ + (n − m)(θ − θ′)
    to a sum. For a mean, that is exactly what they did add.
    """
    distinct, ranks = np.unique(blocks, return_inverse=True)
    if not figures or len(distinct) < 2:
        return {}
    bundles = ranks % JACKKNIFE_BLOCKS
    sizes, metric_sums = np.bincount(bundles), {}
    without = [rescore(np.flatnonzero(bundles != bundle)) for bundle in range(len(sizes))]
    for name, figure in figures.items():
        moves = (len(blocks) - sizes) * (figure - np.array([w.get(name, np.nan) for w in without]))
        amounts = sizes * (figure - moves.sum() / len(blocks)) + moves
        metric_sums[name] = GroupSums(
            amounts[:, None], sizes[:, None], np.ones(1, bool), distinct[: len(sizes)], sizes
        )
    return metric_sums


def pack(metric_sums: Mapping[str, GroupSums]) -> bytes:
    """An .npz file, without any sums that are not finite."""
    arrays: dict = {
        f"{name}.{field}": array
        for name, summed in metric_sums.items()
        if np.isfinite(summed.amounts).all()
        for field, array in summed._asdict().items()
    }
    np.savez_compressed(buffer := io.BytesIO(), format_version=FORMAT_VERSION, **arrays)
    return buffer.getvalue()


def unpack(raw: bytes, path: object) -> dict[str, GroupSums]:
    arrays = dict(np.load(io.BytesIO(raw)))
    check_version({"format_version": int(arrays.pop("format_version"))}, FORMAT_VERSION, path)
    names = dict.fromkeys(key.rpartition(".")[0] for key in arrays)
    return {n: GroupSums(*(arrays[f"{n}.{field}"] for field in GroupSums._fields)) for n in names}
