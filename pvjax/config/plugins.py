"""A user's own classes, named as `module:Class`."""

import importlib
import sys

from pvjax.errors import InputError


def imported(path: str) -> object:
    """The object at this path, or None unless its module is imported already. No code is run."""
    module, _, names = path.partition(":")
    found: object = sys.modules.get(module)
    for name in names.split("."):
        found = getattr(found, "__dict__", {}).get(name)
    return found


def path_of(kind: type) -> str:
    return f"{kind.__module__}:{kind.__qualname__}"


def import_named(name: object, key: str) -> None:
    """Import the module of a `module:Class` that the user gave. Any other name needs nothing."""
    if isinstance(name, str) and ":" in name:
        module = import_module(name.partition(":")[0], key)
        if imported(name) is None:
            raise InputError(f"{key}: {module} has no {name.partition(':')[2]!r}. Check the name.")


def import_module(name: str, key: str) -> str:
    try:
        return importlib.import_module(name).__name__
    except Exception as error:  # A module may raise anything.
        raise InputError(
            f"{key}: {name} cannot be imported ({type(error).__name__}: {error}). Install it, or "
            "run from the folder that holds it."
        ) from error
