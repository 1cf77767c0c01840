"""Make sure that a data set's published split is never ignored in silence.

There is one rule for every layout. A folder or a list of names that looks like a split is followed
if its meaning is clear (`follow_clear_splits`), and is otherwise named in a warning
(`split_warnings`). The user settles such a case with `data.lists` (`apply_lists`).
"""

import os
import posixpath
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from pvjax.console import count
from pvjax.data.index import Index
from pvjax.data.sources import stores
from pvjax.data.sources.listing import class_key, some
from pvjax.data.sources.name_lists import SampleFinder, read_names, stem_of
from pvjax.data.sources.pairs import Marks
from pvjax.data.split_names import (
    NO_SPLIT,
    SPLITS,
    TEST,
    TRAIN,
    SplitName,
    clear_splits,
    parse_split_name,
    split_number,
)
from pvjax.errors import InputError

LIST_EXTENSIONS = (".txt", ".csv", ".tsv", ".lst", ".list", ".json")
_MAY_BE_A_LIST = re.compile(r"train|val|dev|test|out|split|集", re.IGNORECASE)


@dataclass(frozen=True)
class _Candidate:
    """A folder or a list that looks like a split.

    Attributes:
        path: Its place in the source.
        name: What its name says.
        members: The positions of its samples in the index.
        ambiguous: Whether some entry of the list fits several samples.
    """

    path: str
    name: SplitName
    members: set[int]
    ambiguous: bool = False


def follow_clear_splits(index: Index, marks: Marks) -> None:
    """Give samples that have no split yet the one that folders or lists clearly give them.

    Args:
        index: The source, whose samples are changed in place.
        marks: The source's words for its bands.
    """
    if all(sample.part != NO_SPLIT for sample in index.samples):
        return

    # Follow sibling folders such as `train/` and `test/`.
    siblings: dict[str, dict[str, _Candidate]] = defaultdict(dict)
    for folder in _split_folders(index):
        parent, name = posixpath.split(folder.path)
        siblings[parent][name] = folder
    for parent in sorted(siblings, key=len, reverse=True):  # The innermost folder decides.
        for name in clear_splits(siblings[parent]):
            _assign(index, siblings[parent][name])

    # Follow list files only if nothing else has split the source.
    if all(sample.part == NO_SPLIT for sample in index.samples):
        for listed in _clear_lists(_split_lists(index, marks), len(index)):
            _assign(index, listed)


def split_warnings(index: Index, marks: Marks) -> list[str]:
    """Return a warning if images that look held out, or that are in no split, may be trained on.

    The list has at most one message, which names the folders, lists, YAML keys or images.
    """
    parts = [sample.part for sample in index.samples]
    unfollowed = []
    for folder in _split_folders(index):
        # A folder within the training split is taken for a scene, such as `train/test_rig`.
        has_no_split = any(parts[member] == NO_SPLIT for member in folder.members)
        if folder.name.split != TRAIN and has_no_split and not _is_a_class(folder, index):
            unfollowed.append(f"{folder.path}/")
    for listed in _split_lists(index, marks):
        if listed.name.split != TRAIN and any(parts[member] <= TRAIN for member in listed.members):
            unfollowed.append(listed.path)
    unfollowed = list(dict.fromkeys(unfollowed + index.unfollowed_keys))

    if unfollowed:
        return [
            "what looks like a published split is not followed, so its held-out images may be "
            f"trained on: {some(unfollowed)}. Name the lists or folders to follow in data.lists, "
            'or set data.lists.train = "." to train on these images too.'
        ]
    if TRAIN in parts and NO_SPLIT in parts and max(parts) > TRAIN:
        strays = [sample.name for sample in index.samples if sample.part == NO_SPLIT]
        return [
            f"images that are in none of the source's splits are trained on: {some(strays)}. "
            "To leave them out, name the training images in data.lists.train."
        ]
    return []


