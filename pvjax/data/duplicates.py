"""Finds copies of a picture, though resized, recompressed, brightened, mirrored or turned.

A picture's signature is its lowest 16 x 16 cosine frequencies, each squashed to little more than
its sign. Plain correlation cannot tell copies from look-alikes: two solar cells share a frame and
busbars, and these hold nearly all of the energy. But they hold it in a few frequencies. Once every
frequency has an equal vote, only a copy agrees on the rest.

Signatures that agree to CERTAIN are copies. Below that the set decides: a picture's nearest match
is a copy if it stands MARGIN above the median nearest match. So a cropped photograph is found
among photographs, and cells cut from one ingot stay apart among cells.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from PIL import Image

THUMBNAIL = 32
BAND = 16
CERTAIN = 0.98
PLAUSIBLE = 0.7
MARGIN = 0.45
SAME_SIGNS = 0.98  # Of a hash's bits. A recompressed photograph keeps more; look-alike cells 0.97.

ALL_PAIRS = 2048  # Up to this many pictures, each is compared with each.
TREES = 8
LEAF = 128

_FREQUENCY = np.arange(BAND, dtype=np.float32)
_COSINES = np.cos(np.pi * np.outer(_FREQUENCY, np.arange(THUMBNAIL) + 0.5) / THUMBNAIL)
_RADIUS = np.hypot(_FREQUENCY, _FREQUENCY[:, None])
_MIRROR = (-1) ** _FREQUENCY


def signature(image: np.ndarray) -> np.ndarray:
    """int8 [BAND, BAND]. All zeros for a picture too plain to be told from its like."""
    picture = Image.fromarray(image[..., 0] if image.shape[2] == 1 else image)
    if min(picture.size) > 1024:
        picture = picture.resize((512, 512), Image.Resampling.BOX)
    thumbnail = picture.convert("F").resize((THUMBNAIL, THUMBNAIL), Image.Resampling.BILINEAR)
    # The spectrum of a photograph falls off as 1 / radius.
    spectrum = _COSINES @ np.asarray(thumbnail) @ _COSINES.T * _RADIUS
    typical = np.partition(np.abs(spectrum).ravel(), BAND**2 // 2)[BAND**2 // 2]
    if typical < 1:
        return np.zeros((BAND, BAND), np.int8)
    return np.rint(127 * np.tanh(spectrum / typical)).astype(np.int8)


def group(signatures: np.ndarray, digests: np.ndarray) -> np.ndarray:
    """A group number for each image, shared by equal pixels (`digests`) and by near copies."""
    _, firsts, inverse = np.unique(digests, return_index=True, return_inverse=True)
    groups = firsts[inverse]
    distinct = np.intersect1d(firsts, np.flatnonzero(signatures.any(axis=(1, 2))))
    if len(distinct) > 1:
        best, nearest = np.zeros(len(groups), np.float32), np.arange(len(groups))
        for leaf in _leaves(signatures, distinct):
            similarity = _similarities(signatures[leaf], signatures[leaf])
            certain = similarity >= CERTAIN  # The diagonal is among them.
            _join(groups, *leaf[np.argwhere(np.triu(certain, 1)).T])
            similarity[certain] = 0
            better = similarity.max(axis=1) > best[leaf]
            best[leaf[better]] = similarity[better].max(axis=1)
            nearest[leaf[better]] = leaf[similarity[better].argmax(axis=1)]
        usual = float(np.median(best[distinct]))
        standing_out = np.flatnonzero(best >= max(PLAUSIBLE, usual + MARGIN))
        _join(groups, standing_out, nearest[standing_out])
    return np.unique(_roots(groups, groups), return_inverse=True)[1].astype(np.int32)


def merged(copies: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """Group numbers that are shared by copies, and by images of one name that is not empty."""
    if not any(names):
        return copies
    named, parents = np.flatnonzero([bool(name) for name in names]), np.arange(len(copies))
    _, firsts, inverse = np.unique(np.array(names)[named], return_index=True, return_inverse=True)
    _join(parents, copies[named], copies[named[firsts[inverse]]])
    return np.unique(_roots(parents, copies), return_inverse=True)[1]


def perceptual_hash(signature: np.ndarray, digest: np.ndarray) -> np.ndarray:
    """uint8 [32]: the signature's signs, or for a plain picture the `digest` of its pixels."""
    return np.packbits(signature > 0) if signature.any() else digest


def is_among(hashes: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each perceptual hash, whether one of `others` is of the same picture."""
    found = np.zeros(len(hashes), bool)
    ours, theirs = (
        2 * np.unpackbits(x, axis=1).view(np.int8).reshape(-1, BAND, BAND) - 1
        for x in (hashes, others)
    )
    for i, j in itertools.product(*(range(0, len(x), ALL_PAIRS) for x in (ours, theirs))):
        cosines = _similarities(ours[i : i + ALL_PAIRS], theirs[j : j + ALL_PAIRS])
        found[i : i + ALL_PAIRS] |= cosines.max(1) >= 2 * SAME_SIGNS - 1
    return found


def _join(parents: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """Union-find for many pairs at once. The first image of a group is its root."""
    while len(left):
        left, right = _roots(parents, left), _roots(parents, right)
        left, right = np.sort([left, right], axis=0)[:, left != right]
        np.minimum.at(parents, right, left)


def _roots(parents: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    while not np.array_equal(above := parents[nodes], nodes):
        parents[nodes] = parents[above]
        nodes = parents[nodes]
    return nodes


def _similarities(signatures: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The cosine of each pair, at the best of the eight ways to mirror and turn a picture."""
    unit, other = (x.astype(np.float32) for x in (signatures, others))
    for x in (unit, other):
        x /= np.linalg.norm(x, axis=(1, 2), keepdims=True)
    best = np.zeros((len(unit), len(other)), np.float32)
    for view in (unit, unit.swapaxes(1, 2).copy()):
        for sign in (np.float32(1), _MIRROR, _MIRROR[:, None], _MIRROR * _MIRROR[:, None]):
            cosines = (view * sign).reshape(-1, BAND**2) @ other.reshape(-1, BAND**2).T
            np.maximum(best, cosines, out=best)
    return best


def _leaves(signatures: np.ndarray, indices: np.ndarray) -> Iterator[np.ndarray]:
    """Small sets of likely copies, from random projection trees, so that the cost is linear.

    The trees see magnitudes alone, summed with their transpose, which mirrors and turns keep.
    """
    if len(indices) <= ALL_PAIRS:
        yield indices
        return
    depth = int(np.ceil(np.log2(len(indices) / LEAF)))
    chunks = np.array_split(indices, len(indices) // 4096 + 1)
    for directions in np.random.default_rng(0).normal(size=(TREES, depth, BAND, BAND)):
        axes = (directions + directions.swapaxes(1, 2)).reshape(depth, -1).T.astype(np.float32)
        heights = np.concatenate([np.abs(signatures[c]).reshape(len(c), -1) @ axes for c in chunks])
        nodes = [np.arange(len(indices))]
        for level in heights.T:
            ordered = (node[np.argsort(level[node], kind="stable")] for node in nodes)
            nodes = [half for node in ordered for half in np.array_split(node, 2)]
        yield from (indices[node] for node in nodes)
