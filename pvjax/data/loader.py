"""Choose the images of each step, and load batches through Grain.

Grain's element is a whole batch here, so that Python does no work per image. A `shard` (i, n) is
the i-th of n contiguous slices of every batch, which one of n processes loads.
"""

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
MAX_THREADS = 16
ENDLESS = 1 << 60
"""A number of steps that training never reaches."""


class Images(Protocol):
    """Anything that has images by index, as a `Dataset` does."""

    def images(self, indices: Sequence[int] | np.ndarray) -> np.ndarray:
        """Return these images as [N, H, W, C]."""


def epoch_size(splits: Splits, config: DataConfig) -> int:
    """Count the images in one epoch: the training split, with the repeats of `data.fill_to`."""
    return int(_filled_counts(splits, config).sum())


def train_indices(
    splits: Splits, config: DataConfig, batch_size: int, seed: int, shard: tuple[int, int] = (0, 1)
) -> Callable[[int], np.ndarray]:
    """Make a function from a step's number to the indices of its images, as int32 [batch_size / n].

    Batches are cut from shuffled epochs laid end to end. They depend only on the seed and the step,
    so a run resumes exactly, on any number of hosts.

    Args:
        splits: The training images and their classes.
        config: Its `balance` and `fill_to` say how often each class is sampled.
        batch_size: The images in one step, over all processes.
        seed: The trial's seed.
        shard: The slice (i, n) of each batch to return.
    """
    order = _epoch_orders(splits, config, seed)
    return _batches_of_epochs(order, epoch_size(splits, config), batch_size, shard)


def shuffled(
    indices: np.ndarray, batch_size: int, seed: int, shard: tuple[int, int]
) -> Callable[[int], np.ndarray]:
    """Make a function from a step's number to the indices of its images, with no class balancing.

    Each of `indices` occurs once per epoch. It suits scenes, which have no single class. The other
    arguments and the result are those of `train_indices`.
    """

    @functools.lru_cache(maxsize=2)
    def order(epoch: int) -> np.ndarray:
        return np.random.default_rng([seed, epoch]).permutation(indices)

    return _batches_of_epochs(order, len(indices), batch_size, shard)


def eval_batches(
    dataset: Images,
    indices: Sequence[int] | np.ndarray,
    *,
    batch_size: int,
    shard: tuple[int, int] = (0, 1),
) -> Generator[Batch, None, None]:
    """Yield the images at `indices` in order, as batches with the key "image".

    The last batch is padded with zeros, so that one compiled shape serves all of them.
    """
    rows = rows_of(batch_size, shard)

    def batch(start: int) -> Batch:
        images = dataset.images(indices[start + rows.start : start + rows.stop])
        if len(images) < len(rows):
            images = np.pad(images, [(0, len(rows) - len(images)), (0, 0), (0, 0), (0, 0)])
        return {"image": images}

    return prefetched(batch, range(0, len(indices), batch_size))


def prefetched(batch: Callable[[int], Batch], keys: range) -> Generator[Batch, None, None]:
    """Yield `batch(key)` for each key in order, while threads prepare the next few."""
    if not keys:
        return
    batches = grain.MapDataset.range(keys.start, keys.stop, keys.step).map(batch)
    reading = grain.ReadOptions(threads(), max(PREFETCH, threads()))
    iterator = iter(batches.to_iter_dataset(reading))
    try:
        yield from iterator
    finally:
        iterator.close()


def threads() -> int:
    """Return how many threads load batches. On a CPU it is one, as the step needs the cores."""
    return ops.by_platform(cpu=1, accelerator=min(runtime.cores(), MAX_THREADS))


def stacked(batches: list[Batch]) -> Batch:
    """Stack the arrays of several batches or examples along a new first axis, key by key."""
    return {key: np.stack([batch[key] for batch in batches]) for key in batches[0]}


def rows_of(batch_size: int, shard: tuple[int, int]) -> range:
    """Return the rows of a batch that a shard loads.

    Raises:
        InputError: The batch cannot be divided equally among the processes.
    """
    index, count = shard
    if batch_size < 1 or not 0 <= index < count or batch_size % count:
        raise InputError(
            f"a batch of {batch_size} cannot be divided equally for process {index} of {count}. "
            f"Set train.batch_size to a multiple of {count}."
        )
    return range(index * batch_size // count, (index + 1) * batch_size // count)


def _batches_of_epochs(
    order: Callable[[int], np.ndarray], size: int, batch_size: int, shard: tuple[int, int]
) -> Callable[[int], np.ndarray]:
    """Cut batches from epochs of `size` images, whose orders `order(epoch)` gives."""
    rows = rows_of(batch_size, shard)

    def indices(step: int) -> np.ndarray:
        epoch, offset = divmod(step * batch_size + rows.start, size)
        pieces, remaining = [], len(rows)
        while remaining:
            piece = order(epoch)[offset : offset + remaining]
            pieces.append(piece)
            remaining -= len(piece)
            epoch, offset = epoch + 1, 0
        return np.concatenate(pieces).astype(np.int32)

    return indices


def _filled_counts(splits: Splits, config: DataConfig) -> np.ndarray:
    """Count each class's training images, raised to at least `data.fill_to`."""
    return np.maximum(np.bincount(splits.labels[splits.train]), config.fill_to)


def _epoch_orders(splits: Splits, config: DataConfig, seed: int) -> Callable[[int], np.ndarray]:
    """Make a function from an epoch's number to the shuffled indices of its images.

    An image is repeated only after every image of its class has been taken.
    """
    counts = _filled_counts(splits, config)
    if config.balance:
        counts = apportion(counts ** (1.0 - config.balance), counts.sum())
    labels = splits.labels[splits.train]
    members = [splits.train[labels == label] for label in range(len(counts))]

    @functools.lru_cache(maxsize=2)
    def order(epoch: int) -> np.ndarray:
        rng = np.random.default_rng([seed, epoch])
        draws = []
        for images, count in zip(members, counts, strict=True):
            draws.append(np.resize(rng.permutation(images), count))
        return rng.permutation(np.concatenate(draws))

    return order