def apply_lists(index: Index, lists: Mapping[str, Sequence[str]], marks: Marks) -> None:
    """Split the samples as `data.lists` says.

    A sample in several lists goes to test rather than validation, and to validation rather than
    training. A sample in no list keeps the split that the source gives it, where none counts as
    training. But if `lists` has an entry for that split, the sample is removed from the index.

    Args:
        index: The source. Its samples and problems are changed in place.
        lists: The list files and folders of each split.
        marks: The source's words for its bands.

    Raises:
        InputError: A list cannot be found, names no image of the source or is ambiguous, or later
            splits take all images of a split.
    """
    finder = SampleFinder(index, marks)
    listed: dict[int, int] = {}
    for split, name in enumerate(SPLITS):
        for path in lists.get(name, ()):
            members = _in_folder(index, path) or _in_list(index, path, split, finder)
            listed.update(dict.fromkeys(members, split))
    for split, name in enumerate(SPLITS):
        if name in lists and split not in listed.values():
            raise InputError(
                f"every image of data.lists.{name} is also in a later split. Give each its own."
            )

    kept, left_out, overruled = [], [], []
    for position, sample in enumerate(index.samples):
        if position in listed:
            if sample.part == TEST and listed[position] == TRAIN:
                overruled.append(sample.name)
            sample.part = listed[position]
            kept.append(sample)
        elif SPLITS[max(sample.part, TRAIN)] in lists:
            left_out.append(sample.name)
        else:
            kept.append(sample)
    index.samples = kept
    if left_out:
        index.problems.append(f"images that are not in data.lists are left out: {some(left_out)}")
    if overruled:
        index.problems.append(
            f"data.lists.train names images of the source's own test split: {some(overruled)}"
        )


def _assign(index: Index, candidate: _Candidate) -> None:
    """Put those members of a folder or list that have no split yet into its split."""
    for member in candidate.members:
        if index.samples[member].part == NO_SPLIT:
            index.samples[member].part = candidate.name.split


def _split_folders(index: Index) -> list[_Candidate]:
    """Find the folders that are named after a split. One that holds every sample is no split."""
    by_folder: dict[str, set[int]] = defaultdict(set)
    for position, sample in enumerate(index.samples):
        by_folder[sample.name.rpartition("/")[0]].add(position)
    within: dict[str, set[int]] = defaultdict(set)
    for folder, members in by_folder.items():
        while folder:
            within[folder] |= members
            folder = folder.rpartition("/")[0]

    found = []
    for folder, members in sorted(within.items()):
        name = parse_split_name(posixpath.basename(folder))
        if name and len(members) < len(index):
            found.append(_Candidate(folder, name, members))
    return found


def _is_a_class(folder: _Candidate, index: Index) -> bool:
    """Tell whether a folder is a class that merely has a split's word in it, like `test tube`."""
    target = index.samples[min(folder.members)].target
    if not isinstance(target, str) or not folder.name.qualifiers:
        return False
    return class_key(target) == class_key(posixpath.basename(folder.path))


def _split_lists(index: Index, marks: Marks) -> list[_Candidate]:
    """Find the files that are named after a split and list some, but not all, of the samples."""
    files = [name for name in index.store.names if _is_named_like_a_list(name)]
    if files:  # The label file of the image `test_1.jpg` is no list.
        image_stems = {marks.unmarked(stem_of(file).casefold()) for file in index.files()}
        files = [x for x in files if marks.unmarked(stem_of(x).casefold()) not in image_stems]
    if not files:
        return []

    finder, found = SampleFinder(index, marks), []
    for file in sorted(files):
        try:
            sections = read_names(stores.read(index.store, file), file)
        except InputError:
            continue
        for split, names in sections.items():
            name = parse_split_name(stem_of(file)) if split == NO_SPLIT else SplitName(split, ())
            matches = [finder.find(entry, posixpath.dirname(file)) for entry in names]
            members = set().union(*matches)
            if name and 0 < len(members) < len(index):
                ambiguous = any(len(match) > 1 for match in matches)
                found.append(_Candidate(file, name, members, ambiguous))
    return found


def _is_named_like_a_list(file: str) -> bool:
    """Tell whether a file is named like `test-all-20.txt` or `splits.json`."""
    if not file.lower().endswith(LIST_EXTENSIONS) or not _MAY_BE_A_LIST.search(stem_of(file)):
        return False
    return "split" in stem_of(file).lower() or parse_split_name(stem_of(file)) is not None


