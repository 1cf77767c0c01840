from types import SimpleNamespace

import numpy as np
import pydantic
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pvjax.data.config import DataConfig
from pvjax.data.splits import split
from pvjax.errors import InputError


def dataset_of(counts, groups=None, parts=None):
    labels = np.repeat(np.arange(len(counts)), counts)
    return SimpleNamespace(
        name="toy",
        classes=tuple("abcdefgh"[: len(counts)]),
        labels=labels,
        groups=np.arange(len(labels)) if groups is None else np.array(groups),
        parts=np.full(len(labels), -1) if parts is None else np.array(parts),
    )


def parts_of(dataset, **settings):
    splits = split(dataset, DataConfig(**settings))
    return [splits.train.tolist(), splits.val.tolist(), splits.test.tolist()]


def counts_of(dataset, **settings):
    return [np.bincount(dataset.labels[part]).tolist() for part in parts_of(dataset, **settings)]


@st.composite
def datasets(draw):
    """Each class has five pictures of its own; its other images copy anything."""
    counts = draw(st.lists(st.integers(5, 60), min_size=2, max_size=6))
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    own = np.arange(5 * len(counts)).reshape(-1, 5)
    groups = [[*o, *rng.integers(100, 200, n - 5)] for o, n in zip(own, counts, strict=True)]
    return dataset_of(counts, np.concatenate(groups))


@given(datasets(), st.floats(0.01, 0.45), st.floats(0.01, 0.45), st.sampled_from([None, 2, 5]))
def test_parts_cover_the_set_and_share_no_picture(dataset, val, test, folds):
    parts = parts_of(dataset, val_fraction=val, test_fraction=test, folds=folds)
    assert sorted(np.concatenate(parts)) == list(range(len(dataset.labels)))
    assert sum(len(set(dataset.groups[part])) for part in parts) == len(set(dataset.groups))
    assert all(set(dataset.labels[part]) == set(dataset.labels) for part in parts)


@given(datasets(), st.integers(2, 5))
def test_the_folds_test_each_image_once(dataset, folds):
    tests = [parts_of(dataset, folds=folds, fold=fold)[2] for fold in range(folds)]
    assert sorted(np.concatenate(tests)) == list(range(len(dataset.labels)))


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, [[800, 160], [100, 20], [100, 20]]),
        ({"val_fraction": 0.05, "test_fraction": 0.25}, [[700, 140], [50, 10], [250, 50]]),
        ({"folds": 4, "fold": 3}, [[650, 130], [100, 20], [250, 50]]),
        ({"split": "respnet"}, [[630, 126], [270, 54], [100, 20]]),
        ({"split": "ctfnet"}, [[890, 170], [100, 20], [10, 10]]),
        ({"max_train": 60}, [[49, 11], [100, 20], [100, 20]]),
    ],
)
def test_sizes_follow_the_protocol(settings, expected):
    assert counts_of(dataset_of([1000, 200], np.arange(1200) // 2), **settings) == expected


def test_the_seed_alone_decides_and_random_ignores_copies():
    dataset = dataset_of([100, 100], np.arange(200) // 2)
    assert parts_of(dataset) == parts_of(dataset) != parts_of(dataset, split_seed=1)
    train, _, test = parts_of(dataset, split="random")
    assert set(dataset.groups[train]) & set(dataset.groups[test])


def test_tiny_sets_work():
    assert counts_of(dataset_of([6, 6])) == [[4, 4], [1, 1], [1, 1]]
    assert counts_of(dataset_of([3, 3])) == [[1, 1]] * 3


def test_a_class_too_small_to_test_is_warned_of(capsys):
    assert counts_of(dataset_of([10, 10, 1]))[0][2] == 1
    assert "no image of c" in capsys.readouterr().err


def test_a_given_split_is_kept_without_its_leaks():
    parts = [0, 0, 0, 1, 1, 2] * 2
    groups = [0, 1, 5, 3, 5, 5, 6, 7, 9, 9, 10, 11]
    assert parts_of(dataset_of([6, 6], groups, parts)) == [[0, 1, 6, 7], [3, 9, 10], [5, 11]]


@pytest.mark.parametrize("given_part", [1, 2])
def test_a_missing_part_comes_out_of_train(given_part):
    parts = parts_of(dataset_of([20, 20], parts=([0] * 17 + [given_part] * 3) * 2))
    assert parts[given_part] == [17, 18, 19, 37, 38, 39]
    assert (len(parts[0]), len(parts[3 - given_part])) == (30, 4)


def test_holding_a_class_out_moves_nothing_else():
    dataset = dataset_of([30, 30, 30])
    full, held = split(dataset, DataConfig()), split(dataset, DataConfig(hold_out=(" B",)))
    assert held.classes == ("a", "c")
    assert held.labels.tolist() == [0] * 30 + [-1] * 30 + [1] * 30
    assert held.train.tolist() == [i for i in full.train if not 30 <= i < 60]
    assert held.unknown.tolist() == [i for i in full.test if 30 <= i < 60]


@pytest.mark.parametrize(
    ("dataset", "settings", "message"),
    [
        (dataset_of([9]), {}, "needs two classes"),
        (dataset_of([2, 2]), {}, "at least 3 distinct"),
        (dataset_of([9, 9], [0] * 9 + [1] * 9), {}, 'data.split = "random"'),
        (dataset_of([9, 9]), {"hold_out": ("a",)}, "Name fewer"),
        (dataset_of([9, 9]), {"hold_out": ("bb",)}, "Did you mean 'b'"),
        (dataset_of([9, 9, 1]), {"hold_out": ("c",)}, "held-out test split empty"),
        (dataset_of([30, 10]), {"split": "ctfnet"}, "'b' has 10"),
        (dataset_of([9, 9, 9]), {"max_train": 2}, "max_train"),
        (dataset_of([9, 2], parts=[0] * 9 + [2] * 2), {}, "'b' of toy has no image left"),
    ],
)
def test_what_cannot_be_split_is_refused(dataset, settings, message):
    with pytest.raises(InputError, match=message):
        split(dataset, DataConfig(**settings))


@pytest.mark.parametrize(
    "settings",
    [
        {"fold": 1},
        {"fold": 5, "folds": 5},
        {"folds": 5, "split": "ctfnet"},
        {"val_fraction": 0.5, "test_fraction": 0.5},
        {"size": (0, 24)},
        {"balance": 1.5},
    ],
)
def test_impossible_settings_name_their_key(settings):
    with pytest.raises(pydantic.ValidationError, match=next(iter(settings))):
        DataConfig(**settings)
