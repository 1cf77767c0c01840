"""Find faults in solar panels from visible and infrared images."""

import importlib
from typing import TYPE_CHECKING, Any

from pvjax.version import __version__

if TYPE_CHECKING:
    from pvjax.data.index import Sample
    from pvjax.errors import Prune
    from pvjax.models.backbone import Backbone
    from pvjax.models.table import register_model
    from pvjax.sweep.run import run
    from pvjax.tasks.load import load
    from pvjax.tasks.registry import register_task
    from pvjax.tasks.simple import SimpleTask
    from pvjax.train.checkpoint_format import read_checkpoint

__all__ = [
    "Backbone",
    "Prune",
    "Sample",
    "SimpleTask",
    "__version__",
    "load",
    "read_checkpoint",
    "register_model",
    "register_task",
    "run",
]

_DEFINED_IN = {
    "Backbone": "pvjax.models.backbone",
    "Prune": "pvjax.errors",
    "Sample": "pvjax.data.index",
    "SimpleTask": "pvjax.tasks.simple",
    "load": "pvjax.tasks.load",
    "read_checkpoint": "pvjax.train.checkpoint_format",
    "register_model": "pvjax.models.table",
    "register_task": "pvjax.tasks.registry",
    "run": "pvjax.sweep.run",
}


def __getattr__(name: str) -> Any:
    """Import a public name when it is first used, so that `import pvjax` does not load JAX."""
    if name not in _DEFINED_IN:
        raise AttributeError(f"module 'pvjax' has no attribute {name!r}")
    return getattr(importlib.import_module(_DEFINED_IN[name]), name)


def __dir__() -> list[str]:
    return __all__
