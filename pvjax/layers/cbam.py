"""The convolutional block attention module of Woo et al."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from pvjax import ops
from pvjax.layers.basic import Conv, Dense, lecun_uniform


class Cbam(nn.Module):
    """Gates a map's channels, and then its positions.

    F′ = σ(MLP(mean F) + MLP(max F))·F, with the mean and the maximum over positions
    F″ = σ(conv₇[mean F′; max F′])·F′, with the mean and the maximum over channels

    Attributes:
        hidden: The width of the MLP's hidden layer.
        open_gates: Start as the identity. Each gate is then 2σ, after a kernel that starts at
            zero. Otherwise the two fresh gates scale F by about a quarter, and unevenly.
    """

    hidden: int
    open_gates: bool = False

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        """Return the gated map, in the shape `[N, H, W, C]` of `x`."""
        max_gain = 2 if self.open_gates else 1
        init = nn.initializers.zeros if self.open_gates else lecun_uniform

        # Channel attention. One MLP reads both the means and the maxima.
        pooled = jnp.stack([ops.spatial_mean(x), ops.maximum(x, (1, 2))])
        hidden = nn.relu(Dense(self.hidden, name="reduce")(pooled))
        channel_logits = Dense(x.shape[-1], kernel_init=init, name="expand")(hidden).sum(0)
        x = x * (max_gain * nn.sigmoid(channel_logits))[:, None, None]

        # Spatial attention.
        summary = jnp.stack([x.mean(-1), ops.maximum(x, -1)], axis=-1)
        position_logits = Conv(1, 7, use_bias=False, kernel_init=init, name="spatial")(summary)
        return x * (max_gain * nn.sigmoid(position_logits))
