"""Find the duplicates of a picture, even if resized, recompressed, brightened, mirrored or turned.

A picture's signature is its lowest 16 x 16 cosine frequencies, each squashed to little more than
its sign. Plain correlation cannot tell duplicates from look-alikes: two solar cells share a frame
and busbars, and these hold nearly all of the energy. But they hold it in a few frequencies. Once
every frequency has an equal vote, only a duplicate agrees on the others.

Signatures with a cosine of at least `CERTAIN` are duplicates. Below that the data set decides: a
picture's nearest match is a duplicate if it is `PLAUSIBLE`, and `MARGIN` above the median nearest
match. So a cropped photograph is found among photographs, but cells cut from one ingot stay apart.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from PIL import Image

THUMBNAIL = 32
FREQUENCIES = 16
CERTAIN = 0.98
PLAUSIBLE = 0.7
MARGIN = 0.45
MIN_EQUAL_BITS = 0.98  # A recompressed photograph keeps more of its hash; look-alike cells 0.97.

ALL_PAIRS = 2048  # Up to this many pictures, each is compared with every other.
TREES = 8
LEAF_SIZE = 128

_FREQUENCY = np.arange(FREQUENCIES, dtype=np.float32)
_COSINES = np.cos(np.pi * np.outer(_FREQUENCY, np.arange(THUMBNAIL) + 0.5) / THUMBNAIL)
_RADIUS = np.hypot(_FREQUENCY, _FREQUENCY[:, None])
_MIRROR = (-1) ** _FREQUENCY  # Mirroring a picture negates its odd frequencies.


def signature(image: np.ndarray) -> np.ndarray:
    """Compute the int8 [16, 16] signature of a uint8 [H, W, C] picture.

    It is all zeros for a picture that is too plain to be told from others like it.
    """
    picture = Image.fromarray(image[..., 0] if image.shape[2] == 1 else image)
    if min(picture.size) > 1024:
        picture = picture.resize((512, 512), Image.Resampling.BOX)
    thumbnail = picture.convert("F").resize((THUMBNAIL, THUMBNAIL), Image.Resampling.BILINEAR)
    # The spectrum of a photograph falls off as 1 / radius, so this whitens it.
    spectrum = _COSINES @ np.asarray(thumbnail) @ _COSINES.T * _RADIUS
    middle = spectrum.size // 2
    median = np.partition(np.abs(spectrum).ravel(), middle)[middle]
    if median < 1:
        return np.zeros(spectrum.shape, np.int8)
    return np.rint(127 * np.tanh(spectrum / median)).astype(np.int8)


def group(signatures: np.ndarray, digests: np.ndarray) -> np.ndarray:
    """Number N images so that exact and near duplicates share a number.

    Args:
        signatures: [N, 16, 16], each image's `signature`.
        digests: [N], values that are equal for images with equal pixels.

    Returns:
        int32 [N]. The numbers count from 0, in the order of each group's first image.
    """
    _, firsts, inverse = np.unique(digests, return_index=True, return_inverse=True)
    parents = firsts[inverse]
    distinct = np.intersect1d(firsts, np.flatnonzero(signatures.any(axis=(1, 2))))
    if len(distinct) > 1:
        # Join the certain duplicates, and note each image's nearest match among the others.
        best, nearest = np.zeros(len(parents), np.float32), np.arange(len(parents))
        for leaf in _candidate_sets(signatures, distinct):
            similarity = _similarities(signatures[leaf], signatures[leaf])
            certain = similarity >= CERTAIN  # The diagonal is among them.
            rows, columns = np.nonzero(np.triu(certain, 1))
            _join(parents, leaf[rows], leaf[columns])
            similarity[certain] = 0
            improved = similarity.max(axis=1) > best[leaf]
            best[leaf[improved]] = similarity[improved].max(axis=1)
            nearest[leaf[improved]] = leaf[similarity[improved].argmax(axis=1)]

        # Join the nearest matches that stand out in this data set.
        threshold = max(PLAUSIBLE, float(np.median(best[distinct])) + MARGIN)
        standing_out = np.flatnonzero(best >= threshold)
        _join(parents, standing_out, nearest[standing_out])
    return np.unique(_roots(parents, parents), return_inverse=True)[1].astype(np.int32)


def merged(duplicate_ids: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """Number N images so that duplicates share a number, and so do images with the same name.

    Args:
        duplicate_ids: [N], the result of `group`.
        names: The name of each image's group, such as a day. An empty name joins nothing.
    """
    if not any(names):
        return duplicate_ids
    named = np.flatnonzero([bool(name) for name in names])
    _, firsts, inverse = np.unique(np.array(names)[named], return_index=True, return_inverse=True)
    first_of_same_name = named[firsts[inverse]]
    parents = np.arange(len(duplicate_ids))
    _join(parents, duplicate_ids[named], duplicate_ids[first_of_same_name])
    return np.unique(_roots(parents, duplicate_ids), return_inverse=True)[1]


def perceptual_hash(signature: np.ndarray, digest: np.ndarray) -> np.ndarray:
    """Pack a signature's signs into uint8 [32]. A plain picture gets the `digest` of its pixels."""
    return np.packbits(signature > 0) if signature.any() else digest


