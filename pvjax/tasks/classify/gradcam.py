"""Grad-CAM (Selvaraju et al.) for any network that taps its maps as `map1`, `map2` and so on.

`pvjax.layers.basic.tap` records a map, and adds to it any array of that name in the collection
`nudges`. So the gradient with respect to a nudge of zeros is that with respect to the map.
"""

import functools
import re
from collections.abc import Callable
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from pvjax import ops
from pvjax.tasks.network import Variables, apply


class Explanation(NamedTuple):
    """Where in an image a network found its evidence for a class.

    Attributes:
        heat: `[h, w]`, on the grid of the explained map. It peaks at 1, unless it is all zero.
        maps: The tapped feature maps `[h, w, C]` by name, from shallow to deep. A network that
            taps nothing has none, and its `heat` means nothing.
    """

    heat: np.ndarray
    maps: dict[str, np.ndarray]


def grad_cam(
    module: nn.Module, variables: Variables, image: np.ndarray, label: int, min_side: int = 1
) -> Explanation:
    """Compute relu(Σₖ αₖ·Aₖ) over the deepest map A, where αₖ is the spatial mean of ∂logit/∂Aₖ.

    Args:
        module: A classifier's network.
        variables: Its variables.
        image: One uint8 image `[H, W, C]`, at the network's size.
        label: The class whose logit is explained.
        min_side: Maps with fewer rows or columns are ignored, as if they were not tapped.
    """
    with ops.stock():  # For one image, compiling quickly matters more than running quickly.
        explain = _jitted_grad_cam()
        heat, maps = jax.device_get(explain(module, min_side, variables, image, np.int32(label)))
    ordered = {name: maps[name] for name in sorted(maps, key=_map_number)}
    return Explanation(heat / (heat.max() or 1), ordered)


@functools.cache
def _jitted_grad_cam() -> Callable:
    """Return `_grad_cam` under `jit`, with none of the tuning that takes a GPU several seconds."""
    return jax.jit(_grad_cam, static_argnums=(0, 1), compiler_options=ops.options_without_tuning())


def _grad_cam(
    module: nn.Module, min_side: int, variables: Variables, image: jax.Array, label: jax.Array
) -> tuple:
    """Return the heat before it is scaled, and the maps."""

    def logit_and_maps(nudges: dict[str, jax.Array]) -> tuple[jax.Array, dict[str, jax.Array]]:
        nudged = variables | {"nudges": nudges}
        logits, state = apply(module, nudged, image[None] / 255, mutable=["intermediates"])
        maps = {}
        for name, calls in state.get("intermediates", {}).items():
            if re.fullmatch(r"map\d+", name) and min(calls[0].shape[1:3]) >= min_side:
                maps[name] = calls[0][0]  # The first call's map, of the only image.
        return logits[0, label], maps

    _, shapes = jax.eval_shape(logit_and_maps, {})
    if not shapes:
        return jnp.zeros((1, 1)), {}
    last = max(shapes, key=_map_number)
    nudges = {last: jnp.zeros(shapes[last].shape)}
    gradients, maps = jax.grad(logit_and_maps, has_aux=True)(nudges)
    return nn.relu(maps[last] @ gradients[last].mean((0, 1))), maps


def _map_number(name: str) -> int:
    return int(name.removeprefix("map"))
