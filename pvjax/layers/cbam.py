"""The convolutional block attention module of Woo et al."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from pvjax import ops
from pvjax.layers.basic import Conv, Dense, lecun_uniform


class Cbam(nn.Module):
    """F′ = σ(MLP(mean F) + MLP(max F))·F over channels;  F″ = σ(conv₇[mean F′; max F′])·F′.

    Fresh, its two gates scale F by about a quarter, and unevenly. With `open_gates` each is 2σ
    after a kernel that starts at zero, so the module starts as the identity.
    """

    hidden: int
    open_gates: bool = False

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        top, init = (2, nn.initializers.zeros) if self.open_gates else (1, lecun_uniform)
        pooled = jnp.stack([ops.spatial_mean(x), ops.maximum(x, (1, 2))])
        hidden = nn.relu(Dense(self.hidden, name="reduce")(pooled))
        channels = Dense(x.shape[-1], kernel_init=init, name="expand")(hidden).sum(0)
        x = x * (top * nn.sigmoid(channels))[:, None, None]
        summary = jnp.stack([x.mean(-1), ops.maximum(x, -1)], axis=-1)
        places = Conv(1, 7, use_bias=False, kernel_init=init, name="spatial")(summary)
        return x * (top * nn.sigmoid(places))
