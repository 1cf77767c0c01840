"""Divide a dataset into training, validation and test, with all duplicates on one side.

`split` stratifies images by class. `split_sequences` keeps whole folders or stretches of frames
together. Both depend only on the data and `data.split_seed`, and stored workdirs rely on that, so
the order of their random draws must not change.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from pvjax import console
from pvjax.console import count
from pvjax.data.config import DataConfig
from pvjax.data.sources.listing import class_key, some
from pvjax.data.split_names import NO_SPLIT, SPLITS, TEST, TRAIN, VAL
from pvjax.errors import InputError, unknown

UNUSED = 3
"""In an assignment of samples to `TRAIN`, `VAL` and `TEST`, this marks those in none of them."""
CTFNET_TEST_IMAGES = 10
RESPNET_FRACTIONS = {VAL: 0.9 * 0.3, TEST: 0.1}
STRETCHES = 20  # A single sequence of frames is cut into this many.
DRAWS = 20  # `split_sequences` keeps the best of this many random divisions.


class Splittable(Protocol):
    """What a stratified split reads of a dataset. `Dataset` explains the attributes."""

    name: str
    classes: tuple[str, ...]
    labels: np.ndarray
    groups: np.ndarray
    parts: np.ndarray


@dataclass(frozen=True, eq=False)
class Splits:
    """A division of a dataset.

    Attributes:
        train: The sorted indices of the training samples.
        val: Those of the validation samples.
        test: Those of the test samples.
        unknown: Those of the test samples whose classes are in `data.hold_out`.
        classes: The classes that are trained on.
        labels: For every sample of the dataset, its position in `classes`, or -1.
        protocol: How the division was made, in words for the report.
    """

    train: np.ndarray
    val: np.ndarray
    test: np.ndarray
    unknown: np.ndarray = field(default_factory=lambda: np.arange(0))
    classes: tuple[str, ...] = ()
    labels: np.ndarray = field(default_factory=lambda: np.arange(0))
    protocol: str = ""


def split(dataset: Splittable, config: DataConfig) -> Splits:
    """Make a split that is stratified by class.

    The split that the source or `data.lists` gives is followed, and the splits that it lacks are
    drawn from its training images. The classes in `data.hold_out` are removed afterwards, so the
    other classes keep the images that they would have had.

    Raises:
        InputError: A split would be empty, or a class would have no training image.
    """
    kept = _kept_classes(dataset, config)
    rng = np.random.default_rng(config.split_seed)
    assignment = _assign(dataset, config, rng)

    # Renumber the classes that are kept, and give the others -1.
    classes = tuple(name for name, keep in zip(dataset.classes, kept, strict=False) if keep)
    labels = np.where(kept, np.cumsum(kept) - 1, -1).astype(np.int32)[dataset.labels]
    train, val, test = _indices_by_split(np.where(labels >= 0, assignment, UNUSED))
    unknowns = np.flatnonzero((assignment == TEST) & (labels < 0))

    required = {"training": train, "validation": val, "test": test}
    if config.hold_out:
        required["held-out test"] = unknowns
    for name, indices in required.items():
        if not len(indices):
            raise _empty_split_error(dataset, config, name)
    if untrained := _absent_classes(classes, labels[train]):
        raise InputError(
            f"the class {untrained[0]!r} of {dataset.name} has no image left to train on. "
            "Add some that are not duplicates of test images, or name it in data.hold_out."
        )
    if untested := _absent_classes(classes, labels[test]):
        _warn_once(f"the test split of {dataset.name} has no image of {some(untested)}.")

    if config.max_train and config.max_train < len(train):
        train = _stratified_subset(train, labels[train], config.max_train, rng)
    return Splits(train, val, test, unknowns, classes, labels, _with_folds(config.split, config))


def split_sequences(
    folders: Sequence[str],
    given: np.ndarray,
    duplicate_ids: np.ndarray,
    shows_class: np.ndarray,
    config: DataConfig,
) -> Splits:
    """Split frames so that each folder, or each stretch of a single sequence, stays on one side.

    Frames of one flight or day look alike, so a split by frame would leak. Of a few seeded draws,
    the first that leaves the fewest splits without some class is taken.

    Args:
        folders: The folder of each of the N samples, in the order of the frames.
        given: [N], the split that the source or `data.lists` gives each sample, or `NO_SPLIT`.
        duplicate_ids: [N], a number that the duplicates of one picture share.
        shows_class: Boolean [N, classes], whether a sample has a shape of each class.
        config: The keys that decide the split.

    Raises:
        InputError: A split would have no labelled shape.
    """
    grouped = config.split == "grouped"
    given = _splits_to_keep(given, config, config.source)
    if not (given <= TRAIN).any():
        if config.lists:
            raise InputError("data.lists leaves no image to train on. Name some in its `train`.")
        _warn_once(f"{config.source} has no training split, so its images are all split anew.")
        given = np.full(len(given), NO_SPLIT)

    # The splits that the source lacks are drawn from its training samples, in whole groups.
    missing = [split for split in (TEST, VAL) if split not in given]
    pool = np.flatnonzero(given <= TRAIN)
    pool_folders = [folders[index] for index in pool.tolist()]
    groups, grouping = _group_frames(pool_folders, grouped, len(missing), config.folds)
    rng = np.random.default_rng(config.split_seed)

    def draw() -> np.ndarray:
        """Return each sample's split, after dealing the pool's groups in a new random order."""
        assignment = np.maximum(given, TRAIN)
        order = rng.permutation(groups.max() + 1)
        assignment[pool] = _deal_groups(order, np.bincount(groups), missing, config)[groups]
        return _without_leaks(assignment, duplicate_ids)

    def absent_classes(assignment: np.ndarray) -> tuple[int, int]:
        """Count the classes that training lacks, and those that the three splits lack in all."""
        absent = [int((~shows_class[x].any(0)).sum()) for x in _indices_by_split(assignment)]
        return absent[TRAIN], sum(absent)

    draws = [draw() for _ in range(1 if config.folds else DRAWS)]
    train, val, test = _indices_by_split(min(draws, key=absent_classes))
    for name, indices in zip(SPLITS, (train, val, test), strict=True):
        if not shows_class[indices].any():
            remedy = ', or set data.split = "random"' if grouped and not config.lists else ""
            raise InputError(
                f"the {name} split of {config.source} has no labelled shape. Label more "
                f"images{remedy}."
            )
    if config.max_train:
        train = np.sort(rng.permutation(train)[: config.max_train])

    # Describe the split for the report.
    if not missing:
        protocol = "given"
    elif len(missing) == 1:
        protocol = f"given, then {grouping}"
    else:
        protocol = grouping
    protocol = _with_folds(protocol, config)
    if grouping == "by folder" and len(missing) == 2:
        val_folders = sorted({folders[index] for index in val.tolist()})
        test_folders = sorted({folders[index] for index in test.tolist()})
        protocol += f" (val: {some(val_folders)}; test: {some(test_folders)})"
    return Splits(train, val, test, protocol=protocol)


def apportion(weights: np.ndarray, total: int) -> np.ndarray:
    """Divide `total` into whole numbers in proportion to `weights`, by the largest remainders."""
    exact = weights / weights.sum() * total
    whole = np.floor(exact).astype(np.int64)
    by_remainder = np.argsort(whole - exact, kind="stable")
    whole[by_remainder[: total - whole.sum()]] += 1
    return whole


@functools.cache
def _warn_once(message: str) -> None:
    console.warn(message)


def _indices_by_split(assignment: np.ndarray) -> list[np.ndarray]:
    return [np.flatnonzero(assignment == split) for split in (TRAIN, VAL, TEST)]


def _with_folds(protocol: str, config: DataConfig) -> str:
    return f"{protocol}, {config.folds} folds" if config.folds else protocol


def _splits_to_keep(given: np.ndarray, config: DataConfig, source: str) -> np.ndarray:
    """Return each sample's given split as far as the config follows it, and warn otherwise.

    With `data.folds` and `data.lists`, the test samples become `UNUSED`. With folds alone, or with
    any `data.split` but "grouped", every sample becomes `NO_SPLIT`.
    """
    if config.split == "grouped" and not config.folds:
        return given
    test_images = int((given == TEST).sum())
    if config.lists:
        # Each fold must test other images, so the folds are cut from the training images.
        if test_images:
            _warn_once(
                f"data.folds tests on folds of the training images, so the test split of {source} "
                f"({count(test_images, 'image')}) is not used. Leave data.folds out to test on it."
            )
        return np.where(given == TEST, UNUSED, given)
    if held_out := int((given > TRAIN).sum()):
        setting = "data.folds"
        remedy = "Leave that key out, or name the split's lists or folders in data.lists."
        if config.split != "grouped":
            setting, remedy = f'data.split = "{config.split}"', 'To keep it, use "grouped".'
        _warn_once(
            f"{setting} ignores the split that {source} comes with, so its "
            f"{count(held_out, 'held-out image')} may be trained on. {remedy}"
        )
    return np.full(len(given), NO_SPLIT)


def _without_leaks(given: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return each sample's split, with every group kept in only one of the splits.

    A group keeps its samples in the last of `TRAIN`, `VAL`, `TEST` and `UNUSED` that it reaches.
    Its other samples become `UNUSED`: they are dropped, not moved. `NO_SPLIT` counts as `TRAIN`.
    """
    assignment = np.maximum(given, TRAIN).astype(np.int64)
    most_held_out = np.zeros(groups.max() + 1, np.int64)
    np.maximum.at(most_held_out, groups, assignment)
    return np.where(assignment == most_held_out[groups], assignment, UNUSED)


