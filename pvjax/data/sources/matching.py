"""Which scene a label means, and what a path says of its scene's group and part."""

import posixpath
import re
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from pvjax.data.index import Sample
from pvjax.data.sources.folders import part_of, some
from pvjax.data.sources.listing import UPLOAD_PREFIX, uploaded_name
from pvjax.data.sources.pairs import KNOWN, Marks
from pvjax.errors import InputError

PLUMBING = re.compile(r"(jpeg)?images?|imgs?|labels?|annotations?|")


class Match(NamedTuple):
    """`nearness` is 0 if the label lies beside its image or in a parallel folder, else less."""

    scene: Sample
    file: str
    nearness: int


class SceneFinder:
    def __init__(self, scenes: Iterable[Sample], marks: Marks) -> None:
        self.marks = marks
        self._by_stem: dict[str, list[tuple[Sample, str]]] = defaultdict(list)
        self._by_upload: dict[str, list[tuple[Sample, str]]] = defaultdict(list)
        for scene in scenes:
            for file in scene.files.values():
                self._by_stem[stem(file, marks)].append((scene, file))
                self._by_upload[uploaded_name(stem(file, marks))].append((scene, file))

    def namesakes(self, path: str) -> list[tuple[Sample, str]]:
        if (name := stem(path, self.marks)) in self._by_stem or not UPLOAD_PREFIX.match(name):
            return self._by_stem.get(name, [])
        return self._by_upload.get(uploaded_name(UPLOAD_PREFIX.sub("", name)), [])

    def find(self, path: str, named_in: str) -> Match | None:
        """The image of that name whose folders are most like the path's."""
        own, words, ranked = folders(path, self.marks), set(_words(path)), []
        for scene, file in self.namesakes(path):
            theirs = folders(file, self.marks)
            if len({part_in(own), part_in(theirs)} - {-1}) < 2:
                nearness = -len(set(own) ^ set(theirs))
                rank = (nearness, len(words & set(_words(file))), file == scene.name)
                ranked.append((rank, scene, file))
        if not ranked:
            return None
        rank, scene, file = max(ranked, key=lambda row: row[0])
        if rivals := [f for r, s, f in ranked if r == rank and s is not scene]:
            raise InputError(
                f"{named_in} could describe {some([file, *rivals])}. Put it beside its image, or "
                "give the images different names. If they are a pair, name its bands in data.bands."
            )
        return Match(scene, file, rank[0])


def base(path: str) -> str:
    return posixpath.basename(path).casefold()


def stem(path: str, marks: Marks = KNOWN) -> str:
    return marks.unmarked(posixpath.splitext(base(path).strip())[0])


def folders(path: str, marks: Marks) -> list[str]:
    """The folders that tell scenes apart: not those for a band, or for images or labels."""
    names = (folder.strip("_-. ") for folder in marks.folders(path))
    return [name for name in names if not PLUMBING.fullmatch(name)]


def part_in(names: list[str]) -> int:
    """The part that the last such name gives: `val`, `val2017` or `instances_val`."""
    words = (re.fullmatch(r"(?:[a-z]+_)?([a-z]+)\d*", name.casefold()) for name in reversed(names))
    return next((part_of(w[1]) for w in words if w and part_of(w[1]) >= 0), -1)


def _words(path: str) -> list[str]:
    return re.split(r"[/_.-]", path.casefold())
