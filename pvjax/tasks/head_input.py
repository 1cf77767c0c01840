"""The input of a model's head, which `model.features(images)` returns.

A user's head may have any name, and may be no layer at all. So it is found in the model's trace:
it is the last product of features and weights that the outputs depend on, and that is as wide as
they are.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from pvjax import ops
from pvjax.data.inputs import Images, Input, in_batches, inputs_of
from pvjax.errors import InputError
from pvjax.tasks.network import Variables

_PRODUCTS = ("dot_general", "conv_general_dilated")


def head_input(
    network: Callable[[Variables, jax.Array], jax.Array], variables: Variables, images: jax.Array
) -> jax.Array:
    """Run a network up to its head.

    Args:
        network: A function from variables and images to outputs `[N, outputs]`.
        variables: Its variables.
        images: `[N, H, W, C]`.

    Returns:
        `[N, D]`. If the head reads a map or tokens, this is their mean over all positions.

    Raises:
        InputError: The network has no such head.
    """
    with ops.stock(), jax.disable_jit():  # Every product then lies in the outermost trace.
        traced = jax.make_jaxpr(lambda *inputs: network(*inputs))(variables, images)
    jaxpr = traced.jaxpr
    features = _features_of_head(jaxpr)
    if features is None or features.aval.shape[0] != len(images):
        raise InputError(
            "this model has no features: no linear layer gives one value for each of its outputs. "
            "End it with one, such as nn.Dense(self.classes)."
        )
    up_to_head = core.ClosedJaxpr(jaxpr.replace(outvars=[features]), traced.consts)
    [x] = core.jaxpr_as_fun(up_to_head)(*jax.tree.leaves((variables, images)))
    return x.reshape(len(x), -1, x.shape[-1]).astype(np.float32).mean(1)


def _features_of_head(jaxpr: Any) -> Any:
    """Return the array that the head reads, or None. The trace's last input is the images."""
    from_images = {jaxpr.invars[-1]}
    for equation in jaxpr.eqns:
        if from_images.intersection(_arrays(equation.invars)):
            from_images.update(equation.outvars)

    # Walk back from the outputs, so that a product that only an auxiliary loss reads is passed.
    needed, width = set(_arrays(jaxpr.outvars)), jaxpr.outvars[0].aval.shape[-1]
    for equation in reversed(jaxpr.eqns):
        if needed.isdisjoint(equation.outvars):
            continue
        operands = _arrays(equation.invars)
        if equation.primitive.name in _PRODUCTS and width in equation.outvars[0].aval.shape[1:]:
            features = [operand for operand in operands if operand in from_images]
            if len(features) == 1:
                return features[0]
        needed.update(operands)
    return None


def _arrays(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if isinstance(atom, core.Var)]


def features_in_batches(
    of_batch: Callable[[list[Input]], np.ndarray], images: Images, batch_size: int
) -> np.ndarray:
    """Compute the features of any number of images, a few batches at a time.

    Args:
        of_batch: A function from up to `batch_size` inputs to their features `[n, D]`.
        images: A path, a folder, a PIL image or an array, or a list of those.
        batch_size: The number of images in a batch.

    Returns:
        `[N, D]`, in the order of the images.

    Raises:
        InputError: There are no images.
    """
    rows = list(in_batches(lambda batch: list(of_batch(batch)), inputs_of(images), batch_size))
    if not rows:
        raise InputError("there are no images to compute features of. Give at least one.")
    return np.stack(rows)


def with_blanks(images: Sequence[np.ndarray], size: int) -> np.ndarray:
    """Stack images and add blank ones up to `size`, so that one shape is compiled."""
    return np.stack([*images, *[np.zeros_like(images[0])] * (size - len(images))])