def _absent_classes(classes: Sequence[str], labels: np.ndarray) -> list[str]:
    return [classes[label] for label in np.setdiff1d(np.arange(len(classes)), labels)]


def _empty_split_error(dataset: Splittable, config: DataConfig, split_name: str) -> InputError:
    """Explain why a split came out empty."""
    images, pictures = len(dataset.labels), len(np.unique(dataset.groups))
    remedy = f"Give each class at least {max(3, (config.folds or 0) + 1)} distinct pictures"
    if config.lists:
        remedy += ", and check data.lists"
    elif config.split == "grouped" and (pictures < images or dataset.parts.max() > TRAIN):
        remedy += ', or set data.split = "random" to ignore duplicates and given splits'
    return InputError(
        f"{dataset.name} leaves the {split_name} split empty: it has {count(images, 'image')}, "
        f"{count(pictures, 'distinct picture')} and "
        f"{count(len(dataset.classes), 'class', 'classes')}. {remedy}."
    )


def _kept_classes(dataset: Splittable, config: DataConfig) -> np.ndarray:
    """Return a mask of the classes that are not in `data.hold_out`."""
    keys = [class_key(name) for name in dataset.classes]
    for name in config.hold_out:
        if class_key(name) not in keys:
            raise unknown("data.hold_out class", name, dataset.classes)
    if not keys:  # In a dataset without classes, every label is 0.
        return np.ones(1, bool)
    held_out = set(map(class_key, config.hold_out))
    kept = np.array([key not in held_out for key in keys])
    if kept.sum() < 2:
        remedy = "Name fewer in data.hold_out." if held_out else "Give a folder for each class."
        raise InputError(f"training needs two classes; {dataset.name} gives {kept.sum()}. {remedy}")
    return kept


