"""Recognises foreign images, which are unlike any that a model has learnt.

The top probability cannot do that: a black frame may be called "Dusty" with confidence. The cosine
distance to the nearest training image can (Sun et al., "Out-of-distribution detection with deep
nearest neighbors"). We measure it between the last class tokens of a frozen ViT. The saved model
keeps the training images' tokens, and a limit on the distance, as the collection `known`.
"""

import contextlib
import re
from collections.abc import Callable, Iterable, Iterator
from fnmatch import fnmatchcase
from typing import Any

import flax.linen as nn
import jax
import numpy as np

from pvjax.layers.encoder import EncoderBlock
from pvjax.tasks.network import Variables

KNOWN = "known"

MAX_KEPT_TOKENS = 2048

MIN_DISTINCT_IMAGES = 20
"""With fewer training images than this, no limit is fitted."""

KNOWNS_LOST = 0.01
"""The fraction of the training images that lie beyond the limit themselves."""

POOLED_STATISTICS = 5
"""A pooling layer's output is this many tokens wide, of which the class token is the first."""


def has_frozen_vit(variables: Variables, freeze: tuple[str, ...]) -> bool:
    """Tell whether a network holds a ViT with a class token, all of which `freeze` names."""
    params = variables["params"]
    blocks = _numbered(params, "block")
    if not blocks or "class_token" not in params.get("embedding", ()):
        return False

    def is_frozen(layer: str) -> bool:
        return any(fnmatchcase(layer, pattern) for pattern in freeze)

    return all(map(is_frozen, ["embedding", *blocks]))


def cached_tokens(variables: Variables, cached: dict[str, np.ndarray]) -> np.ndarray | None:
    """Find each image's last class token among the cached features.

    Args:
        variables: The variables of a network for which `has_frozen_vit` holds.
        cached: By layer, the frozen trunk's output for each of N images. It is empty for a layer
            whose output is not kept.

    Returns:
        `[N, width]`, or None if neither the last block nor a pooling of tokens is cached.
    """
    params = variables["params"]
    width = params["embedding"]["class_token"].size
    last_block = _numbered(params, "block")[-1]
    if last_block not in cached:  # A two-way fusion has ended the trunk before it.
        return None
    token_pools = []
    for name in _numbered(cached, "pool"):
        if cached[name].shape[-1] == POOLED_STATISTICS * width:
            token_pools.append(name)

    # The output of either kind of layer starts with the class token.
    for name in [last_block, *token_pools[-1:]]:
        if cached[name].size:
            return cached[name].reshape(len(cached[name]), -1)[:, :width]
    return None


@contextlib.contextmanager
def class_tokens() -> Iterator[list[jax.Array]]:
    """Yield a list that collects the class tokens `[N, width]` of each encoder block that runs."""
    tokens = []

    def record(call: Callable, args: tuple, kwargs: dict, context: Any) -> Any:
        output = call(*args, **kwargs)
        if isinstance(context.module, EncoderBlock) and context.method_name == "__call__":
            tokens.append(output[:, 0])
        return output

    with nn.intercept_methods(record):
        yield tokens


def known(tokens: np.ndarray, groups: np.ndarray) -> dict[str, np.ndarray]:
    """Build the `known` collection of a model.

    Args:
        tokens: The class tokens of training images, `[N, width]`.
        groups: Each image's group of duplicates, `[N]`.

    Returns:
        The `tokens` at unit length, and the `limit`: the distance within which all but
        `KNOWNS_LOST` of the images have a neighbour that is not their duplicate.
    """
    units = _unit_length(tokens.astype(np.float32))
    similarities = np.where(groups[:, None] == groups, -1, units @ units.T)
    limit = np.quantile(1 - similarities.max(1), 1 - KNOWNS_LOST, method="higher")
    return {"tokens": units.astype(np.float16), "limit": np.array([max(limit, 1e-3)], np.float32)}


def distance(tokens: np.ndarray, kept: dict[str, np.ndarray]) -> np.ndarray:
    """Return each image's distance to the nearest training image, in units of the limit.

    Args:
        tokens: The images' class tokens, `[N, width]`.
        kept: The model's `known` collection.

    Returns:
        `[N]`. An image is foreign if its distance is over 1.
    """
    similarities = _unit_length(tokens.astype(np.float32)) @ kept["tokens"].astype(np.float32).T
    return (1 - similarities.max(1)) / kept["limit"]


def _numbered(names: Iterable[str], prefix: str) -> list[str]:
    """Return the names that are the prefix and a number, in the order of their numbers."""
    found = [name for name in names if re.fullmatch(rf"{prefix}\d+", name)]
    return sorted(found, key=lambda name: int(name.removeprefix(prefix)))


def _unit_length(tokens: np.ndarray) -> np.ndarray:
    return tokens / (np.linalg.norm(tokens, axis=1, keepdims=True) + 1e-9)
