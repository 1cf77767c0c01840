"""Tell which images are masks, and of which picture, by the names that labelling tools give."""

import posixpath
import re
from collections import defaultdict
from collections.abc import Sequence

from pvjax.data.formats.levels import is_flat
from pvjax.data.formats.masks import MaskFile
from pvjax.data.sources import stores
from pvjax.data.split_names import NO_SPLIT, split_number, words_of

FOLDER_START = r"(?:^|(?<=/))"
CERTAIN = (
    rf"{FOLDER_START}masks?(?:_(?P<label>[^/]+))?/",
    r"_mask(?=\.\w+$)",
    rf"{FOLDER_START}SegmentationClass(?:PNG|Raw|Aug)?/",  # Pascal VOC, CVAT and LabelMe
)
"""The parts of a path that make a file a mask. Without that part, it is the picture's path."""
LIKELY = (
    r"_gtFine_color(?=\.png$)",  # Cityscapes
    rf"{FOLDER_START}(?P<split>[^/]+)annot/",  # CamVid
    rf"{FOLDER_START}semantic_rgb/",  # KITTI
    rf"{FOLDER_START}(?P<split>train|val|valid|validation|test)[_ -](?:masks?|labels?|gt)/",
    rf"{FOLDER_START}"
    r"(?:labels?|annotations?|ann(?:_dir)?|gt|ground[_ -]?truths?|seg|segmentations?)/",
    r"[_.-](?:mask|labels?|gt|seg)(?=\.\w+$)",
)
"""These count only where most such files are named like a picture, and are not JPEGs."""
PATTERNS = [re.compile(pattern, re.IGNORECASE) for pattern in (*CERTAIN, *LIKELY)]
FOLDER_WITH_MASK_WORD = re.compile(
    rf"{FOLDER_START}(?P<folder>(?:[^/]+[_ -])?masks?(?:[_ -][^/]+)?)/(?=[^/]+$)", re.IGNORECASE
)
"""A likely folder such as `el_masks_train`. It is a last resort, as it fits `images_with_masks`."""
BY_PRODUCT = re.compile(
    rf"{FOLDER_START}(?:SegmentationObject\w*|\w+Visualization|masks_human|masks_instances)/"
    r"|_gtFine_(?:instance|label|labelTrain)Ids\.",
    re.IGNORECASE,
)
KITTI_BY_PRODUCT = re.compile(rf"{FOLDER_START}(?:semantic|instance)/")
NOT_A_CLASS = re.compile(r"machine|png|rgb|colou?r|gr[ae]y|binary|dir", re.IGNORECASE)
"""What may follow `masks_` without being the name of a class."""
STEM_SUFFIX = re.compile(r"(?i)[_.-](mask|labels?|gt|seg|L|lab|segmentation|jpe?g|png|tiff?)$")
"""What a mask's stem may add to its picture's."""


def split_masks(images: Sequence[str]) -> tuple[list[str], list[MaskFile]]:
    """Separate the pictures from the masks, by their names alone.

    Returns:
        The pictures' names, and the masks. An export's previews and instance masks are in neither.
    """
    pictures, masks = _split_by(PATTERNS, _without_by_products(images))
    return (pictures, masks) if masks else _split_by([FOLDER_WITH_MASK_WORD], pictures)


def _split_by(
    patterns: Sequence[re.Pattern[str]], images: Sequence[str]
) -> tuple[list[str], list[MaskFile]]:
    """Separate pictures from masks. Each image counts for the first pattern that it fits."""
    pictures, by_pattern = [], defaultdict(list)
    for name in images:
        for pattern in patterns:
            if found := pattern.search(name):
                by_pattern[pattern].append(found)
                break
        else:
            pictures.append(name)

    stems = set(map(_stem, pictures))
    folders: set[str] = set()
    for name in pictures:
        folders.update(name.casefold().split("/")[:-1])
    folders_by_words = {_other_words(folder): folder for folder in sorted(folders)}

    masks = []
    for pattern, matches in by_pattern.items():
        files = [_mask_file(match, stems, folders_by_words) for match in matches]
        with_picture = sum(_stem(x.image) in stems and not _is_preview(x.name) for x in files)
        if pattern.pattern in CERTAIN or 2 * with_picture > len(files):
            masks += _classes_from_subfolders(files, folders)
        else:
            pictures += [file.name for file in files]
    return pictures, sorted(masks, key=lambda mask: mask.name)