def _assign(dataset: Splittable, config: DataConfig, rng: np.random.Generator) -> np.ndarray:
    """Return each image's split. Missing splits are drawn from the training images."""
    labels, class_sizes = dataset.labels, np.bincount(dataset.labels)
    groups = dataset.groups if config.split == "grouped" else np.arange(len(labels))
    assignment = _without_leaks(_splits_to_keep(dataset.parts, config, dataset.name), groups)

    # Decide how many images of each class a drawn split gets.
    fractions = {VAL: config.val_fraction, TEST: config.test_fraction}
    if config.split == "respnet":
        fractions = RESPNET_FRACTIONS
    quotas = {
        split: apportion(class_sizes, round(fraction * len(labels)))
        for split, fraction in fractions.items()
    }
    if config.split == "ctfnet":
        if class_sizes.min() <= CTFNET_TEST_IMAGES:
            raise InputError(
                f'data.split = "ctfnet" tests on {CTFNET_TEST_IMAGES} images per class, and '
                f'{dataset.classes[class_sizes.argmin()]!r} has {class_sizes.min()}. Use "grouped".'
            )
        quotas[TEST] = np.full(len(class_sizes), CTFNET_TEST_IMAGES)

    if config.folds:
        pool = np.flatnonzero(assignment == TRAIN)
        folds = _deal_folds(labels[pool], groups[pool], config.folds, rng)
        assignment[pool[folds == config.fold]] = TEST
        del quotas[TEST]

    missing = [split for split in (TEST, VAL) if split in quotas and split not in assignment]
    for position, split in enumerate(missing):
        pool = np.flatnonzero(assignment == TRAIN)
        # A class keeps a picture for training, and one for validation if that is still to come.
        reserve = 1 if config.split == "ctfnet" else len(missing) - position
        drawn = _draw_groups(labels[pool], groups[pool], quotas[split], reserve, rng)
        assignment[pool[drawn]] = split
    return assignment


