import threading
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pvjax.data.config import DataConfig
from pvjax.data.loader import epoch_size, eval_batches, prefetched, train_indices
from pvjax.data.splits import Splits
from pvjax.errors import InputError

# Image i is filled with i + 1. Training has 36 images of one class and 4 of the other.
DATASET = SimpleNamespace(images=lambda i: np.uint8(np.add(i, 1)).reshape(-1, 1, 1, 1))
LABELS = np.repeat(np.int32([0, 1]), [41, 9])
SPLITS = Splits(np.arange(5, 45), np.arange(5), np.arange(45, 50), np.arange(0), ("a", "b"), LABELS)


def indices(count, config=None, batch_size=8, seed=0, start_step=0, shard=(0, 1)):
    of_step = train_indices(SPLITS, config or DataConfig(), batch_size, seed, shard)
    return np.stack([of_step(start_step + step) for step in range(count)])


@pytest.mark.parametrize("batch_size", [6, 100])
def test_each_epoch_is_a_fresh_shuffle_of_the_training_part(batch_size):
    epochs = indices(20, batch_size=batch_size).reshape(-1, 40)
    assert (np.sort(epochs) == SPLITS.train).all()
    assert len(np.unique(epochs, axis=0)) == len(epochs)
    assert not np.array_equal(indices(1), indices(1, seed=1))


@given(st.sampled_from([0, 7, 10**12]), st.integers(0, 6), st.integers(1, 4), st.integers(1, 30))
def test_any_step_on_any_number_of_hosts_is_the_same_batch(start, later, hosts, rows):
    options = {"config": DataConfig(balance=0.5, fill_to=9), "batch_size": hosts * rows}
    whole = indices(later + 1, start_step=start, **options)[-1]
    shards = [
        indices(1, start_step=start + later, shard=(i, hosts), **options) for i in range(hosts)
    ]
    np.testing.assert_array_equal(np.concatenate(shards, axis=None), whole)


@pytest.mark.parametrize(
    ("settings", "counts"),
    [({"balance": 1}, [20, 20]), ({"balance": 0.5}, [30, 10]), ({"fill_to": 12}, [36, 12])],
)
def test_rare_classes_are_repeated_evenly(settings, counts):
    config = DataConfig(**settings)
    assert epoch_size(SPLITS, config) == sum(counts)
    epochs = indices(20, config, batch_size=sum(counts))
    assert np.bincount(LABELS[epochs[0]]).tolist() == counts
    assert np.ptp(np.bincount(epochs[0])[41:45]) <= 1
    assert set(epochs.ravel()) == set(SPLITS.train)


def test_evaluation_keeps_the_order_and_pads_with_zeros():
    def shard(index):
        batches = eval_batches(DATASET, np.array([9, 2, 4, 0, 7]), batch_size=4, shard=(index, 2))
        return [batch["image"].ravel().tolist() for batch in batches]

    assert (shard(0), shard(1)) == ([[10, 3], [8, 0]], [[5, 1], [0, 0]])
    assert list(eval_batches(DATASET, [], batch_size=4)) == []


def test_a_batch_must_divide_among_hosts():
    with pytest.raises(InputError, match="multiple of 3"):
        indices(1, shard=(0, 3))


def test_batches_are_read_in_a_thread_that_closing_ends():
    readers = set()
    batches = prefetched(lambda _: readers.add(threading.current_thread()) or {}, range(100))
    next(batches)
    batches.close()
    (reader,) = readers
    reader.join(30)
    assert not reader.is_alive()
