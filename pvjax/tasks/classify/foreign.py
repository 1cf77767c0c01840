"""Images unlike any that a model has learnt, by a frozen ViT's last class token.

The top probability cannot tell them: a black frame may be "Dusty" with confidence. The cosine
distance to the nearest training image can (Sun et al., "Out-of-distribution detection with deep
nearest neighbors"). The model keeps the tokens, and a limit, as the collection `known`.
"""

import contextlib
import re
from collections.abc import Iterable, Iterator
from fnmatch import fnmatchcase
from typing import Any

import flax.linen as nn
import jax
import numpy as np

from pvjax.layers.encoder import EncoderBlock
from pvjax.tasks.network import Variables

KNOWN = "known"
MOST_KEPT = 2048
KNOWNS_LOST = 0.01
LEAST_PICTURES = 20


def has_frozen_vit(variables: Variables, freeze: tuple[str, ...]) -> bool:
    params = variables["params"]
    layers = ["embedding", *_numbered(params, "block")]
    frozen = all(any(fnmatchcase(name, pattern) for pattern in freeze) for name in layers)
    return frozen and len(layers) > 1 and "class_token" in params.get("embedding", ())


def cached_tokens(variables: Variables, cached: dict[str, np.ndarray]) -> np.ndarray | None:
    """The last block's output starts with its class token, and so do the statistics of it."""
    params = variables["params"]
    width = params["embedding"]["class_token"].size
    pools = [name for name in _numbered(cached, "pool") if cached[name].shape[-1] == 5 * width]
    for name in _numbered(params, "block")[-1:] + pools[-1:]:
        if name in cached:
            return cached[name].reshape(len(cached[name]), -1)[:, :width]
    return None


def _numbered(names: Iterable[str], prefix: str) -> list[str]:
    found = (name for name in names if re.fullmatch(rf"{prefix}\d+", name))
    return sorted(found, key=lambda name: int(name.removeprefix(prefix)))


@contextlib.contextmanager
def class_tokens() -> Iterator[list[jax.Array]]:
    """Collects those of each encoder block that runs within."""
    tokens = []

    def record(call: Any, args: tuple, kwargs: dict, at: Any) -> Any:
        output = call(*args, **kwargs)
        if isinstance(at.module, EncoderBlock) and at.method_name == "__call__":
            tokens.append(output[:, 0])
        return output

    with nn.intercept_methods(record):
        yield tokens


def known(tokens: np.ndarray, groups: np.ndarray) -> dict[str, np.ndarray]:
    """The limit is the distance that 99% of the images keep to one that is not their duplicate."""
    units = _unit(tokens.astype(np.float32))
    nearest = np.where(groups[:, None] == groups, -1, units @ units.T).max(1)
    limit = np.quantile(1 - nearest, 1 - KNOWNS_LOST, method="higher")
    return {"tokens": units.astype(np.float16), "limit": np.array([max(limit, 1e-3)], np.float32)}


def distance(tokens: np.ndarray, kept: dict[str, np.ndarray]) -> np.ndarray:
    """To the nearest training image, over the limit: an image above 1 is foreign."""
    likeness = _unit(tokens.astype(np.float32)) @ kept["tokens"].astype(np.float32).T
    return (1 - likeness.max(1)) / kept["limit"]


def _unit(tokens: np.ndarray) -> np.ndarray:
    return tokens / (np.linalg.norm(tokens, axis=1, keepdims=True) + 1e-9)
