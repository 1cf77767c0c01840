"""Find faults in solar panels from visible and infrared images."""

import importlib
from typing import TYPE_CHECKING, Any

from pvjax.version import __version__

if TYPE_CHECKING:
    from pvjax.data.index import Sample
    from pvjax.models.table import register_model
    from pvjax.sweep.run import run
    from pvjax.tasks.load import load
    from pvjax.tasks.registry import register_task
    from pvjax.tasks.simple import SimpleTask

__all__ = ["Sample", "SimpleTask", "__version__", "load", "register_model", "register_task", "run"]

_HOMES = {
    "Sample": "data.index",
    "SimpleTask": "tasks.simple",
    "load": "tasks.load",
    "register_model": "models.table",
    "register_task": "tasks.registry",
    "run": "sweep.run",
}


def __getattr__(name: str) -> Any:
    """JAX is imported with the first of these names, and not with the package."""
    if name not in _HOMES:
        raise AttributeError(f"module 'pvjax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"pvjax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
