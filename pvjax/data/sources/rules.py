"""Apply the user's rules for splits and class names to an index, whatever its task."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping

from pvjax.data.annotations import Annotation
from pvjax.data.config import DataConfig
from pvjax.data.index import Index
from pvjax.data.sources.listing import class_key, natural_key
from pvjax.data.sources.pairs import Marks
from pvjax.data.sources.published import apply_lists, split_warnings
from pvjax.errors import InputError, unknown

MIN_MISSPELLED_LENGTH = 5  # Shorter names are often one letter apart by chance.


def apply_rules(index: Index, config: DataConfig) -> None:
    """Apply `data.rename` and `data.lists`, and add what is still doubtful to the problems.

    Args:
        index: A freshly scanned source, which is changed in place.
        config: The settings that hold the rules.

    Raises:
        InputError: A rule names a class, a list or a folder that the source does not have.
    """
    if config.rename:
        _rename(index, _new_names(index, dict(config.rename)))
    if index.classes or index.sequential:  # The targets of a user's own task are not classes.
        _merge_spellings(index, settled={class_key(new) for _, new in config.rename})

    marks, lists = Marks(config.bands), config.list_paths()
    if lists:
        apply_lists(index, lists, marks)
    if "train" not in lists:  # Otherwise the user has named every image that is trained on.
        index.problems += split_warnings(index, marks)


def label_counts(index: Index) -> Counter[str]:
    """Count the images or shapes under each class name, as the source spells it."""
    counts: Counter[str] = Counter()
    for sample in index.samples:
        if isinstance(sample.target, Annotation):
            counts.update(shape.label for shape in sample.target.shapes)
        elif isinstance(sample.target, str):
            counts[sample.target] += 1
        elif isinstance(sample.target, frozenset):
            counts.update(sorted(sample.target))
    return counts


def _new_names(index: Index, rename: Mapping[str, str]) -> dict[str, str]:
    """Check `data.rename` against the source, and return the new names by `class_key`."""
    labels = list(dict.fromkeys([*index.classes, *label_counts(index)]))
    if not labels:
        raise InputError(f"data.rename: {index.name} has no classes to rename. Leave the key out.")
    known = set(map(class_key, labels))
    # A class that others are merged into takes the user's spelling too.
    spellings = {class_key(new): " ".join(new.split()) for new in rename.values()}
    new_names = dict(spellings)
    for old, new in rename.items():
        if class_key(old) not in known:
            raise unknown("data.rename class", old, labels)
        new_names[class_key(old)] = spellings[class_key(new)]
    return new_names


def _rename(index: Index, new_names: Mapping[str, str]) -> None:
    """Rename classes throughout an index. The keys of `new_names` are `class_key`s."""

    def renamed(label: str) -> str:
        return new_names.get(class_key(label), label)

    for sample in index.samples:
        if isinstance(sample.target, Annotation):
            shapes = sample.target.shapes
            sample.target.shapes = [shape._replace(label=renamed(shape.label)) for shape in shapes]
        elif isinstance(sample.target, str):
            sample.target = renamed(sample.target)
        elif isinstance(sample.target, frozenset):
            sample.target = frozenset(map(renamed, sample.target))
    classes = list(dict.fromkeys(map(renamed, index.classes)))
    if not index.sequential:  # A detector keeps the order of its list of classes.
        classes.sort(key=lambda name: natural_key(class_key(name)))
    index.classes = tuple(classes)


def _merge_spellings(index: Index, settled: Collection[str]) -> None:
    """Merge names such as `hot_spot` and `hotspot`, and report those that may be typing errors.

    `settled` holds the `class_key` of each new name in `data.rename`. Such a name wins over its
    other spellings and is never reported, and two of them are never merged.
    """
    spellings = defaultdict(list)
    for label, _ in label_counts(index).most_common():
        # Next to a digit a separator has a meaning: `1-2` is not `12`.
        key = re.sub(r"(?<=[^\W\d_])[_-]+(?=[^\W\d_])", "", class_key(label))
        spellings[key].append(label)

    # Rename each class's spellings to the user's choice, or else to the commonest.
    new_names = {}
    for labels in spellings.values():
        keys = set(map(class_key, labels))
        chosen = [label for label in labels if class_key(label) in settled]
        if len(keys) > 1 and len(chosen) < 2:
            new_names.update(dict.fromkeys(keys, (chosen or labels)[0]))
    if new_names:
        _rename(index, new_names)

    # Report the names that are one typing error apart.
    for key, labels in spellings.items():
        for slip in sorted(_typing_errors(key) & spellings.keys()):
            first, second = labels[0], spellings[slip][0]
            is_settled = class_key(first) in settled or class_key(second) in settled
            is_repeat = len(slip) == len(key) and slip < key  # A swap is found from both sides.
            if not is_settled and not is_repeat:
                index.problems.append(
                    f"the classes {first!r} and {second!r} may be one class. Merge them with "
                    "data.rename, or rename one of them to itself there to keep both."
                )


def _typing_errors(name: str) -> set[str]:
    """List what a name becomes if two letters are swapped, or an inner one or a plural is lost."""
    slips = {name.removesuffix("s")}
    for at in range(1, len(name) - 1):
        if name[at : at + 2].isalpha():
            slips.add(name[:at] + name[at + 1] + name[at] + name[at + 2 :])
            if at + 3 < len(name):  # Grades and numerals differ at the end, as in `type II`.
                slips.add(name[:at] + name[at + 1 :])
    return {slip for slip in slips if slip != name and len(slip) >= MIN_MISSPELLED_LENGTH}
