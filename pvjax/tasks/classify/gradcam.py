"""Grad-CAM (Selvaraju et al.) for any network that taps its maps as `map1`, `map2`, ..."""

import functools
import re
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from pvjax import ops
from pvjax.tasks.network import Variables, apply


class Explanation(NamedTuple):
    """`heat` lies on the grid of the last of `maps`, and peaks at 1 unless it is all zero.

    A network that taps nothing has no `maps`.
    """

    heat: np.ndarray
    maps: dict[str, np.ndarray]


def grad_cam(module: nn.Module, variables: Variables, image: np.ndarray, label: int) -> Explanation:
    """relu(Σₖ αₖ·Aₖ) over the last map A, where αₖ is the spatial mean of ∂logit/∂Aₖ."""
    with ops.stock():  # One image: quick to compile matters more than quick to run.
        heat, maps = jax.device_get(_grad_cam(module, variables, image, np.int32(label)))
    return Explanation(heat / (heat.max() or 1), {n: maps[n] for n in sorted(maps, key=_depth)})


@functools.partial(jax.jit, static_argnums=0)
def _grad_cam(module: nn.Module, variables: Variables, image: jax.Array, label: jax.Array) -> tuple:
    def logit(nudges: dict[str, jax.Array]) -> tuple[jax.Array, dict[str, jax.Array]]:
        nudged = variables | {"nudges": nudges}
        logits, state = apply(module, nudged, image[None] / 255, mutable=["intermediates"])
        sown = state.get("intermediates", {})
        return logits[0, label], {n: sown[n][0][0] for n in sown if re.fullmatch(r"map\d+", n)}

    _, shapes = jax.eval_shape(logit, {})
    if not shapes:
        return jnp.zeros((1, 1)), {}
    last = max(shapes, key=_depth)
    gradients, maps = jax.grad(logit, has_aux=True)({last: jnp.zeros(shapes[last].shape)})
    return nn.relu(maps[last] @ gradients[last].mean((0, 1))), maps


def _depth(name: str) -> int:
    return int(name.removeprefix("map"))