class _Groups:
    """The groups of some images, numbered from 0.

    Attributes:
        of_image: Each image's group.
        sizes: Each group's number of images.
        labels: Each group's class, which is the rarest one among its images.
    """

    def __init__(self, labels: np.ndarray, groups: np.ndarray) -> None:
        rare_first = np.argsort(np.bincount(labels)[labels], kind="stable")
        _, firsts, self.sizes = np.unique(groups[rare_first], return_index=True, return_counts=True)
        self.of_image = np.unique(groups, return_inverse=True)[1]
        self.labels = labels[rare_first[firsts]]


def _draw_groups(
    labels: np.ndarray,
    group_ids: np.ndarray,
    quotas: np.ndarray,
    reserve: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw whole groups up to each class's quota of images, and return a mask of their images.

    Each class leaves at least `reserve` groups undrawn. If none of its groups fits its quota, its
    smallest is drawn.
    """
    groups = _Groups(labels, group_ids)
    taken = np.zeros(len(groups.sizes), bool)
    for label, quota in enumerate(quotas.tolist()):
        candidates = rng.permutation(np.flatnonzero(groups.labels == label))
        max_groups = len(candidates) - reserve
        chosen: list[int] = []
        for candidate in candidates:
            if quota == 0 or len(chosen) >= max_groups:
                break
            if groups.sizes[candidate] <= quota:
                chosen.append(candidate)
                quota -= groups.sizes[candidate]
        if not chosen and max_groups > 0:
            chosen.append(candidates[groups.sizes[candidates].argmin()])
        taken[chosen] = True
    return taken[groups.of_image]


def _deal_folds(
    labels: np.ndarray, group_ids: np.ndarray, folds: int, rng: np.random.Generator
) -> np.ndarray:
    """Return each image's fold. Groups are dealt out like cards, class by class, largest first."""
    groups = _Groups(labels, group_ids)
    order = np.lexsort((rng.random(len(groups.sizes)), -groups.sizes, groups.labels))
    return (np.argsort(order) % folds)[groups.of_image]


def _stratified_subset(
    train: np.ndarray, labels: np.ndarray, total: int, rng: np.random.Generator
) -> np.ndarray:
    """Pick `total` training indices in the classes' proportions, and at least one of each."""
    class_sizes = np.bincount(labels)
    if total < len(class_sizes):
        raise InputError(
            f"data.max_train = {total} is less than the "
            f"{count(len(class_sizes), 'class', 'classes')}. Raise it."
        )
    quotas = 1 + apportion(class_sizes - 1, total - len(class_sizes))
    picks = [rng.permutation(train[labels == label])[:n] for label, n in enumerate(quotas)]
    return np.sort(np.concatenate(picks))


def _group_frames(
    folders: list[str], grouped: bool, splits_to_draw: int, folds: int | None
) -> tuple[np.ndarray, str]:
    """Return each frame's group, and the grouping in words.

    The groups are folders if there are enough for every split, and else runs of consecutive frames.
    """
    if not grouped:
        return np.arange(len(folders)), "random"
    names, folder_numbers = np.unique(folders, return_inverse=True)
    if len(names) > splits_to_draw and len(names) >= (folds or 0):
        return folder_numbers, "by folder"
    stretches = min(len(folders), max(STRETCHES, folds or 0))
    return np.arange(len(folders)) * stretches // len(folders), "by stretch"


def _deal_groups(
    order: np.ndarray, sizes: np.ndarray, missing: list[int], config: DataConfig
) -> np.ndarray:
    """Return each group's split. The `missing` splits take groups in the given random `order`.

    A split takes groups for as long as that brings it nearer to its fraction of the samples.
    """
    assignment = np.full(len(sizes), TRAIN)
    for position, split in enumerate(missing):
        if split == TEST and config.folds:
            assignment[order[config.fold :: config.folds]] = TEST
            continue
        wanted = sizes.sum() * (config.test_fraction if split == TEST else config.val_fraction)
        free = order[assignment[order] == TRAIN]
        free = free[np.argsort(sizes[free] > 2 * wanted, kind="stable")]  # Oversized ones go last.
        reserve = len(missing) - position  # One stays for training, and one for each later split.
        free = free[:-reserve]
        if len(free):
            taken = 1 + abs(np.cumsum(sizes[free]) - wanted).argmin()
            assignment[free[:taken]] = split
    return assignment
