"""Which images are masks, and of which picture, by the names that tools give them."""

import posixpath
import re
from collections import defaultdict
from collections.abc import Sequence

from pvjax.data.formats.levels import is_flat
from pvjax.data.formats.masks import MaskFile
from pvjax.data.sources import stores
from pvjax.data.sources.folders import part_of

START = r"(?:^|(?<=/))"
PART = r"(?P<part>train|val|valid|validation|test)"
CERTAIN = (
    rf"{START}masks?(?:_(?P<label>[^/]+))?/",
    r"_mask(?=\.\w+$)",
    rf"{START}SegmentationClass(?:PNG|Raw|Aug)?/",  # Pascal VOC, CVAT and LabelMe
)
LIKELY = (
    r"_gtFine_color(?=\.png$)",  # Cityscapes
    rf"{START}(?P<part>[^/]+)annot/",  # CamVid
    rf"{START}semantic_rgb/",  # KITTI
    rf"{START}{PART}[_ -](?:masks?|labels?|gt)/",
    rf"{START}(?:labels?|annotations?|ann(?:_dir)?|gt|ground[_ -]?truths?|seg|segmentations?)/",
    r"[_.-](?:mask|labels?|gt|seg)(?=\.\w+$)",
)
"""These count only where most such files are named like a picture, and are no JPEGs."""
PATTERNS = [re.compile(pattern, re.IGNORECASE) for pattern in (*CERTAIN, *LIKELY)]
BY_PRODUCT = re.compile(
    rf"{START}(?:SegmentationObject\w*|\w+Visualization|masks_human|masks_instances)/"
    r"|_gtFine_(?:instance|label|labelTrain)Ids\.",
    re.IGNORECASE,
)
KITTI_BY_PRODUCT = re.compile(rf"{START}(?:semantic|instance)/")
NO_CLASS = re.compile(r"machine|png|rgb|colou?r|gr[ae]y|binary|dir", re.IGNORECASE)


def split_masks(images: Sequence[str]) -> tuple[list[str], list[MaskFile]]:
    """The pictures and the masks. An export's previews and masks of instances are neither."""
    images = [name for name in images if not BY_PRODUCT.search(name)]
    if any("semantic_rgb/" in name for name in images):
        images = [name for name in images if not KITTI_BY_PRODUCT.search(name)]
    if any("JPEGImages/" in name for name in images):  # FLIR's copies with the boxes drawn in.
        images = [name for name in images if "AnnotatedImages/" not in name]
    kinds: dict[int | None, list[str]] = defaultdict(list)
    for name in images:
        kinds[next((k for k, x in enumerate(PATTERNS) if x.search(name)), None)].append(name)
    pictures = kinds.pop(None, [])
    stems, masks = set(map(_stem, pictures)), []
    folders = {folder for name in pictures for folder in name.casefold().split("/")[:-1]}
    for kind, names in kinds.items():
        assert kind is not None
        found = [_mask_file(name, PATTERNS[kind], stems) for name in names]
        named = sum(_stem(x.image) in stems and not _is_jpeg(x.name) for x in found)
        if kind < len(CERTAIN) or 2 * named > len(found):
            masks += _by_subfolder(found, folders)
        else:
            pictures += names
    return pictures, sorted(masks)


def holds_masks(store: stores.Store, images: Sequence[str]) -> bool:
    """Whether some images are masks of the others: a class of photographs may be called `mask`."""
    names = "\n".join(images).lower()
    if "segmentationclass" in names:
        return True
    if not any(
        word in names for word in ("mask", "gt", "ann", "seg", "label", "truth", "semantic")
    ):
        return False
    pictures, masks = split_masks(images)
    stems = set(map(_stem, pictures))
    named = [mask.name for mask in masks if _stem(mask.image) in stems]
    return 2 * len(named) > len(masks) and any(is_flat(stores.read(store, x)) for x in named[:3])


def _mask_file(name: str, pattern: re.Pattern[str], stems: set[str]) -> MaskFile:
    found = pattern.search(name)
    assert found
    label, part = (found.groupdict().get(key) or "" for key in ("label", "part"))
    if part_of(label) >= 0:
        label, part = "", label
    path = name[: found.start()] + (f"{part}/" if part else "") + name[found.end() :]
    path = re.sub(r"(?i)(^|/)gtFine/", r"\1", path).rpartition(".")[0]
    bare = re.sub(r"(?i)[_.-](mask|labels?|gt|seg|L|lab|segmentation|jpe?g|png|tiff?)$", "", path)
    guesses = (re.sub("(?i)_mask$", "", path), path, bare, f"{path}_leftImg8bit")
    image = next((guess for guess in guesses if _stem(f"{guess}.") in stems), guesses[0])
    return MaskFile(name, f"{image}.", "" if NO_CLASS.fullmatch(label) else label)


def _by_subfolder(masks: list[MaskFile], folders: set[str]) -> list[MaskFile]:
    """`masks/crack/a.png` and `masks/cell/a.png` name classes, if no picture has such folders."""

    def named(mask: MaskFile) -> MaskFile:
        *above, folder, file = ["", *mask.image.split("/")] + [""] * ("/" not in mask.image)
        if not file or mask.label or folder.casefold() in folders or part_of(folder) >= 0:
            return mask
        return MaskFile(mask.name, "/".join([*above[1:], file]), folder)

    renamed = list(map(named, masks))
    return renamed if len({x.label for x in set(renamed) - set(masks)}) > 1 else masks


def _is_jpeg(name: str) -> bool:
    """Such a file among labels is more often a preview, unless its name says `mask`."""
    return name.lower().endswith((".jpg", ".jpeg")) and "mask" not in name.lower()


def _stem(path: str) -> str:
    return posixpath.splitext(posixpath.basename(path))[0].casefold()
