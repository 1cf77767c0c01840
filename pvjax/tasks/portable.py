"""What a model hands to an exporter."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from pvjax.data.images import Preprocessing


class Portable(NamedTuple):
    """A pure function from a batch of uint8 images to named arrays, and facts for its user."""

    function: Callable[[jax.Array], dict[str, jax.Array]]
    preprocessing: Preprocessing
    metadata: dict[str, Any]
