"""How every task calls a network."""

from typing import Any

import flax.linen as nn
import jax
import numpy as np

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
