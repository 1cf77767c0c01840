"""The label files among a source's files, each read with the class names that go with it."""

import functools
import posixpath
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import PurePosixPath

from pvjax.data.annotations import Annotation
from pvjax.data.formats import legend, masks, pixel_text, yolo
from pvjax.data.formats.labels import read_annotations, shows_shapes
from pvjax.data.formats.syntax import text_of
from pvjax.data.formats.ultralytics import Description, read_description
from pvjax.data.sources import stores
from pvjax.data.sources.folders import part_of, some
from pvjax.data.sources.listing import natural_key
from pvjax.data.sources.matching import SceneFinder, base, stem
from pvjax.errors import InputError
from pvjax.pixels.raster import IMAGE_SUFFIXES

CLASS_LISTS = ("classes.txt", "obj.names", "_darknet.labels")
HEAD = 1 << 20


class LabelFiles:
    """`named` is the YAML that the user gave, which overrules any other."""

    def __init__(
        self,
        store: stores.Store,
        names: Iterable[str],
        finder: SceneFinder,
        named: Description | None,
    ) -> None:
        self._names, self._finder, self._named = sorted(names, key=natural_key), finder, named
        self._read = functools.partial(stores.read, store)
        self._lists = {posixpath.dirname(n): n for n in self._names if base(n) in CLASS_LISTS}
        self._yamls: dict[str, list[str]] = {}
        described = [] if named else [n for n in self._names if base(n).endswith((".yaml", ".yml"))]
        for name in sorted(described, key=lambda n: (stem(n) != "data", n.count("/"))):
            if b"names" in (raw := self._read(name).replace(b"\0", b"")) or b"kpt_shape" in raw:
                self._yamls.setdefault(posixpath.dirname(name), []).append(name)
        self._description_in = functools.cache(self._described)
        self._classes_in = functools.cache(self._class_list)
        self.numbered: dict[str, str] = {}
        self._legend_in = functools.cache(lambda n: legend.read_legend(self._read(n), n))

    def description(self, near: str | None = None) -> Description | None:
        """The YAML nearest above a file, or else the source's main one."""
        folders = [*(_above(near) if near else ()), *self._yamls]
        found = (self._description_in(folder) for folder in folders if folder in self._yamls)
        return self._named or next(filter(None, found), None)

    def annotations(self) -> Iterator[Annotation]:
        for name in self._names:
            ending = base(name).rpartition(".")[2]
            is_table = ending == "csv" and shows_shapes(self._read(name, HEAD), name)
            if ending in ("json", "xml") or is_table:
                yield from read_annotations(self._read(name), name)
            elif ending == "txt" and self._is_label_text(name):
                if pixel_text.is_pixel_text(raw := self._read(name)):
                    yield pixel_text.read_pixel_text(raw, name)
                    continue
                described = self.description(name)
                classes, keypoints = (
                    (described.names, described.keypoints) if described else ([], 0)
                )
                folder = next((f for f in [*_above(name), *self._lists] if f in self._lists), None)
                if not classes and folder is not None:
                    classes = self._classes_in(self._lists[folder])
                yield yolo.read_yolo(raw, name, classes, keypoints)

    def masks(self, files: Sequence[masks.MaskFile]) -> list[Annotation]:
        legends: dict[str, str] = {}
        for kind in legend.FILES:
            for name in (name for name in self._names if base(name) == kind):
                legends.setdefault(posixpath.dirname(name), name)

        def legend_of(name: str) -> legend.Legend:
            if (
                folder := next((f for f in [*_above(name), *legends] if f in legends), None)
            ) is None:
                described = self.description(name)
                return (
                    legend.Legend(described.name, listed=described.names)
                    if described
                    else legend.Legend()
                )
            return self._legend_in(legends[folder])

        return masks.read_masks(files, self._read, legend_of)

    def listed_parts(self, images: Sequence[str]) -> Iterator[tuple[str, int]]:
        """The images that `data.yaml` or a list such as `val.txt` puts in a part."""
        texts = (name for name in self._names if base(name).endswith(".txt"))
        lists = {name: part_of(stem(name).removeprefix("align_")) for name in texts}  # FLIR's
        for _, part, path in described.entries if (described := self.description()) else ():
            path = path.strip("./")
            lists |= {n: part for n in lists if f"/{n}".endswith(f"/{path}")}
            yield from ((file, part) for file in images if f"/{path}/" in f"/{file}")
        for name, part in lists.items():
            if part >= 0 and not self._finder.namesakes(name):
                lines = map(
                    str.strip, text_of(self._read(name), name).replace("\\", "/").split("\n")
                )
                yield from ((p if IMAGE_SUFFIXES.search(p) else f"{p}.", part) for p in lines)

    def _described(self, folder: str) -> Description | None:
        """`data.yaml`, or else that on which the folder's YAML files agree."""
        names = self._yamls[folder]
        names = names[:1] if stem(names[0]) == "data" else names
        found = list(filter(None, (read_description(self._read(name), name) for name in names)))
        if any(other.names != found[0].names for other in found):
            raise InputError(
                f"{some([x.name for x in found])} name different classes. Give the one that you "
                "mean in place of the folder."
            )
        return found[0] if found else None

    def _class_list(self, name: str) -> list[str]:
        lines = yolo.read_class_list(self._read(name), name)
        self.numbered |= (numbered := yolo.numbered_classes(lines))
        return list(numbered or lines)

    def _is_label_text(self, name: str) -> bool:
        if self._finder.namesakes(name):
            return True
        in_labels = "labels" in name.casefold().split("/")[:-1] and base(name) not in legend.FILES
        return in_labels and bool(re.match(rb"(\xef\xbb\xbf)?\s*\d+[ \t,]", self._read(name)))


def _above(name: str) -> list[str]:
    return ["" if str(folder) == "." else str(folder) for folder in PurePosixPath(name).parents]
