"""Finds copies of a picture, though resized, recompressed, brightened, mirrored or turned.

A picture's signature is its lowest 16 x 16 cosine frequencies, each squashed to little more than
its sign. Plain correlation cannot tell copies from look-alikes: two solar cells share a frame and
busbars, and these hold nearly all of the energy. But they hold it in a few frequencies. Once every
frequency has an equal vote, only a copy agrees on the rest.
"""

from collections.abc import Iterator

import numpy as np
from PIL import Image

THUMBNAIL = 32
BAND = 16
SIMILARITY = 0.9
TREES = 6
LEAF = 128

_FREQUENCY = np.arange(BAND, dtype=np.float32)
_COSINES = np.cos(np.pi * np.outer(_FREQUENCY, np.arange(THUMBNAIL) + 0.5) / THUMBNAIL)
_RADIUS = np.hypot(_FREQUENCY, _FREQUENCY[:, None])
_MIRROR = (-1) ** _FREQUENCY


def signature(image: np.ndarray) -> np.ndarray:
    """int8 [BAND, BAND]. All zeros for a picture too plain to be told from its like."""
    picture = Image.fromarray(image[..., 0] if image.shape[2] == 1 else image).convert("F")
    thumbnail = np.asarray(picture.resize((THUMBNAIL, THUMBNAIL), Image.Resampling.BILINEAR))
    spectrum = _COSINES @ thumbnail @ _COSINES.T * _RADIUS  # Photographs fall off as 1 / radius.
    typical = np.partition(np.abs(spectrum).ravel(), BAND**2 // 2)[BAND**2 // 2]
    if typical < 1:
        return np.zeros((BAND, BAND), np.int8)
    return np.rint(127 * np.tanh(spectrum / typical)).astype(np.int8)


def group(signatures: np.ndarray, digests: np.ndarray) -> np.ndarray:
    """A group number for each image, shared by equal pixels (`digests`) and by near copies."""
    _, firsts, inverse = np.unique(digests, return_index=True, return_inverse=True)
    parent = firsts[inverse]

    def root(index: int) -> int:
        while parent[index] != index:
            parent[index] = index = parent[parent[index]]
        return index

    candidates = np.sort(firsts[signatures.any(axis=(1, 2))[firsts]])
    for leaf in _leaves(signatures, candidates):
        alike = _similarities(signatures[leaf]) >= SIMILARITY
        for a, b in leaf[np.argwhere(np.triu(alike, 1))]:
            low, high = sorted((root(a), root(b)))
            parent[high] = low
    while not np.array_equal(parent, above := parent[parent]):
        parent = above
    return np.unique(parent, return_inverse=True)[1].astype(np.int32)


def _similarities(signatures: np.ndarray) -> np.ndarray:
    """The cosine of each pair, at the best of the eight ways to mirror and turn a picture."""
    unit = signatures.astype(np.float32)
    unit /= np.linalg.norm(unit, axis=(1, 2), keepdims=True)
    signs = (np.float32(1), _MIRROR, _MIRROR[:, None], _MIRROR * _MIRROR[:, None])
    views = np.stack([view * sign for view in (unit, unit.swapaxes(1, 2)) for sign in signs])
    products = views.reshape(-1, BAND**2) @ unit.reshape(-1, BAND**2).T
    return products.reshape(8, len(unit), len(unit)).max(axis=0)


def _leaves(signatures: np.ndarray, indices: np.ndarray) -> Iterator[np.ndarray]:
    """Small sets of likely copies, from random projection trees: no search of all pairs.

    The trees see magnitudes alone, summed with their transpose, which mirrors and turns keep.
    """
    if len(indices) < 2:
        return
    rng = np.random.default_rng(0)
    for _ in range(TREES):
        depth = max(0, int(np.ceil(np.log2(len(indices) / LEAF))))
        directions = rng.standard_normal((depth, BAND, BAND), np.float32)
        directions = (directions + directions.swapaxes(1, 2)).reshape(depth, BAND**2)
        chunks = np.array_split(indices, len(indices) // 4096 + 1)
        heights = np.concatenate(
            [np.abs(signatures[chunk]).reshape(-1, BAND**2) @ directions.T for chunk in chunks]
        )
        nodes = [np.arange(len(indices))]
        for level in heights.T:
            ordered = (node[np.argsort(level[node], kind="stable")] for node in nodes)
            nodes = [half for node in ordered for half in np.array_split(node, 2)]
        yield from (indices[node] for node in nodes)
