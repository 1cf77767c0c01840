"""Find the scene that a label belongs to, and read a scene's group and split from its path."""

import posixpath
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from pvjax.data.index import Sample
from pvjax.data.sources.listing import UPLOAD_PREFIX, some, uploaded_name
from pvjax.data.sources.pairs import KNOWN_MARKS, Marks
from pvjax.data.split_names import NO_SPLIT, split_number
from pvjax.errors import InputError

GENERIC_FOLDER = re.compile(r"(jpeg)?images?|imgs?|labels?|annotations?|")
"""Folders that say what kind of file they hold, and nothing about the scene."""


@dataclass(frozen=True)
class Match:
    """An image that a label may belong to.

    Attributes:
        scene: The sample that has the image.
        file: The image, which is either band of a pair.
        nearness: 0 if the label lies beside the image or in a parallel folder, and one less for
            each folder in which their paths differ.
    """

    scene: Sample
    file: str
    nearness: int = 0


class SceneFinder:
    """Looks up scenes by the stems of their files.

    Args:
        scenes: The samples to search.
        marks: The source's words for its bands, which do not count as part of a stem.
    """

    def __init__(self, scenes: Iterable[Sample], marks: Marks) -> None:
        self.marks = marks
        self._by_stem: dict[str, list[Match]] = defaultdict(list)
        self._by_uploaded_stem: dict[str, list[Match]] = defaultdict(list)
        for scene in scenes:
            for file in scene.files.values():
                match, stem = Match(scene, file), scene_stem(file, marks)
                self._by_stem[stem].append(match)
                self._by_uploaded_stem[uploaded_name(stem)].append(match)

    def namesakes(self, path: str) -> list[Match]:
        """Return the images, in any folder, that have the same stem as `path`."""
        stem = scene_stem(path, self.marks)
        if stem not in self._by_stem and UPLOAD_PREFIX.match(stem):
            return self._by_uploaded_stem.get(uploaded_name(UPLOAD_PREFIX.sub("", stem)), [])
        return self._by_stem.get(stem, [])

    def find(self, path: str, named_in: str) -> Match | None:
        """Find the namesake of a path whose folders are most like the path's.

        Args:
            path: An image's path as a label gives it.
            named_in: The label file, for messages.

        Returns:
            None if no image has that stem, or only images of another split do.

        Raises:
            InputError: Several scenes fit equally well.
        """
        folders, words = scene_folders(path, self.marks), _words(path)
        ranked = []
        for namesake in self.namesakes(path):
            image_folders = scene_folders(namesake.file, self.marks)
            if len({split_in(folders), split_in(image_folders)} - {NO_SPLIT}) > 1:
                continue
            nearness = -len(set(folders) ^ set(image_folders))
            shared_words = len(words & _words(namesake.file))
            rank = (nearness, shared_words, namesake.file == namesake.scene.name)
            ranked.append((rank, Match(namesake.scene, namesake.file, nearness)))
        if not ranked:
            return None

        best_rank = max(rank for rank, _ in ranked)
        best, *tied = [match for rank, match in ranked if rank == best_rank]
        rivals = [match.file for match in tied if match.scene is not best.scene]
        if rivals:
            raise InputError(
                f"{named_in} could describe {some([best.file, *rivals])}. Put it beside its image, "
                "or give the images different names. If they are a pair, name its bands in "
                "data.bands."
            )
        return best


def file_name(path: str) -> str:
    """Return the last step of a path, in lower case."""
    return posixpath.basename(path).casefold()


def scene_stem(path: str, marks: Marks = KNOWN_MARKS) -> str:
    """Return a file's name in lower case, without its extension and its suffix for a band."""
    return marks.unmarked(posixpath.splitext(file_name(path).strip())[0])


def scene_folders(path: str, marks: Marks) -> list[str]:
    """Return the folders that tell scenes apart, and not those for a band, images or labels."""
    names = (folder.strip("_-. ") for folder in marks.folders(path))
    return [name for name in names if not GENERIC_FOLDER.fullmatch(name)]


def split_in(names: list[str]) -> int:
    """Return the split of the last name that is like `val`, `val2017` or `instances_val`."""
    for name in reversed(names):
        found = re.fullmatch(r"(?:[a-z]+_)?([a-z]+)\d*", name.casefold())
        if found and split_number(found[1]) != NO_SPLIT:
            return split_number(found[1])
    return NO_SPLIT


def _words(path: str) -> set[str]:
    return set(re.split(r"[/_.-]", path.casefold()))