def _clear_lists(lists: list[_Candidate], sample_count: int) -> list[_Candidate]:
    """Return the lists to follow if they divide the samples in only one way, and else none."""
    # Pascal VOC has `aeroplane_test.txt` beside `test.txt`.
    lists = [listed for listed in lists if not listed.name.qualifiers] or lists
    splits = {listed.name.split for listed in lists}
    members = set().union(*(listed.members for listed in lists))

    one_per_split = len(splits) == len(lists)
    one_family = len({listed.name.qualifiers for listed in lists}) == 1
    disjoint = len(members) == sum(len(listed.members) for listed in lists)
    doubtful = any(listed.ambiguous or listed.name.vague for listed in lists)
    if TRAIN in splits:
        # An unlisted image could be a neighbouring frame of a test image.
        complete = len(members) == sample_count
    else:
        plainly_named = all(split_number(stem_of(listed.path)) != NO_SPLIT for listed in lists)
        complete = plainly_named and len(members) < sample_count
    return lists if one_per_split and one_family and disjoint and complete and not doubtful else []


def _within_source(index: Index, path: str) -> str:
    """Normalise a path, and make it relative to the source if it exists on disk inside that."""
    on_disk = os.path.abspath(os.path.expanduser(path))
    location = index.store.location
    if os.path.exists(on_disk) and (on_disk + os.sep).startswith(location + os.sep):
        path = os.path.relpath(on_disk, location)
    return posixpath.normpath(path.replace("\\", "/"))


def _in_folder(index: Index, path: str) -> set[int]:
    """Find the samples in the folders whose paths end in `path`.

    The folder "." stands for every sample that the source does not hold out itself.
    """
    for folder in (posixpath.normpath(path.replace("\\", "/")), _within_source(index, path)):
        members = set()
        for position, sample in enumerate(index.samples):
            full_paths = (f"/{index.root}{file}" for file in sample.files.values())
            is_inside = any(f"/{folder}/" in full_path for full_path in full_paths)
            if is_inside or (folder == "." and sample.part <= TRAIN):
                members.add(position)
        if members:
            return members
    return set()


def _in_list(index: Index, path: str, split: int, finder: SampleFinder) -> set[int]:
    """Find the samples that a list file names, and report the names that fit no sample."""
    key = f"data.lists.{SPLITS[split]}"
    raw, folder = _read_list(index, path, key)
    sections = read_names(raw, path)
    names = sections.get(split) or sections.get(NO_SPLIT, [])
    if path.lower().endswith((".csv", ".tsv")) and names and not finder.find(names[0], folder):
        names = names[1:]  # The first row is a header.

    members, missing = set(), []
    for name in names:
        found = finder.find(name, folder)
        if len(found) > 1:
            rivals = [index.samples[position].name for position in sorted(found)]
            raise InputError(f"{key}: {name} in {path} could be {some(rivals)}. Give its folders.")
        members |= found
        if not found:
            missing.append(name)
    if not members:
        raise InputError(
            f"{key}: {path} names no image of {index.name}. List one image per line, such as "
            f"{index.samples[0].name}."
        )
    if missing:
        index.problems.append(
            f"{key}: {path} names {count(len(missing), 'image')} that {index.name} lacks: "
            f"{some(missing)}"
        )
    return members


def _read_list(index: Index, path: str, key: str) -> tuple[bytes, str]:
    """Read a list, from within the source if it is there, and return it with its folder."""
    tidy = posixpath.normpath(path.replace("\\", "/"))
    names = index.store.names
    inside = [tidy] if tidy in names else [x for x in names if x.endswith(f"/{tidy}")]
    if len(inside) == 1:
        return stores.read(index.store, inside[0]), posixpath.dirname(inside[0])
    if "://" in path or os.path.isfile(os.path.expanduser(path)):
        return stores.read_file(path), posixpath.dirname(_within_source(index, path))
    if inside:
        raise InputError(f"{key}: {path} could be {some(sorted(inside))}. Give its full path.")
    raise InputError(
        f"{key}: {path} is neither a file nor a folder of images in {index.name}. Give a path "
        "within the source, or that of a list file elsewhere."
    )
