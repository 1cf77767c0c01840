"""Batches through Grain. Its element is a whole batch, so Python does no work for each image."""

import functools
from collections.abc import Callable, Generator, Sequence
from typing import Protocol

import grain
import numpy as np

from pvjax import ops, runtime
from pvjax.data.config import DataConfig
from pvjax.data.splits import Splits, apportion
from pvjax.errors import InputError

Batch = dict[str, np.ndarray]
PREFETCH = 4
MOST_THREADS = 16
ENDLESS = 1 << 60


class Images(Protocol):
    def images(self, indices: Sequence[int] | np.ndarray) -> np.ndarray: ...


def epoch_size(splits: Splits, config: DataConfig) -> int:
    """The images in one epoch: the training part, with the repeats of `fill_to`."""
    return int(_filled_counts(splits, config).sum())


def train_indices(
    splits: Splits, config: DataConfig, batch_size: int, seed: int, shard: tuple[int, int] = (0, 1)
) -> Callable[[int], np.ndarray]:
    """The images of any step, cut from epochs laid end to end.

    They depend on the seed and the step alone, so a run resumes exactly, on any number of hosts.
    Shard (i, n) is the i-th of n contiguous slices of the batch.
    """
    order, size = _epoch_orders(splits, config, seed), epoch_size(splits, config)
    return _in_epochs(order, size, batch_size, shard)


def shuffled(
    indices: np.ndarray, batch_size: int, seed: int, shard: tuple[int, int]
) -> Callable[[int], np.ndarray]:
    """As `train_indices`, for images that have no one class."""
    order = functools.lru_cache(2)(lambda n: np.random.default_rng([seed, n]).permutation(indices))
    return _in_epochs(order, len(indices), batch_size, shard)


def _in_epochs(
    order: Callable[[int], np.ndarray], size: int, batch_size: int, shard: tuple[int, int]
) -> Callable[[int], np.ndarray]:
    rows = rows_of(batch_size, shard)

    def indices(step: int) -> np.ndarray:
        first, offset = divmod(step * batch_size + rows.start, size)
        pieces, wanted = list[np.ndarray](), len(rows)
        while wanted:
            pieces.append(order(first + len(pieces))[offset : offset + wanted])
            offset, wanted = 0, wanted - len(pieces[-1])
        return np.concatenate(pieces).astype(np.int32)

    return indices


def eval_batches(
    dataset: Images,
    indices: Sequence[int] | np.ndarray,
    *,
    batch_size: int,
    shard: tuple[int, int] = (0, 1),
) -> Generator[Batch, None, None]:
    """The images in order. Zeros fill the last batch, so that one compiled shape serves all."""
    rows = rows_of(batch_size, shard)

    def batch(start: int) -> Batch:
        images = dataset.images(indices[start + rows.start : start + rows.stop])
        if missing := len(rows) - len(images):
            images = np.pad(images, [(0, missing), (0, 0), (0, 0), (0, 0)])
        return {"image": images}

    return prefetched(batch, range(0, len(indices), batch_size))


def stacked(rows: list[Batch]) -> Batch:
    return {key: np.stack([row[key] for row in rows]) for key in rows[0]}


def rows_of(batch_size: int, shard: tuple[int, int]) -> range:
    index, count = shard
    if batch_size < 1 or not 0 <= index < count or batch_size % count:
        raise InputError(
            f"a batch of {batch_size} has no equal share for process {index} of {count}. "
            f"Set train.batch_size to a multiple of {count}."
        )
    return range(index * batch_size // count, (index + 1) * batch_size // count)


def _filled_counts(splits: Splits, config: DataConfig) -> np.ndarray:
    return np.maximum(np.bincount(splits.labels[splits.train]), config.fill_to)


def _epoch_orders(splits: Splits, config: DataConfig, seed: int) -> Callable[[int], np.ndarray]:
    """The images of any epoch. None repeats before all of its class have had their turn."""
    counts = _filled_counts(splits, config)
    shares = apportion(counts ** (1.0 - config.balance), counts.sum()) if config.balance else counts
    labels = splits.labels[splits.train]
    members = [splits.train[labels == label] for label in range(len(counts))]

    @functools.lru_cache(maxsize=2)
    def order(epoch: int) -> np.ndarray:
        rng = np.random.default_rng([seed, epoch])
        draws = [np.resize(rng.permutation(m), n) for m, n in zip(members, shares, strict=True)]
        return rng.permutation(np.concatenate(draws))

    return order


def threads() -> int:
    """An accelerator leaves the host's cores to the loader. A step on the CPU needs them."""
    return ops.by_platform(cpu=1, accelerator=min(runtime.cores(), MOST_THREADS))


def prefetched(batch: Callable[[int], Batch], keys: range) -> Generator[Batch, None, None]:
    if not keys:
        return
    batches = grain.MapDataset.range(keys.start, keys.stop, keys.step).map(batch)
    reading = grain.ReadOptions(threads(), max(PREFETCH, threads()))
    iterator = iter(batches.to_iter_dataset(reading))
    try:
        yield from iterator
    finally:
        iterator.close()
