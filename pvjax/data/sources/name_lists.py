"""Read files that list image names, such as `test.txt`, and find the samples that they mean."""

import json
import posixpath
import re
from collections import defaultdict
from collections.abc import Callable

from pvjax.data.formats.syntax import text_of
from pvjax.data.index import Index
from pvjax.data.sources.matching import scene_folders
from pvjax.data.sources.pairs import Marks
from pvjax.data.split_names import NO_SPLIT, parse_split_name
from pvjax.errors import InputError
from pvjax.pixels.raster import IMAGE_SUFFIXES

Steps = tuple[str, ...]
"""A path as its folders and then its stem."""


def read_names(raw: bytes, file: str) -> dict[int, list[str]]:
    """Read the image names in a text, CSV or JSON file.

    Args:
        raw: The file's content.
        file: Its name, whose extension tells JSON from text.

    Returns:
        The names under the split that the file itself gives them, in a column or as a JSON key.
        Those of a plain list are under `NO_SPLIT`.

    Raises:
        InputError: The file cannot be decoded or parsed.
    """
    text = text_of(raw, file)
    if file.lower().endswith(".json"):
        return _names_in_json(text, file)
    names = defaultdict(list)
    for line in text.replace("\\", "/").splitlines():
        is_comment = line.startswith("# ") or (line[:1] == "#" and not IMAGE_SUFFIXES.search(line))
        if not line.strip() or is_comment:  # `#1.png` may be an image's name.
            continue
        cells = [cell.strip(' "') for cell in re.split(r"[,;\t]", line)]
        image_cells = [cell for cell in cells if IMAGE_SUFFIXES.search(cell)]
        # A class may be called `train`, so a list that is named after a split has no such column.
        split = max(map(_split_in_cell, cells)) if len(cells) > 1 else NO_SPLIT
        if parse_split_name(stem_of(file)):
            split = NO_SPLIT
        names[split].append((image_cells or cells)[0])
    return names


def _split_in_cell(cell: str) -> int:
    """Return the split that a cell names in one word, such as `val` or `holdout`, or `NO_SPLIT`."""
    name = parse_split_name(cell.lower()) if cell.isalpha() else None
    return name.split if name else NO_SPLIT


def _names_in_json(text: str, file: str) -> dict[int, list[str]]:
    """Read a list of names, or a table of such lists by split.

    Several keys may name one split, as `test_day` and `test_night` do. Their lists are joined, and
    a value that is no list, such as that of `test_size`, is passed over.
    """
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{file} is not valid JSON ({error}). Fix it.") from None
    sections = [(NO_SPLIT, document)]
    if isinstance(document, dict):
        sections = []
        for key, value in document.items():
            if parsed := parse_split_name(key):
                sections.append((parsed.split, value))
    names: dict[int, list[str]] = defaultdict(list)
    for split, section in sections:
        if isinstance(section, list):
            names[split] += [name.replace("\\", "/") for name in section if isinstance(name, str)]
    return names


def stem_of(path: str) -> str:
    """Return a file's name without its folder and extension."""
    return posixpath.splitext(posixpath.basename(path))[0]


class SampleFinder:
    """Finds the samples that a listed name means, although it was written on another machine.

    A name may lack the extension, the top folders or the folder of the band. So KAIST's
    `set06/V000/I00019` finds the pair with the file `images/set06/V000/lwir/I00019.jpg`.
    """

    def __init__(self, index: Index, marks: Marks) -> None:
        def without_bands(path: str) -> Steps:
            return (*scene_folders(path, marks), marks.unmarked(_steps(path)[-1]))

        self._exact: dict[str, int] = {}
        self._tables = [_SuffixTable(_steps), _SuffixTable(without_bands)]
        for position, sample in enumerate(index.samples):
            for file in sample.files.values():
                self._exact[index.root + file] = position
                for table in self._tables:
                    table.add(index.root + file, position)

    def find(self, name: str, list_folder: str = "") -> set[int]:
        """Return the positions of the samples that fit a name best. Several mean it is ambiguous.

        Args:
            name: An entry of a list. It may end in a label, as in `a.jpg 3`.
            list_folder: The folder of the source in which the list lies.
        """
        without_label = re.sub(r"\s+\S+$", "", name)
        for path in dict.fromkeys(map(posixpath.normpath, (name, without_label))):
            for exact in (posixpath.normpath(posixpath.join(list_folder, path)), path):
                if exact in self._exact:
                    return {self._exact[exact]}
            for table in self._tables:
                if found := table.find(path):
                    return found
            # The folders are another machine's, which does no harm if the file's name is unique.
            namesakes = self._tables[0].find(posixpath.basename(path))
            if len(namesakes) == 1:
                return namesakes
        return set()


class _SuffixTable:
    """Matches two paths if the shorter one is the end of the longer one."""

    def __init__(self, steps_of: Callable[[str], Steps]) -> None:
        self._steps_of = steps_of
        self._by_path: dict[Steps, set[int]] = defaultdict(set)
        self._by_suffix: dict[Steps, set[int]] = defaultdict(set)

    def add(self, path: str, position: int) -> None:
        steps = self._steps_of(path)
        self._by_path[steps].add(position)
        for start in range(1, len(steps)):
            self._by_suffix[steps[start:]].add(position)

    def find(self, path: str) -> set[int]:
        steps = self._steps_of(path)
        if steps not in self._by_path and steps in self._by_suffix:
            return self._by_suffix[steps]
        for start in range(len(steps)):
            if steps[start:] in self._by_path:
                return self._by_path[steps[start:]]
        return set()


def _steps(path: str) -> Steps:
    """Cut a path at its slashes, without its case or the extension of an image or a label."""
    bare = re.sub(r"\.(txt|xml|json)$", "", IMAGE_SUFFIXES.sub("", path.casefold()))
    return tuple(bare.split("/"))
