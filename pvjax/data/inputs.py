"""Turn whatever a caller gives to `predict` into inputs, and work through them in batches."""

import collections
import functools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from PIL import Image

from pvjax import runtime
from pvjax.data.annotations import alike
from pvjax.data.encodings import read_band
from pvjax.data.images import Encoding, Source, decode
from pvjax.data.sources.listing import find_images
from pvjax.data.sources.pairs import THERMAL, VISIBLE, Marks, match_pairs
from pvjax.errors import InputError
from pvjax.pixels.pictures import read_pixels

MAX_THREADS = 4  # Each may hold a decoded photograph.

Images = Source | Iterable[Source]
Doubts = tuple[str, ...]
"""Warnings about an image. Each is a sentence that lacks its subject, the image's name."""
Item = TypeVar("Item")
Result = TypeVar("Result")


class Input(NamedTuple):
    """An image that has not been decoded yet.

    Attributes:
        path: Its name in the results, or None for an image from memory.
        read: Decodes it to uint8 [H, W, C].
        source: The file or array from which temperatures can be read. Without one, `read` must
            already give the image as the model takes it.
    """

    path: str | None
    read: Callable[[], np.ndarray]
    source: Source | None = None

    @classmethod
    def of(cls, source: Source, path: str | None = None) -> "Input":
        """Wrap a file, bytes, a PIL image or an array."""
        return cls(path, functools.partial(decode, source), source)

    def band(self, encoding: Encoding | None) -> np.ndarray:
        """Decode the picture or, for a model that takes temperatures, encode those."""
        if encoding and self.source is not None:
            return read_band(self.source, encoding)
        return self.read()


def inputs_of(images: Images) -> Iterator[Input]:
    """Yield an input for each image. A folder stands for its images, and a 4-D array for a batch.

    Raises:
        InputError: A folder has no images, or a value is not an image at all.
    """
    if isinstance(images, str | os.PathLike):
        paths = find_images([os.path.expanduser(images)])
        if not paths:
            raise InputError(f"{images} holds no images. Give image files, or folders of them.")
        yield from (Input.of(path, str(path)) for path in paths)
    elif isinstance(images, bytes | Image.Image):
        yield Input.of(images)
    elif hasattr(images, "__array__") and (array := np.asarray(images)).dtype.kind in "buif":
        batch = array if array.ndim == 4 else [array]
        yield from map(Input.of, batch)
    elif isinstance(images, Iterable):
        for image in images:
            yield from inputs_of(_snapshot(image))
    else:
        raise InputError(f"{images!r} is no image. Give paths, PIL images or arrays.")


def _snapshot(image: Source) -> Source:
    """Copy an image now, since a generator may close or reuse it before it is decoded."""
    if isinstance(image, np.ndarray):
        return image.copy()
    if isinstance(image, Image.Image):
        try:
            return read_pixels(image) if image.mode == "F" else decode(image)
        except InputError:
            pass  # It fails again in its batch, where the error is reported.
    return image


def frames_of(path: Path, interval: float) -> list[tuple[Input, float]]:
    """Sample a video every `interval` seconds.

    Returns:
        An input for each frame, named like `path#120`, with its time in seconds.
    """
    from pvjax.pixels import video  # OpenCV is slow to import, and images do without it.

    def frame(number: int) -> Input:
        return Input(f"{path}#{number}", lambda: decode(video.read_frame(path, number)))

    try:
        _, frame_rate, frame_count = video.describe(path)
    except InputError:
        return [(frame(0), 0)]  # Reading that frame will say what is wrong.
    step = max(interval * frame_rate, 1)
    numbers = np.arange(0, max(frame_count - 0.5, 0.5), step).round().astype(int).tolist()
    # Some containers only estimate their length. A video that ends much sooner is damaged.
    while numbers[-1] > 0.95 * frame_count and next(video.frames(path, numbers[-1]), None) is None:
        numbers.pop()
    return [(frame(number), round(number / frame_rate, 3)) for number in numbers]


def in_batches(
    work: Callable[[list[Item]], list[Result]], inputs: Iterable[Item], size: int
) -> Iterator[Result]:
    """Run `work` on batches of `size` inputs in threads, and yield the results in order.

    Each thread decodes and runs its own batches, so the two overlap. Only a few batches are in
    memory at a time.
    """
    threads, remaining = min(runtime.cores(), MAX_THREADS), iter(inputs)
    running: collections.deque[Future[list[Result]]] = collections.deque()
    while batch := list(islice(remaining, size)):
        running.append(_pool(os.getpid(), threads).submit(work, batch))
        if len(running) > threads:
            yield from running.popleft().result()
    while running:
        yield from running.popleft().result()


@functools.cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """Return one pool per process, because the heap of each new thread would never be freed."""
    return ThreadPoolExecutor(threads, "predict")


def scenes_of(
    inputs: list[Input], bands: int, modality: str | None, words: Sequence[str]
) -> list[tuple[Sequence[Input], Doubts]]:
    """Group inputs into the scenes that a model takes.

    Args:
        inputs: The images. Files are paired by name, and images from memory by their order.
        bands: 1 for a model of single images, or 2 for one of pairs.
        modality: The band that a model of single images takes. Of a pair, it gets only that one.
        words: The user's words for the visible and the thermal band.

    Returns:
        Each scene's inputs, visible first, with any doubts about them. An image that lacks its
        partner is a scene of its own, which `read_scene` refuses.
    """
    by_name = {Path(image.path).as_posix(): image for image in inputs if image.path}
    found = match_pairs(by_name, marks=Marks(words))

    if bands == 1:
        partners, other_band = [], []
        if modality == VISIBLE:
            partners, other_band = list(found.pairs), found.lone_thermal
        elif modality == THERMAL:
            partners, other_band = list(found.pairs.values()), found.lone_visible
        unwanted = {by_name[name].path for name in partners}
        doubt = (f"is not named as a {modality} image, which is what this model takes.",)
        doubts = {by_name[name].path: doubt for name in other_band}
        return [([x], doubts.get(x.path, ())) for x in inputs if x.path not in unwanted]

    if len(inputs) == 2 and by_name and len(found.unmarked) == len(by_name):
        return [(inputs, (f"is taken as thermal, and {inputs[0].path} as visible.",))]
    from_memory = [image for image in inputs if not image.path]
    scenes = [from_memory[start : start + 2] for start in range(0, len(from_memory), 2)]
    scenes += [[by_name[visible], by_name[thermal]] for thermal, visible in found.pairs.items()]
    scenes += [[by_name[x]] for x in (*found.lone_thermal, *found.lone_visible, *found.unmarked)]
    return [(scene, ()) for scene in scenes]


def read_scene(
    scene: Sequence[Input], bands: int, encoding: Encoding | None = None
) -> tuple[list[np.ndarray], Doubts]:
    """Decode a scene's images. With an `encoding`, the last one is read as temperatures.

    Returns:
        A uint8 [H, W, C] picture for each band, and any doubts about them.

    Raises:
        InputError: An image cannot be decoded, or the scene has fewer than `bands`.
    """
    if len(scene) < bands:
        raise InputError(
            f"{scene[-1].path or 'an image'} has no partner, and this model takes pairs. Give both "
            "images, in folders named visible and thermal or with the suffixes _V and _T."
        )
    pictures = [*(image.read() for image in scene[:-1]), scene[-1].band(encoding)]
    if alike(pictures[0].shape, pictures[-1].shape):
        return pictures, ()
    return pictures, ("differs from its partner in aspect ratio. Register the pair first.",)
