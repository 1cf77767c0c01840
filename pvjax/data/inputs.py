"""Whatever a caller gives as images, worked through in batches of bounded memory."""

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
from pvjax.data.sources.pairs import Marks, match_pairs
from pvjax.errors import InputError
from pvjax.pixels.pictures import read_pixels

MOST_THREADS = 4  # Each may hold a decoded photograph.

Images = Source | Iterable[Source]
Doubts = tuple[str, ...]
Item = TypeVar("Item")
Result = TypeVar("Result")


class Input(NamedTuple):
    """An image that has not been decoded yet. One from memory has no path.

    Without a `source`, `read` gives the image as the model takes it.
    """

    path: str | None
    read: Callable[[], np.ndarray]
    source: Source | None = None

    @classmethod
    def of(cls, source: Source, path: str | None = None) -> "Input":
        return cls(path, functools.partial(decode, source), source)

    def band(self, encoding: Encoding | None) -> np.ndarray:
        """The picture, or the temperatures for a model that takes those."""
        return (
            read_band(self.source, encoding)
            if encoding and self.source is not None
            else self.read()
        )


def inputs_of(images: Images) -> Iterator[Input]:
    """A folder stands for the images in it, and an array of four axes for a batch."""
    if isinstance(images, str | os.PathLike):
        if not (paths := find_images([os.path.expanduser(images)])):
            raise InputError(f"{images} holds no images. Give image files, or folders of them.")
        yield from (Input.of(path, str(path)) for path in paths)
    elif isinstance(images, bytes | Image.Image):
        yield Input.of(images)
    elif hasattr(images, "__array__") and (array := np.asarray(images)).dtype.kind in "buif":
        batch = array if array.ndim == 4 else [array]
        yield from map(Input.of, batch)
    elif isinstance(images, Iterable):
        for image in images:
            yield from inputs_of(_steady(image))
    else:
        raise InputError(f"{images!r} is no image. Give paths, PIL images or arrays.")


def frames_of(path: Path, interval: float) -> list[tuple[Input, float]]:
    """A video's frames, `interval` seconds apart, each with its time. They are named `path#120`."""
    from pvjax.pixels import video  # OpenCV is slow to import, and images do without.

    def frame(number: int) -> Input:
        return Input(f"{path}#{number}", lambda: decode(video.read_frame(path, number)))

    try:
        _, rate, count = video.describe(path)
    except InputError:
        return [(frame(0), 0)]  # Reading it says what is wrong.
    numbers = np.arange(0, max(count - 0.5, 0.5), max(interval * rate, 1)).round().astype(int)
    taken = numbers.tolist()
    # Some containers only estimate their length. A video that ends much sooner is damaged.
    while taken[-1] > 0.95 * count and next(video.frames(path, taken[-1]), None) is None:
        taken.pop()
    return [(frame(number), round(number / rate, 3)) for number in taken]


def _steady(image: Source) -> Source:
    """Decoding comes later, and a generator may by then have closed or reused what it gave."""
    if isinstance(image, np.ndarray):
        return image.copy()
    if isinstance(image, Image.Image):
        try:
            return read_pixels(image) if image.mode == "F" else decode(image)
        except InputError:
            pass  # It fails again in its batch, where the error is reported.
    return image


def in_batches(
    work: Callable[[list[Item]], list[Result]], inputs: Iterable[Item], size: int
) -> Iterator[Result]:
    """Results in order. Each thread decodes and runs its own batches, so the two overlap."""
    threads, remaining = min(runtime.cores(), MOST_THREADS), iter(inputs)
    running: collections.deque[Future[list[Result]]] = collections.deque()
    while batch := list(islice(remaining, size)):
        running.append(_pool(os.getpid(), threads).submit(work, batch))
        if len(running) > threads:
            yield from running.popleft().result()
    while running:
        yield from running.popleft().result()


@functools.cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """One for all calls, as each new thread's heap would stay. A forked process needs its own."""
    return ThreadPoolExecutor(threads, "predict")


def scenes_of(
    inputs: list[Input], bands: int, modality: str | None, words: Sequence[str]
) -> list[tuple[Sequence[Input], Doubts]]:
    """The inputs that belong together, each with any doubt about that. `words` name bands."""
    by_name = {Path(image.path).as_posix(): image for image in inputs if image.path}
    found = match_pairs(by_name, marks=Marks(words))
    if bands == 1:
        pairs, lone = {
            "visible": (found.pairs, found.lone_thermal),
            "thermal": (found.pairs.values(), found.lone_visible),
        }.get(modality or "", ({}, []))
        unwanted, odd = ({by_name[name].path for name in names} for names in (pairs, lone))
        doubt = (f"is not named as a {modality} image, which is what this model takes.",)
        return [([i], doubt * (i.path in odd)) for i in inputs if i.path not in unwanted]
    if len(inputs) == 2 and len(found.unmarked) == len(by_name) > 0:
        return [(inputs, (f"is taken as thermal, and {inputs[0].path} as visible.",))]
    unnamed = [image for image in inputs if not image.path]
    scenes = [unnamed[i : i + 2] for i in range(0, len(unnamed), 2)]
    scenes += [[by_name[visible], by_name[thermal]] for thermal, visible in found.pairs.items()]
    scenes += [[by_name[x]] for x in (*found.lone_thermal, *found.lone_visible, *found.unmarked)]
    return [(scene, ()) for scene in scenes]


def read_scene(
    scene: Sequence[Input], bands: int, encoding: Encoding | None = None
) -> tuple[list[np.ndarray], Doubts]:
    if len(scene) < bands:
        raise InputError(
            f"{scene[-1].path or 'an image'} has no partner, and this model takes pairs. Give both "
            "images, in folders named visible and thermal or with the suffixes _V and _T."
        )
    pictures = [*(image.read() for image in scene[:-1]), scene[-1].band(encoding)]
    if alike(pictures[0].shape, pictures[-1].shape):
        return pictures, ()
    return pictures, ("differs from its partner in aspect ratio. Register the pair first.",)
