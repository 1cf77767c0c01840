"""The convolutional block attention module of Woo et al."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from pvjax import ops
from pvjax.layers.basic import Conv, Dense


class Cbam(nn.Module):
    """F′ = σ(MLP(mean F) + MLP(max F))·F over channels;  F″ = σ(conv₇[mean F′; max F′])·F′."""

    hidden: int

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        pooled = jnp.stack([ops.spatial_mean(x), ops.maximum(x, (1, 2))])
        hidden = nn.relu(Dense(self.hidden, name="reduce")(pooled))
        x = ops.gate(x, nn.sigmoid(Dense(x.shape[-1], name="expand")(hidden).sum(0)))
        summary = jnp.stack([x.mean(-1), ops.maximum(x, -1)], axis=-1)
        return x * nn.sigmoid(Conv(1, 7, use_bias=False, name="spatial")(summary))
