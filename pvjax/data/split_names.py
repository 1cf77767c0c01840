"""Recognise the names that data sets give to their training, validation and test splits."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

SPLITS = ("train", "val", "test")
TRAIN, VAL, TEST = range(3)
NO_SPLIT = -1

_SPLIT_WORDS = {
    **dict.fromkeys(("train", "training"), TRAIN),
    **dict.fromkeys(("val", "valid", "validation", "dev"), VAL),
    **dict.fromkeys(("test", "testing"), TEST),
}
_CHINESE_WORDS = {"训练集": TRAIN, "验证集": VAL, "测试集": TEST}
# These words mark held-out images, without saying whether for validation or for testing.
_VAGUE_WORDS = ("eval", "evaluation", "holdout", "heldout")
# These words add nothing to a split's name, as in `testset` or `train-all-02`.
_FILLER = r"(?:data)?sets?|data|images?|imgs?|splits?|lists?|files?|ids?|names?|all|\d+"
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|[^\W\d_a-zA-Z]+")


@dataclass(frozen=True)
class SplitName:
    """What a name such as `el_images_test` says about a split.

    Attributes:
        split: `TRAIN`, `VAL` or `TEST`.
        qualifiers: The name's other words of substance, here `("el",)`.
        vague: Whether the name says only that images are held out, as `eval` does.
    """

    split: int
    qualifiers: tuple[str, ...]
    vague: bool = False


def split_number(name: str) -> int:
    """Return the position in `SPLITS` of a name such as `Validation`, or else `NO_SPLIT`."""
    return _SPLIT_WORDS.get(name.strip().lower(), NO_SPLIT)


def words_of(name: str) -> list[str]:
    """Cut a name into lower-case words at separators, digits and changes of case."""
    return [word.lower() for word in _WORD.findall(name)]


def parse_split_name(name: str) -> SplitName | None:
    """Find the split that a folder, a file's stem or a key is named after.

    Returns:
        None if the name mentions no split, like `contest`, or several, like `train_val`.
    """
    words = words_of(name)
    splits, qualifiers, vague = set(), [], False
    for word in words:
        if re.fullmatch(_FILLER, word):
            continue
        bare = re.sub(f"(?:{_FILLER})$", "", word) if word not in _SPLIT_WORDS else word
        if bare == "dev" and len(words) > 1:  # As in `dev_board`, or COCO's `test-dev`.
            qualifiers.append(word)
        elif bare in _SPLIT_WORDS or bare in _CHINESE_WORDS:
            splits.add((_SPLIT_WORDS | _CHINESE_WORDS)[bare])
        elif bare in _VAGUE_WORDS:
            splits.add(TEST)
            vague = True
        else:
            qualifiers.append(word)
    return SplitName(splits.pop(), tuple(qualifiers), vague) if len(splits) == 1 else None


def clear_splits(names: Iterable[str]) -> dict[str, int]:
    """Pick out the sibling names that are beyond doubt the splits of one data set.

    They differ only in their word for the split, one is for training, another is held out, and no
    split has two names. So `train` and `testset` are splits, and `test_1` and `test_2` are not.

    Returns:
        The position in `SPLITS` of each such name.
    """
    families: dict[tuple[str, ...], dict[int, list[str]]] = defaultdict(lambda: defaultdict(list))
    for name in names:
        parsed = parse_split_name(name)
        if parsed and not parsed.vague:
            families[parsed.qualifiers][parsed.split].append(name)

    clear = {}
    for family in families.values():
        unique = {members[0]: split for split, members in family.items() if len(members) == 1}
        if TRAIN in unique.values() and len(unique) > 1:
            clear.update(unique)
    return clear
