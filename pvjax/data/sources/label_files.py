"""Find the label files of a source of scenes, and read each with the class names that fit it."""

import functools
import posixpath
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import PurePosixPath

from pvjax.data.annotations import Annotation
from pvjax.data.formats import legend, masks, pixel_text, yolo
from pvjax.data.formats.labels import read_annotations, shows_shapes
from pvjax.data.formats.syntax import text_of
from pvjax.data.formats.ultralytics import Description, read_description
from pvjax.data.sources import stores
from pvjax.data.sources.described import split_entries
from pvjax.data.sources.listing import natural_key, some
from pvjax.data.sources.matching import SceneFinder, file_name, scene_stem
from pvjax.data.split_names import NO_SPLIT, split_number
from pvjax.errors import InputError
from pvjax.pixels.raster import IMAGE_SUFFIXES

CLASS_LISTS = ("classes.txt", "obj.names", "_darknet.labels")
SNIFF_BYTES = 1 << 20
"""How much of a file is read to tell its format."""


class LabelFiles:
    """The label files of one source, with its class lists, legends and YAML files.

    Args:
        store: Where the files are.
        names: The files of the store to consider.
        finder: The source's scenes, by which a label's text file is told from any other.
        given_yaml: The YAML that the user gave as the source. It overrules any other.

    Attributes:
        numbered: The line of each class in the numbered class lists that have been read so far.
    """

    def __init__(
        self,
        store: stores.Store,
        names: Iterable[str],
        finder: SceneFinder,
        given_yaml: Description | None,
    ) -> None:
        self.numbered: dict[str, str] = {}
        self._names = sorted(names, key=natural_key)
        self._finder, self._given_yaml = finder, given_yaml
        self._read = functools.partial(stores.read, store)
        self._class_lists = {
            posixpath.dirname(name): name for name in self._names if file_name(name) in CLASS_LISTS
        }
        self._yamls = {} if given_yaml else self._find_yamls()

        # Each of these files serves many label files, so it is parsed once.
        self._description_in = functools.cache(self._read_description)
        self._classes_in = functools.cache(self._read_class_list)
        self._legend_in = functools.cache(lambda name: legend.read_legend(self._read(name), name))

    def description(self, near: str | None = None) -> Description | None:
        """Return the YAML nearest above the file `near`, or else the source's main one."""
        if self._given_yaml:
            return self._given_yaml
        for folder in [*(_folders_above(near) if near else ()), *self._yamls]:
            if folder in self._yamls and (found := self._description_in(folder)):
                return found
        return None

    def annotations(self) -> Iterator[Annotation]:
        """Read every JSON, XML, CSV and text file that holds shapes."""
        for name in self._names:
            extension = file_name(name).rpartition(".")[2]
            is_table = extension == "csv" and shows_shapes(self._read(name, SNIFF_BYTES), name)
            if extension in ("json", "xml") or is_table:
                yield from read_annotations(self._read(name), name)
            elif extension == "txt" and self._is_label_text(name):
                yield self._read_label_text(name)

    def masks(self, files: Sequence[masks.MaskFile]) -> list[Annotation]:
        """Read mask images, each with the nearest legend, or else with the YAML's class names."""
        legends: dict[str, str] = {}
        for legend_name in legend.FILES:  # In order of preference.
            for name in self._names:
                if file_name(name) == legend_name:
                    legends.setdefault(posixpath.dirname(name), name)

        def legend_of(mask: str) -> legend.Legend:
            folder = _nearest_folder(mask, legends)
            if folder is not None:
                return self._legend_in(legends[folder])
            if description := self.description(mask):
                return legend.Legend(description.name, listed=description.names)
            return legend.Legend()

        return masks.read_masks(files, self._read, legend_of)

    def listed_splits(self, images: Sequence[str]) -> Iterator[tuple[str, int]]:
        """Yield the path and the split of each image that a YAML or a list like `val.txt` names.

        A path without an extension ends in a dot.
        """
        lists = {}
        for name in self._names:
            if file_name(name).endswith(".txt"):  # FLIR's lists are like `align_train.txt`.
                lists[name] = split_number(scene_stem(name).removeprefix("align_"))

        description = self.description()
        entries = split_entries(description, self._finder.marks) if description else []
        for _, split, listed_path in entries:
            path = listed_path.strip("./")
            lists |= {name: split for name in lists if f"/{name}".endswith(f"/{path}")}
            yield from ((image, split) for image in images if f"/{path}/" in f"/{image}")

        for name, split in lists.items():
            if split == NO_SPLIT or self._finder.namesakes(name):
                continue
            for line in text_of(self._read(name), name).replace("\\", "/").split("\n"):
                path = line.strip()
                yield (path if IMAGE_SUFFIXES.search(path) else f"{path}."), split

    def _find_yamls(self) -> dict[str, list[str]]:
        """Find the YAML files that may name classes, by folder, with `data.yaml` first."""
        names = [name for name in self._names if file_name(name).endswith((".yaml", ".yml"))]
        by_folder = defaultdict(list)
        for name in sorted(names, key=lambda name: (scene_stem(name) != "data", name.count("/"))):
            raw = self._read(name).replace(b"\0", b"")  # UTF-16 has zeros between the letters.
            if b"names" in raw or b"kpt_shape" in raw:
                by_folder[posixpath.dirname(name)].append(name)
        return dict(by_folder)

    def _read_description(self, folder: str) -> Description | None:
        """Read a folder's `data.yaml`, or else the first of its YAML files, which must agree."""
        names = self._yamls[folder]
        if scene_stem(names[0]) == "data":
            names = names[:1]
        found = list(filter(None, (read_description(self._read(name), name) for name in names)))
        if any(other.names != found[0].names for other in found):
            raise InputError(
                f"{some([x.name for x in found])} name different classes. Give the one that you "
                "mean in place of the folder."
            )
        return found[0] if found else None

    def _read_class_list(self, name: str) -> list[str]:
        lines = yolo.read_class_list(self._read(name), name)
        numbered = yolo.numbered_classes(lines)
        self.numbered |= numbered
        return list(numbered or lines)

    def _is_label_text(self, name: str) -> bool:
        """Tell whether a text file is an image's labels, by its name or its folder and start."""
        if self._finder.namesakes(name):
            return True
        in_labels = "labels" in name.casefold().split("/")[:-1]
        if not in_labels or file_name(name) in legend.FILES:
            return False
        return bool(re.match(rb"(\xef\xbb\xbf)?\s*\d+[ \t,]", self._read(name)))

    def _read_label_text(self, name: str) -> Annotation:
        """Read one image's text file. YOLO's class numbers are named by a YAML or a class list."""
        raw = self._read(name)
        if pixel_text.is_pixel_text(raw):
            return pixel_text.read_pixel_text(raw, name)
        description = self.description(name)
        classes, keypoints = (description.names, description.keypoints) if description else ([], 0)
        folder = _nearest_folder(name, self._class_lists)
        if not classes and folder is not None:
            classes = self._classes_in(self._class_lists[folder])
        return yolo.read_yolo(raw, name, classes, keypoints)


def _folders_above(name: str) -> list[str]:
    """List a file's folder and each one above it, ending with "" for the top."""
    return ["" if str(folder) == "." else str(folder) for folder in PurePosixPath(name).parents]


def _nearest_folder(name: str, folders: Collection[str]) -> str | None:
    """Return the nearest of `folders` above a file, or else the first of them, if there is any."""
    return next((x for x in [*_folders_above(name), *folders] if x in folders), None)
