"""How every task calls a network."""

import functools
from dataclasses import dataclass
from typing import Any

import flax.linen as nn
import jax
import numpy as np

from pvjax import ops
from pvjax.weights.fingerprint import digest_of, trace

Batch = dict[str, Any]
Variables = dict[str, Any]


def apply(
    module: nn.Module,
    variables: Variables,
    images: jax.Array,
    dtype: Any = np.float32,
    **options: Any,
) -> Any:
    """Run a module on images in [0, 1]. The `pixels` collection holds their normalisation."""
    pixels = variables["pixels"]
    images = ((images - pixels["mean"]) / pixels["std"]).astype(dtype)
    return module.apply(variables, images, **options)


@dataclass(frozen=True)
class Model:
    """A module and the images that it takes. The step knows a network through this alone."""

    module: nn.Module
    image_shape: tuple[int, ...]

    def init(self, key: jax.Array) -> Variables:
        images = jax.ShapeDtypeStruct((1, *self.image_shape), np.float32)
        with ops.stock():  # Only the maps' shapes matter, and these forms are quick to trace.
            return dict(self.module.lazy_init(key, images))

    @functools.lru_cache(maxsize=32)  # noqa: B019 - by equality, and bounded.
    def initial(self) -> tuple[str, Variables]:
        """A digest of how the weights are drawn, and their shapes."""
        traced, shapes = trace(lambda: self.init(jax.random.key(0)))
        return digest_of(traced), shapes

    def shapes(self) -> Variables:
        channels = jax.ShapeDtypeStruct(self.image_shape[-1:], np.float32)
        return self.initial()[1] | {"pixels": {"mean": channels, "std": channels}}

    def apply(self, variables: Variables, images: jax.Array, dtype: Any, **options: Any) -> Any:
        return apply(self.module, variables, images, dtype, **options)

    def example(self) -> np.ndarray:
        """A batch of one, as prediction takes it."""
        return np.zeros((1, *self.image_shape), np.uint8)
