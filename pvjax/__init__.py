"""Find faults in solar panels from visible and infrared images."""

import os
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pvjax.tasks.load import Model

__all__ = ["__version__", "load"]
__version__ = "0.1.0"


def load(model: str | os.PathLike[str], *more: str | os.PathLike[str]) -> "Model":
    """A trial's folder, an exported model or a bundled one by name. Several make an ensemble.

    >>> model = pvjax.load("thermal")
    >>> for prediction in model.predict("crops/"):
    ...     print(prediction.path, prediction.label)
    """
    from pvjax.tasks.load import load  # JAX is imported here, and not with the package.

    return load([os.fspath(name) for name in (model, *more)])
