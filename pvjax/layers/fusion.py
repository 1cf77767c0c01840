"""Ways to join two maps of one shape into a third. Each is called as `(first, second, train)`."""

from typing import Literal

import flax.linen as nn
import jax
import jax.numpy as jnp
from einops import rearrange

from pvjax import ops
from pvjax.layers.basic import Dense
from pvjax.layers.darknet import ConvBnAct

FusionKind = Literal["mean", "concat", "adaptive", "differential"]

LEAST_SUM = 1e-6
REDUCTION = 16


class Mean(nn.Module):
    def __call__(self, first: jax.Array, second: jax.Array, train: bool) -> jax.Array:
        return (first + second) / 2


class Concat(nn.Module):
    """conv₁[f₁; f₂], back to the width of one."""

    @nn.compact
    def __call__(self, first: jax.Array, second: jax.Array, train: bool) -> jax.Array:
        return ConvBnAct(first.shape[-1], name="mix")(jnp.concatenate([first, second], -1), train)


class Adaptive(nn.Module):
    """MF-Net's λ₁·f₁ + λ₂·f₂, where λᵢ = sᵢ/(s₁ + s₂) and sᵢ sums fᵢ over channels and 3×3 pixels.

    After a leaky ReLU a sum may be zero or negative. Raising it to LEAST_SUM keeps λ in [0, 1]:
    such a map yields to the other, and two such maps count equally.
    """

    def __call__(self, first: jax.Array, second: jax.Array, train: bool) -> jax.Array:
        s1, s2 = (jnp.maximum(_activity(f), LEAST_SUM) for f in (first, second))
        share = (s1 / (s1 + s2)).astype(first.dtype)[..., None]
        return share * first + (1 - share) * second


class Differential(nn.Module):
    """The sum of a differential and a common part, as in Fang and Wang's CMAFF.

    Differential: (R + T)·(1 + σ(f(mean(R − T)) + f(max(R − T)))), with one bottleneck f.
    Common: M_R·R + M_T·T, where (M_R, M_T) = softmax of two branches on reduce(mean(R + T)).
    """

    @nn.compact
    def __call__(self, first: jax.Array, second: jax.Array, train: bool) -> jax.Array:
        channels = first.shape[-1]
        hidden = max(8, channels // REDUCTION)
        difference = first - second
        pooled = jnp.stack([ops.spatial_mean(difference), ops.maximum(difference, (1, 2))])
        squeezed = nn.relu(Dense(hidden, name="difference_reduce")(pooled))
        gain = 1 + nn.sigmoid(Dense(channels, name="difference_expand")(squeezed).sum(0))

        common = nn.relu(Dense(hidden, name="common_reduce")(ops.spatial_mean(first + second)))
        branches = Dense(2 * channels, name="common_branches")(common)
        shares = nn.softmax(rearrange(branches, "n (two c) -> two n c", two=2), axis=0)
        return ops.gate(first, gain + shares[0]) + ops.gate(second, gain + shares[1])


FUSIONS: dict[str, type[nn.Module]] = {
    "mean": Mean,
    "concat": Concat,
    "adaptive": Adaptive,
    "differential": Differential,
}


def _activity(x: jax.Array) -> jax.Array:
    sums = jnp.pad(x.sum(-1, jnp.float32), ((0, 0), (1, 1), (1, 1)))
    sums = sums[:, :-2] + sums[:, 1:-1] + sums[:, 2:]
    return sums[:, :, :-2] + sums[:, :, 1:-1] + sums[:, :, 2:]
