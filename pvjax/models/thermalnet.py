"""Our own network for infrared module crops of about 40×24 pixels."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from pvjax import ops
from pvjax.layers.basic import ConvNorm, Dense, dropout, max_pool, tap
from pvjax.layers.contrasts import contrasts


class ThermalNet(nn.Module):
    """Stages of pooling, a convolution and residual pairs, then the mean and maximum over space.

    The maximum keeps a single hot spot, which the mean would dilute.

    Attributes:
        classes: The number of logits.
        stem: The channels at full resolution.
        widths: The channels of each stage, which halves the resolution.
        blocks: The residual pairs of convolutions in each stage.
        dropout: The rate before the head.
    """

    classes: int = 12
    stem: int = 24
    widths: tuple[int, ...] = (48, 96, 160)
    blocks: int = 1
    dropout: float = 0.1

    @nn.compact
    def __call__(self, images: jax.Array, train: bool = False) -> jax.Array:
        """Return the logits `[N, classes]` of normalised images `[N, H, W, C]`."""
        x = nn.relu(ConvNorm(self.stem, 3, name="stem")(contrasts(images), train))
        for i, width in enumerate(self.widths, 1):
            x = nn.relu(ConvNorm(width, 3, name=f"stage{i}_in")(max_pool(x, 2, 2, "SAME"), train))
            for b in range(self.blocks):
                y = nn.relu(ConvNorm(width, 3, name=f"stage{i}_block{b}a")(x, train))
                x += nn.relu(ConvNorm(width, 3, name=f"stage{i}_block{b}b")(y, train))
            x = tap(self, f"map{i}", x)
        x = jnp.concatenate([ops.spatial_mean(x), ops.maximum(x, (1, 2))], axis=-1)
        return Dense(self.classes, name="head")(dropout(self, x, self.dropout, train)) / 4
