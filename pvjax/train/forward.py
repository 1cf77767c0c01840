"""One pass through a network in training mode, and all that it gives beside its outputs."""

from dataclasses import dataclass
from typing import Any

import jax

from pvjax.models import sown
from pvjax.tasks.network import Model, Variables


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Forward:
    """The result of a pass in training mode.

    Attributes:
        outputs: What the network returns.
        statistics: The new `batch_stats`, if the network has that collection.
        losses: The losses that its modules sowed, as scalars by name.
        metrics: Likewise, the metrics.
    """

    outputs: Any
    statistics: Variables
    losses: sown.Sown
    metrics: sown.Sown


def forward(
    model: Model, variables: Variables, images: jax.Array, dtype: Any, dropout_key: jax.Array
) -> Forward:
    """Run a network in training mode.

    Args:
        model: The network.
        variables: Its variables.
        images: `[N, H, W, C]` in [0, 1], or the features that a cached model takes.
        dtype: That of the activations.
        dropout_key: The key of the `dropout` stream.

    Raises:
        InputError: A module sows something that cannot be trained on or logged.
    """
    with sown.checked():
        outputs, collections = model.apply(
            variables,
            images,
            dtype,
            train=True,
            rngs={"dropout": dropout_key},
            mutable=["batch_stats", *sown.COLLECTIONS],
        )
    statistics = {name: tree for name, tree in collections.items() if name == "batch_stats"}
    return Forward(outputs, statistics, sown.losses(collections), sown.metrics(collections))