def holds_masks(store: stores.Store, images: Sequence[str]) -> bool:
    """Tell whether some of a store's images are masks of the others.

    The pixels of a few are checked too, because a class of photographs may be called `mask`.
    """
    all_names = "\n".join(images).lower()
    if "segmentationclass" in all_names:
        return True
    hints = ("mask", "gt", "ann", "seg", "label", "truth", "semantic")
    if not any(word in all_names for word in hints):
        return False
    pictures, masks = split_masks(images)
    stems = set(map(_stem, pictures))
    with_picture = [mask.name for mask in masks if _stem(mask.image) in stems]
    if 2 * len(with_picture) <= len(masks):
        return False
    return any(is_flat(stores.read(store, name)) for name in with_picture[:3])


def _without_by_products(images: Sequence[str]) -> list[str]:
    """Drop the previews and instance masks that exports hold."""
    images = [name for name in images if not BY_PRODUCT.search(name)]
    if any("semantic_rgb/" in name for name in images):
        images = [name for name in images if not KITTI_BY_PRODUCT.search(name)]
    if any("JPEGImages/" in name for name in images):  # FLIR has copies with the boxes drawn in.
        images = [name for name in images if "AnnotatedImages/" not in name]
    return images


def _mask_file(found: re.Match[str], stems: set[str], folders_by_words: dict[str, str]) -> MaskFile:
    """Work out a mask's picture and class from the pattern that was found in its name."""
    name, groups = found.string, found.groupdict("")
    label, folder = groups.get("label", ""), groups.get("split", "")
    if split_number(label) != NO_SPLIT:  # `masks_train` names a split and not a class.
        label, folder = "", label
    if "folder" in groups:  # `el_masks_train` stands for the pictures' `el_images_train`.
        words = _other_words(groups["folder"])
        folder = folders_by_words.get(words, words)

    path = name[: found.start()] + (f"{folder}/" if folder else "") + name[found.end() :]
    path = re.sub(r"(?i)(^|/)gtFine/", r"\1", path).rpartition(".")[0]
    guesses = (
        re.sub("(?i)_mask$", "", path),
        path,
        STEM_SUFFIX.sub("", path),
        f"{path}_leftImg8bit",
    )
    # The final dot stands for the picture's unknown extension.
    image = next((guess for guess in guesses if _stem(f"{guess}.") in stems), guesses[0])
    return MaskFile(name, f"{image}.", "" if NOT_A_CLASS.fullmatch(label) else label)


def _other_words(folder: str) -> str:
    """Return a folder's name without its word for images or masks."""
    words = [word for word in words_of(folder) if not re.fullmatch("masks?|images?|imgs?", word)]
    return "_".join(words)


def _classes_from_subfolders(masks: list[MaskFile], picture_folders: set[str]) -> list[MaskFile]:
    """Take `masks/crack/a.png` and `masks/cell/a.png` for classes, if no picture is in `crack`."""
    relabelled, classes = [], set()
    for mask in masks:
        path, file = posixpath.split(mask.image)
        parent, folder = posixpath.split(path)
        is_a_place = folder.casefold() in picture_folders or split_number(folder) != NO_SPLIT
        if folder and not mask.label and not is_a_place:
            relabelled.append(MaskFile(mask.name, posixpath.join(parent, file), folder))
            classes.add(folder)
        else:
            relabelled.append(mask)
    return relabelled if len(classes) > 1 else masks


def _is_preview(name: str) -> bool:
    """Take a JPEG among labels for a preview, unless its name says `mask`."""
    return name.lower().endswith((".jpg", ".jpeg")) and "mask" not in name.lower()


def _stem(path: str) -> str:
    return posixpath.splitext(posixpath.basename(path))[0].casefold()
