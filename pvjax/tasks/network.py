"""How every task calls a Flax module: on normalised pixels, with its runtime hyperparameters."""

import functools
from dataclasses import dataclass, field
from typing import Any

import flax.linen as nn
import jax
import numpy as np

from pvjax import ops
from pvjax.models import sown
from pvjax.models.build import runtime_hyperparameters, with_runtime_hyperparameters
from pvjax.models.lora import Lora, find_adapted_kernels
from pvjax.tasks.config import LoraConfig
from pvjax.weights.fingerprint import digest_of, trace

Batch = dict[str, Any]
"""Arrays by name, with a row for each example. Every batch has an `image`."""

Variables = dict[str, Any]
"""A module's Flax collections, such as `params` and `batch_stats`, and two of ours.

`pixels` holds the `mean` and `std` of each input channel. `knobs`, if there is one, holds the
module's runtime hyperparameters, such as CTFNet's ratios.
"""


def apply(
    module: nn.Module,
    variables: Variables,
    images: jax.Array,
    dtype: Any = np.float32,
    **options: Any,
) -> Any:
    """Normalise images and run a module on them.

    Args:
        module: The network. Runtime hyperparameters in `variables` replace its fields.
        variables: Its variables, with the `pixels` collection.
        images: `[N, H, W, C]`, with values in [0, 1].
        dtype: The type in which the module gets the images, and so that of its activations.
        **options: Keywords for `module.apply`, such as `train`, `rngs` and `mutable`.

    Returns:
        What `module.apply` returns.
    """
    pixels = variables["pixels"]
    images = ((images - pixels["mean"]) / pixels["std"]).astype(dtype)
    return with_runtime_hyperparameters(module, variables).apply(variables, images, **options)


@dataclass(frozen=True)
class Model:
    """A module together with the shape of its input. This is all the step knows of a network.

    Attributes:
        module: The network, without the values of its runtime hyperparameters, so that trials
            that differ only in those have equal models.
        image_shape: `(height, width, channels)` of one image.
        lora: The low-rank adapters that train in place of some of its kernels.
    """

    module: nn.Module
    image_shape: tuple[int, ...]
    lora: Lora = field(default_factory=Lora, kw_only=True)

    @staticmethod
    def of(module: nn.Module, image_shape: tuple[int, ...], lora: LoraConfig) -> "Model":
        """Make a model with the adapters of `model.lora`, or raise `InputError` if none fit."""
        if not lora.rank:
            return Model(module, image_shape)
        kernels = find_adapted_kernels(module, image_shape, lora.layers)
        scale = (lora.alpha or lora.rank) / lora.rank
        return Model(module, image_shape, lora=Lora(kernels, lora.rank, scale))

    def init(self, key: jax.Array) -> Variables:
        """Draw fresh variables. They have no `pixels` yet, since those depend on the data."""
        images = jax.ShapeDtypeStruct((1, *self.image_shape), np.float32)
        weights = nn.DenyList(["intermediates", *sown.COLLECTIONS])
        with ops.stock():  # Only the maps' shapes matter, and these forms are quick to trace.
            variables = dict(self.module.lazy_init(key, images, mutable=weights))
        if values := runtime_hyperparameters(self.module):
            variables["knobs"] = variables.get("knobs", {}) | values
        return self.lora.with_adapters(variables, key)

    @functools.lru_cache(maxsize=32)  # noqa: B019 - equal models share an entry, and it is bounded.
    def initial(self) -> tuple[str, Variables]:
        """Trace `init`, and return a digest of its code and the shapes of its result."""
        traced, shapes = trace(lambda: self.init(jax.random.key(0)))
        return digest_of(traced), shapes

    def shapes(self) -> Variables:
        """Return a `jax.ShapeDtypeStruct` for each variable, those of `pixels` included."""
        _, shapes = self.initial()
        channels = jax.ShapeDtypeStruct(self.image_shape[-1:], np.float32)
        return shapes | {"pixels": {"mean": channels, "std": channels}}

    def apply(self, variables: Variables, images: jax.Array, dtype: Any, **options: Any) -> Any:
        """Run the module on `[N, H, W, C]` images in [0, 1], as the function `apply` does."""
        return apply(self.module, self.lora.merged(variables), images, dtype, **options)

    def example(self) -> np.ndarray:
        """Return a blank batch of one image, in the shape and type that prediction takes."""
        return np.zeros((1, *self.image_shape), np.uint8)
