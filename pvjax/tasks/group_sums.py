"""A test metric as sums over samples, so that a report can pool folds and resample the images.

Top-1, for example, is the sum of correct answers divided by the sum of images. A task gives such
sums for each sample (`SampleSums`). They are added up within blocks of duplicate groups
(`GroupSums`), which is what a trial stores and what the bootstrap resamples.
"""

import io
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from pvjax.storage.files import check_version

FORMAT_VERSION = 1
BLOCKS = 2048
"""Each duplicate group is a block of its own, unless there are more groups than this."""
JACKKNIFE_BLOCKS = 32


class SampleSums(NamedTuple):
    """A metric of the form Σ amounts / Σ totals over the samples, averaged over some columns.

    A column is usually a class. One whose total is zero has a ratio of zero.

    Attributes:
        amounts: Each sample's addition to the numerator. `[samples, columns]`.
        totals: Each sample's addition to the denominator. `[samples, columns]`.
        counted: Which columns enter the average. `[columns]`, boolean.
        among: The samples that the metric is about, if not all. `[samples]`, boolean. Only they
            count as evidence: a recall of 100% on ten faults is uncertain among any number of
            healthy images.
    """

    amounts: np.ndarray
    totals: np.ndarray
    counted: np.ndarray
    among: np.ndarray | None = None

    @classmethod
    def of_mean(cls, values: np.ndarray, among: np.ndarray | None = None) -> "SampleSums":
        """Make the sums of a mean of `values`, one for each sample, over all samples or `among`."""
        weights = np.ones(len(values)) if among is None else among.astype(float)
        return cls((weights * values)[:, None], weights[:, None], np.ones(1, bool), among)

    @property
    def ratios(self) -> np.ndarray:
        """The metric of each column, over all samples. `[columns]`."""
        totals = self.totals.sum(0)
        return self.amounts.sum(0) / np.where(totals == 0, 1, totals)


class GroupSums(NamedTuple):
    """`SampleSums` added up within each block. The field names are stored keys.

    Attributes:
        amounts: Each block's addition to the numerator. `[blocks, columns]`.
        totals: Each block's addition to the denominator. `[blocks, columns]`.
        counted: Which columns enter the average. `[columns]`, boolean.
        blocks: The number of each block, below `BLOCKS`. `[blocks]`.
        sizes: How many samples each block holds. `[blocks]`.
    """

    amounts: np.ndarray
    totals: np.ndarray
    counted: np.ndarray
    blocks: np.ndarray
    sizes: np.ndarray


def blocks_of(groups: np.ndarray) -> np.ndarray:
    """Assign each sample of a data set to a block, alike in every fold and for every variant.

    Args:
        groups: Each sample's duplicate group. `[samples]`.

    Returns:
        Each sample's block. `[samples]`. The samples of a group are always in one block.
    """
    distinct, group_index = np.unique(groups, return_inverse=True)
    shuffled = np.random.default_rng(0).permutation(len(distinct))
    return shuffled[group_index] % BLOCKS


def by_block(sums: SampleSums, blocks: np.ndarray) -> GroupSums:
    """Add up the samples' sums within each block. `blocks` gives the block of each sample."""
    kept = slice(None) if sums.among is None else sums.among
    distinct, rows, sizes = np.unique(blocks[kept], return_inverse=True, return_counts=True)
    amounts, totals = np.zeros((2, len(distinct), len(sums.counted)))
    np.add.at(amounts, rows, sums.amounts[kept])
    np.add.at(totals, rows, sums.totals[kept])
    return GroupSums(amounts, totals, sums.counted, distinct, sizes)


def jackknife(
    metrics: Mapping[str, float],
    rescore: Callable[[np.ndarray], Mapping[str, float]],
    blocks: np.ndarray,
) -> dict[str, GroupSums]:
    """Make sums for metrics that are not sums, such as mAP, by leaving samples out.

    If leaving out m of n samples moves a metric from θ to θ′, those samples are taken to have
    added mθ + (n − m)(θ − θ′) to a sum. For a mean, that is exactly what they did add.

    Args:
        metrics: The value of each metric on all samples.
        rescore: Computes the metrics on the samples with the given indices. It is called up to
            `JACKKNIFE_BLOCKS` times.
        blocks: The block of each sample. `[samples]`.

    Returns:
        Sums for each metric, or nothing if there are fewer than two blocks.
    """
    distinct, block_index = np.unique(blocks, return_inverse=True)
    if not metrics or len(distinct) < 2:
        return {}
    bundle_of_sample = block_index % JACKKNIFE_BLOCKS
    sizes = np.bincount(bundle_of_sample)
    rescored = [rescore(np.flatnonzero(bundle_of_sample != k)) for k in range(len(sizes))]

    sums = {}
    for name, value in metrics.items():
        without_bundle = np.array([scores.get(name, np.nan) for scores in rescored])
        influence = (len(blocks) - sizes) * (value - without_bundle)
        # The influences are centred, so that the amounts add up to the measured value.
        amounts = sizes * (value - influence.sum() / len(blocks)) + influence
        sums[name] = GroupSums(
            amounts=amounts[:, None],
            totals=sizes[:, None],
            counted=np.ones(1, bool),
            blocks=distinct[: len(sizes)],
            sizes=sizes,
        )
    return sums


def pack(sums_by_metric: Mapping[str, GroupSums]) -> bytes:
    """Encode sums as an .npz file with arrays named `METRIC.FIELD`. Any with a NaN are left out."""
    arrays: dict[str, Any] = {}
    for metric, sums in sums_by_metric.items():
        if np.isfinite(sums.amounts).all():
            arrays.update({f"{metric}.{field}": array for field, array in sums._asdict().items()})
    buffer = io.BytesIO()
    np.savez_compressed(buffer, format_version=FORMAT_VERSION, **arrays)
    return buffer.getvalue()


def unpack(raw: bytes, path: object) -> dict[str, GroupSums]:
    """Decode what `pack` wrote.

    Raises:
        InputError: If a later release wrote it. The message names `path`.
    """
    arrays = dict(np.load(io.BytesIO(raw)))
    check_version({"format_version": int(arrays.pop("format_version"))}, FORMAT_VERSION, path)
    sums_by_metric = {}
    for metric in dict.fromkeys(key.rpartition(".")[0] for key in arrays):
        fields = [arrays[f"{metric}.{field}"] for field in GroupSums._fields]
        sums_by_metric[metric] = GroupSums(*fields)
    return sums_by_metric
