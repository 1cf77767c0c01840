"""Blocks in a row, under one name."""

from collections.abc import Callable, Sequence

import flax.linen as nn
import jax


class Stage(nn.Module):
    """Build and apply `blocks` in turn, so that their parameters lie at `stage/block0/...`."""

    blocks: Sequence[Callable[..., nn.Module]]

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        for b, block in enumerate(self.blocks):
            x = block(name=f"block{b}")(x, train)
        return x
