"""Whatever a caller gives as images, worked through in batches of bounded memory."""

import collections
import functools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from typing import NamedTuple, TypeVar

import numpy as np
from PIL import Image

from pvjax import runtime
from pvjax.data.images import Source, decode
from pvjax.data.sources.listing import find_images
from pvjax.errors import InputError

MOST_THREADS = 4  # Each may hold a decoded photograph.

Images = Source | Iterable[Source]
Item = TypeVar("Item")
Result = TypeVar("Result")


class Input(NamedTuple):
    """An image that has not been decoded yet. One from memory has no path."""

    path: str | None
    read: Callable[[], np.ndarray]


def inputs_of(images: Images) -> Iterator[Input]:
    """A folder stands for the images in it, and an array of four axes for a batch."""
    if isinstance(images, str | os.PathLike):
        if not (paths := find_images([os.path.expanduser(images)])):
            raise InputError(f"{images} holds no images. Give image files, or folders of them.")
        yield from (Input(str(path), functools.partial(decode, path)) for path in paths)
    elif isinstance(images, bytes | Image.Image):
        yield Input(None, functools.partial(decode, images))
    elif hasattr(images, "__array__") and (array := np.asarray(images)).dtype.kind in "buif":
        batch = array if array.ndim == 4 else [array]
        yield from (Input(None, functools.partial(decode, pixels)) for pixels in batch)
    elif isinstance(images, Iterable):
        for image in images:
            yield from inputs_of(_steady(image))
    else:
        raise InputError(f"{images!r} is no image. Give paths, PIL images or arrays.")


def _steady(image: Source) -> Source:
    """Decoding comes later, and a generator may by then have closed or reused what it gave."""
    if isinstance(image, np.ndarray):
        return image.copy()
    if isinstance(image, Image.Image):
        try:
            return decode(image)
        except InputError:
            pass  # It fails again in its batch, where the error is reported.
    return image


def in_batches(
    work: Callable[[list[Item]], list[Result]], inputs: Iterable[Item], size: int
) -> Iterator[Result]:
    """Results in order. Each thread decodes and runs its own batches, so the two overlap."""
    threads, remaining = min(runtime.cores(), MOST_THREADS), iter(inputs)
    running: collections.deque[Future[list[Result]]] = collections.deque()
    with ThreadPoolExecutor(threads, "predict") as pool:
        while batch := list(islice(remaining, size)):
            running.append(pool.submit(work, batch))
            if len(running) > threads:
                yield from running.popleft().result()
        while running:
            yield from running.popleft().result()
