"""Splits of scenes. Frames of one flight or day look alike, so whole groups go to one part."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pvjax.data.config import DataConfig
from pvjax.data.sources.folders import PARTS
from pvjax.data.splits import TEST, TRAIN, VAL, given_parts
from pvjax.errors import InputError

STRETCHES = 20
DRAWS = 20


class SceneSplits(NamedTuple):
    """Sorted indices into a set of scenes, and in words how they were chosen."""

    train: np.ndarray
    val: np.ndarray
    test: np.ndarray
    protocol: str


def split_scenes(
    folders: Sequence[str],
    given: np.ndarray,
    copies: np.ndarray,
    holds: np.ndarray,
    config: DataConfig,
) -> SceneSplits:
    """`holds[scene, class]` tells what a scene shows, and `copies` numbers the distinct pictures.

    Of a few seeded draws, the first that leaves the fewest parts without a class is taken.
    """
    grouped = config.split == "grouped"
    given = given if grouped and not config.folds else np.full(len(given), -1)
    if not (given <= TRAIN).any():
        given = np.full(len(given), -1)
    missing = [part for part in (TEST, VAL) if part not in given]
    pool = np.flatnonzero(given <= TRAIN)
    groups, kind = _groups([folders[i] for i in pool.tolist()], grouped, len(missing), config.folds)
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
    return SceneSplits(train, val, test, protocol + f", {config.folds} folds" * bool(config.folds))


def _groups(
    folders: list[str], grouped: bool, missing: int, folds: int | None
) -> tuple[np.ndarray, str]:
    """Folders, if there are enough for every part, and else runs of consecutive scenes."""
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