def is_among(hashes: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Tell for each of [N, 32] perceptual hashes whether one of [M, 32] is of the same picture."""
    signs, other_signs = _as_signs(hashes), _as_signs(others)
    found = np.zeros(len(hashes), bool)
    for i in range(0, len(signs), ALL_PAIRS):
        for j in range(0, len(other_signs), ALL_PAIRS):
            cosines = _similarities(signs[i : i + ALL_PAIRS], other_signs[j : j + ALL_PAIRS])
            found[i : i + ALL_PAIRS] |= cosines.max(1) >= 2 * MIN_EQUAL_BITS - 1
    return found


def _as_signs(hashes: np.ndarray) -> np.ndarray:
    """Unpack [N, 32] perceptual hashes into [N, 16, 16] signatures of -1 and 1."""
    bits = np.unpackbits(hashes, axis=1).view(np.int8)
    return 2 * bits.reshape(-1, FREQUENCIES, FREQUENCIES) - 1


def _join(parents: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """Join many pairs at once in a union-find forest. The first image of a group is its root."""
    while len(left):
        left, right = _roots(parents, left), _roots(parents, right)
        left, right = np.sort([left, right], axis=0)[:, left != right]
        np.minimum.at(parents, right, left)


def _roots(parents: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Find the root of each node in a union-find forest, and shorten the paths on the way."""
    while not np.array_equal(parents[nodes], nodes):
        parents[nodes] = parents[parents[nodes]]
        nodes = parents[nodes]
    return nodes


def _similarities(signatures: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the [N, M] cosines, at the best of the eight ways to mirror and turn a picture."""
    units, other_units = _normalised(signatures), _normalised(others).reshape(-1, FREQUENCIES**2)
    best = np.zeros((len(units), len(other_units)), np.float32)
    for view in (units, units.swapaxes(1, 2).copy()):
        for sign in (np.float32(1), _MIRROR, _MIRROR[:, None], _MIRROR * _MIRROR[:, None]):
            cosines = (view * sign).reshape(-1, FREQUENCIES**2) @ other_units.T
            np.maximum(best, cosines, out=best)
    return best


def _normalised(signatures: np.ndarray) -> np.ndarray:
    values = signatures.astype(np.float32)
    return values / np.linalg.norm(values, axis=(1, 2), keepdims=True)


def _candidate_sets(signatures: np.ndarray, indices: np.ndarray) -> Iterator[np.ndarray]:
    """Yield small sets of likely duplicates, so that the search costs linear time.

    They are the leaves of random projection trees. The trees see only the magnitudes, summed with
    their transpose, which mirroring and turning leave unchanged.
    """
    if len(indices) <= ALL_PAIRS:
        yield indices
        return
    depth = int(np.ceil(np.log2(len(indices) / LEAF_SIZE)))
    chunks = np.array_split(indices, len(indices) // 4096 + 1)
    trees = np.random.default_rng(0).normal(size=(TREES, depth, FREQUENCIES, FREQUENCIES))
    for directions in trees:
        axes = (directions + directions.swapaxes(1, 2)).reshape(depth, -1).T.astype(np.float32)
        projections = np.concatenate(
            [np.abs(signatures[chunk]).reshape(len(chunk), -1) @ axes for chunk in chunks]
        )
        # Each level of a tree halves every node at the median of its own projection.
        nodes = [np.arange(len(indices))]
        for level in projections.T:
            halves = []
            for node in nodes:
                halves += np.array_split(node[np.argsort(level[node], kind="stable")], 2)
            nodes = halves
        for node in nodes:
            yield indices[node]
