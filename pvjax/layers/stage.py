"""A sequence of blocks under one name."""

from collections.abc import Callable, Sequence

import flax.linen as nn
import jax


class Stage(nn.Module):
    """Builds blocks and applies them in order, so that their parameters lie at `stage/block0/...`.

    Attributes:
        blocks: For each block, a function that takes `name` and returns the module.
    """

    blocks: Sequence[Callable[..., nn.Module]]

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        """Pass a map `[N, H, W, C]` through each block, as `block(x, train)`."""
        for b, block in enumerate(self.blocks):
            x = block(name=f"block{b}")(x, train)
        return x
