"""Seeded, stratified splits that keep the copies of a picture on one side."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pvjax import console
from pvjax.data.config import DataConfig
from pvjax.data.sources.folders import some
from pvjax.data.sources.listing import class_key
from pvjax.errors import InputError, unknown

if TYPE_CHECKING:
    from pvjax.data.dataset import Dataset

TRAIN, VAL, TEST, DROPPED = range(4)
CTFNET_TEST_IMAGES = 10
RESPNET_FRACTIONS = {VAL: 0.9 * 0.3, TEST: 0.1}


@dataclass(frozen=True, eq=False)
class Splits:
    """Sorted indices into a dataset. `unknown` is the test part of the held-out classes."""

    train: np.ndarray
    val: np.ndarray
    test: np.ndarray
    unknown: np.ndarray
    classes: tuple[str, ...]
    labels: np.ndarray  # For each image of the dataset: an index into `classes`, or -1.


def split(dataset: "Dataset", config: DataConfig) -> Splits:
    """Classes are held out after the split, so the others keep the images they would have had."""
    kept = _kept_classes(dataset, config)
    rng = np.random.default_rng(config.split_seed)
    parts = _assign(dataset, config, rng)
    labels = np.where(kept, np.cumsum(kept) - 1, -1).astype(np.int32)[dataset.labels]
    train, val, test = (np.flatnonzero((parts == p) & (labels >= 0)) for p in (TRAIN, VAL, TEST))
    unknowns = np.flatnonzero((parts == TEST) & (labels < 0))
    classes = tuple(name for name, keep in zip(dataset.classes, kept, strict=True) if keep)

    _refuse_empty(dataset, config, {"training": train, "validation": val, "test": test})
    if config.hold_out:
        _refuse_empty(dataset, config, {"held-out test": unknowns})
    for label in np.setdiff1d(np.arange(len(classes)), labels[train]):
        raise InputError(
            f"the class {classes[label]!r} of {dataset.name} has no image left to train on. "
            "Add some that are no copies of test images, or name it in data.hold_out."
        )
    if untested := [classes[i] for i in np.setdiff1d(np.arange(len(classes)), labels[test])]:
        _warn_once(f"the test part of {dataset.name} has no image of {some(untested)}.")
    if config.max_train and config.max_train < len(train):
        train = _cap(train, labels[train], config.max_train, rng)
    return Splits(train, val, test, unknowns, classes, labels)


def apportion(weights: np.ndarray, total: int) -> np.ndarray:
    """Whole shares that sum to `total`, by the largest remainders."""
    exact = weights / weights.sum() * total
    shares = np.floor(exact).astype(np.int64)
    shares[np.argsort(shares - exact, kind="stable")[: total - shares.sum()]] += 1
    return shares


@functools.cache
def _warn_once(message: str) -> None:
    console.warn(message)


def _refuse_empty(dataset: "Dataset", config: DataConfig, parts: dict[str, np.ndarray]) -> None:
    for part in (part for part, indices in parts.items() if not len(indices)):
        pictures = len(np.unique(dataset.groups))
        remedy = f"Give each class at least {max(3, (config.folds or 0) + 1)} distinct pictures"
        if config.split == "grouped" and (
            pictures < len(dataset.labels) or dataset.parts.max() > 0
        ):
            remedy += ', or set data.split = "random" to ignore copies and given splits'
        raise InputError(
            f"{dataset.name} leaves the {part} part empty: its {len(dataset.labels)} images are "
            f"{pictures} distinct pictures in {len(dataset.classes)} classes. {remedy}."
        )


def _kept_classes(dataset: "Dataset", config: DataConfig) -> np.ndarray:
    keys = [class_key(name) for name in dataset.classes]
    for name in config.hold_out:
        if class_key(name) not in keys:
            raise unknown("data.hold_out class", name, dataset.classes)
    held_out = set(map(class_key, config.hold_out))
    kept = np.array([key not in held_out for key in keys])
    if kept.sum() < 2:
        remedy = "Name fewer in data.hold_out." if held_out else "Give a folder for each class."
        raise InputError(f"training needs two classes; {dataset.name} gives {kept.sum()}. {remedy}")
    return kept


def _assign(dataset: "Dataset", config: DataConfig, rng: np.random.Generator) -> np.ndarray:
    """The part of each image: what the protocol fixes, and then what is missing cut from TRAIN."""
    labels, counts = dataset.labels, np.bincount(dataset.labels)
    groups = dataset.groups if config.split == "grouped" else np.arange(len(labels))
    fractions = {VAL: config.val_fraction, TEST: config.test_fraction}
    if config.split == "respnet":
        fractions = RESPNET_FRACTIONS
    quotas = {part: apportion(counts, round(f * len(labels))) for part, f in fractions.items()}
    parts = np.full(len(labels), TRAIN)

    if config.folds:
        parts[_folds(labels, groups, config.folds, rng) == config.fold] = TEST
        del quotas[TEST]
    elif config.split == "grouped":
        parts = given_parts(dataset.parts, groups)
    elif config.split == "ctfnet":
        if counts.min() <= CTFNET_TEST_IMAGES:
            raise InputError(
                f'data.split = "ctfnet" tests on {CTFNET_TEST_IMAGES} images a class, and '
                f'{dataset.classes[counts.argmin()]!r} has {counts.min()}. Use "grouped".'
            )
        quotas[TEST] = np.full(len(counts), CTFNET_TEST_IMAGES)

    missing = [part for part in (TEST, VAL) if part in quotas and part not in parts]
    for part in missing:
        pool = np.flatnonzero(parts == TRAIN)
        # A class keeps a picture for training, and one for validation if that is still to come.
        spare = 1 if config.split == "ctfnet" else len(missing) - missing.index(part)
        parts[pool[_draw(labels[pool], groups[pool], quotas[part], spare, rng)]] = part
    return parts


def given_parts(given: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The source's own split. A picture in several parts stays in the most held-out one alone."""
    parts = np.maximum(given, TRAIN).astype(np.int64)
    highest = np.zeros(groups.max() + 1, np.int64)
    np.maximum.at(highest, groups, parts)
    return np.where(parts == highest[groups], parts, DROPPED)


