"""Seeded splits that keep the copies of a picture on one side: stratified, or by sequence."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from pvjax import console
from pvjax.data.config import DataConfig
from pvjax.data.sources.folders import PARTS, some
from pvjax.data.sources.listing import class_key
from pvjax.errors import InputError, unknown

TRAIN, VAL, TEST, DROPPED = range(4)
CTFNET_TEST_IMAGES = 10
RESPNET_FRACTIONS = {VAL: 0.9 * 0.3, TEST: 0.1}
STRETCHES = 20
DRAWS = 20


class Splittable(Protocol):
    """What a stratified split reads of a dataset. With no classes, all `labels` are 0."""

    name: str
    classes: tuple[str, ...]
    labels: np.ndarray
    groups: np.ndarray
    parts: np.ndarray


@dataclass(frozen=True, eq=False)
class Splits:
    """Sorted indices into a dataset. `unknown` is the test part of the held-out classes."""

    train: np.ndarray
    val: np.ndarray
    test: np.ndarray
    unknown: np.ndarray = field(default_factory=lambda: np.arange(0))
    classes: tuple[str, ...] = ()
    labels: np.ndarray = field(default_factory=lambda: np.arange(0))  # Into `classes`, or -1.
    protocol: str = ""


def split(dataset: Splittable, config: DataConfig) -> Splits:
    """Classes are held out after the split, so the others keep the images they would have had."""
    kept = _kept_classes(dataset, config)
    rng = np.random.default_rng(config.split_seed)
    parts = _assign(dataset, config, rng)
    labels = np.where(kept, np.cumsum(kept) - 1, -1).astype(np.int32)[dataset.labels]
    train, val, test = (np.flatnonzero((parts == p) & (labels >= 0)) for p in (TRAIN, VAL, TEST))
    unknowns = np.flatnonzero((parts == TEST) & (labels < 0))
    classes = tuple(name for name, keep in zip(dataset.classes, kept, strict=False) if keep)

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
    protocol = config.split + f", {config.folds} folds" * bool(config.folds)
    return Splits(train, val, test, unknowns, classes, labels, protocol)


def apportion(weights: np.ndarray, total: int) -> np.ndarray:
    """Whole shares that sum to `total`, by the largest remainders."""
    exact = weights / weights.sum() * total
    shares = np.floor(exact).astype(np.int64)
    shares[np.argsort(shares - exact, kind="stable")[: total - shares.sum()]] += 1
    return shares


@functools.cache
def _warn_once(message: str) -> None:
    console.warn(message)


def _refuse_empty(dataset: Splittable, config: DataConfig, parts: dict[str, np.ndarray]) -> None:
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


def _kept_classes(dataset: Splittable, config: DataConfig) -> np.ndarray:
    keys = [class_key(name) for name in dataset.classes]
    for name in config.hold_out:
        if class_key(name) not in keys:
            raise unknown("data.hold_out class", name, dataset.classes)
    if not keys:
        return np.ones(1, bool)
    held_out = set(map(class_key, config.hold_out))
    kept = np.array([key not in held_out for key in keys])
    if kept.sum() < 2:
        remedy = "Name fewer in data.hold_out." if held_out else "Give a folder for each class."
        raise InputError(f"training needs two classes; {dataset.name} gives {kept.sum()}. {remedy}")
    return kept


def _assign(dataset: Splittable, config: DataConfig, rng: np.random.Generator) -> np.ndarray:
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


def split_sequences(
    folders: Sequence[str],
    given: np.ndarray,
    copies: np.ndarray,
    holds: np.ndarray,
    config: DataConfig,
) -> Splits:
    """Frames of one flight or day look alike, so whole folders or stretches go to one part.

    `holds[sample, class]` tells what a sample shows, and `copies` numbers the distinct pictures.
    Of a few seeded draws, the first that leaves the fewest parts without a class is taken.
    """
    grouped = config.split == "grouped"
    given = given if grouped and not config.folds else np.full(len(given), -1)
    if not (given <= TRAIN).any():
        given = np.full(len(given), -1)
    missing = [part for part in (TEST, VAL) if part not in given]
    pool = np.flatnonzero(given <= TRAIN)
    groups, kind = _sequences(
        [folders[i] for i in pool.tolist()], grouped, len(missing), config.folds
    )
    rng = np.random.default_rng(config.split_seed)

    def draw() -> np.ndarray:
        parts, order = np.maximum(given, TRAIN), rng.permutation(groups.max() + 1)
        parts[pool] = _deal(order, np.bincount(groups), missing, config)[groups]
        return given_parts(parts, copies)

    def gaps(parts: np.ndarray) -> list[int]:
        absent = [int((~holds[parts == part].any(0)).sum()) for part in (TRAIN, VAL, TEST)]
        return [absent[0], sum(absent)]

    parts = min((draw() for _ in range(1 if config.folds else DRAWS)), key=gaps)
    train, val, test = (np.flatnonzero(parts == part) for part in (TRAIN, VAL, TEST))
    for name, indices in zip(PARTS, (train, val, test), strict=True):
        if not holds[indices].any():
            remedy = ', or set data.split = "random"' if grouped else ""
            raise InputError(
                f"the {name} part of {config.source} has no labelled shape. Label more "
                f"images{remedy}."
            )
    if config.max_train:
        train = np.sort(rng.permutation(train)[: config.max_train])
    protocol = kind if len(missing) == 2 else f"given, then {kind}" if missing else "given"
    protocol += f", {config.folds} folds" * bool(config.folds)
    if kind == "by folder" and len(missing) == 2:
        held_out = (some(sorted({folders[i] for i in part.tolist()})) for part in (val, test))
        protocol += " (val: {}; test: {})".format(*held_out)
    return Splits(train, val, test, protocol=protocol)


def _sequences(
    folders: list[str], grouped: bool, missing: int, folds: int | None
) -> tuple[np.ndarray, str]:
    """Folders, if there are enough for every part, and else runs of consecutive frames."""
    if not grouped:
        return np.arange(len(folders)), "random"
    names, numbers = np.unique(folders, return_inverse=True)
    if len(names) > max(missing, (folds or 0) - 1):
        return numbers, "by folder"
    stretches = min(len(folders), max(STRETCHES, folds or 0))
    return np.arange(len(folders)) * stretches // len(folders), "by stretch"


def _deal(
    order: np.ndarray, sizes: np.ndarray, missing: list[int], config: DataConfig
) -> np.ndarray:
    """The part of each group. A part takes groups in turn while that brings it nearer its share.

    Groups of more than twice that share come last.
    """
    parts = np.full(len(sizes), TRAIN)
    for later, part in reversed(list(enumerate(reversed(missing)))):
        if part == TEST and config.folds:
            parts[order[config.fold :: config.folds]] = TEST
            continue
        share = sizes.sum() * (config.test_fraction if part == TEST else config.val_fraction)
        free = order[parts[order] == TRAIN]
        free = free[np.argsort(sizes[free] > 2 * share, kind="stable")][: -1 - later]
        if len(free):
            parts[free[: 1 + abs(np.cumsum(sizes[free]) - share).argmin()]] = part
    return parts