def _summarise(labels: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each image's group from 0, and each group's size and class: the rarest of its labels."""
    rare_first = np.argsort(np.bincount(labels)[labels], kind="stable")
    _, firsts, sizes = np.unique(groups[rare_first], return_index=True, return_counts=True)
    return np.unique(groups, return_inverse=True)[1], sizes, labels[rare_first[firsts]]


def _draw(
    labels: np.ndarray, groups: np.ndarray, quotas: np.ndarray, spare: int, rng: np.random.Generator
) -> np.ndarray:
    """A mask of whole groups that fill each class's quota, or its smallest group if none fits."""
    member_of, sizes, classes = _summarise(labels, groups)
    taken = np.zeros(len(sizes), bool)
    for label, quota in enumerate(quotas.tolist()):
        candidates = rng.permutation(np.flatnonzero(classes == label))
        allowed, chosen = len(candidates) - spare, list[int]()
        for candidate in candidates:
            if quota == 0 or len(chosen) >= allowed:
                break
            if sizes[candidate] <= quota:
                chosen.append(candidate)
                quota -= sizes[candidate]
        if not chosen and allowed > 0:
            chosen.append(candidates[sizes[candidates].argmin()])
        taken[chosen] = True
    return taken[member_of]


def _folds(
    labels: np.ndarray, groups: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """The fold of each image: groups are dealt out like cards, class by class, largest first."""
    member_of, sizes, classes = _summarise(labels, groups)
    order = np.lexsort((rng.random(len(sizes)), -sizes, classes))
    return (np.argsort(order) % count)[member_of]


def _cap(train: np.ndarray, labels: np.ndarray, total: int, rng: np.random.Generator) -> np.ndarray:
    """`total` images in the classes' proportions, with at least one of each."""
    counts = np.bincount(labels)
    if total < len(counts):
        raise InputError(f"data.max_train = {total} is under the {len(counts)} classes. Raise it.")
    shares = 1 + apportion(counts - 1, total - len(counts))
    picks = [rng.permutation(train[labels == label])[:n] for label, n in enumerate(shares)]
    return np.sort(np.concatenate(picks))
